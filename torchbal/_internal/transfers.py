"""Moving many tensors between the host and a device, with one wait at most."""

from collections.abc import Sequence

import torch
from torch import Tensor


def on_device(tensor: Tensor, device: torch.device | str) -> Tensor:
    """The tensor on `device`. The host does not wait for a copy that it sends."""
    return tensor.to(device, non_blocking=tensor.is_cpu)


def stacked_on(tensors: Sequence[Tensor], device: torch.device | str) -> Tensor:
    """The stack of tensors that may each lie on the host or on `device`."""
    if all(tensor.is_cpu for tensor in tensors):
        return on_device(torch.stack(list(tensors)), device)
    return torch.stack([on_device(tensor, device) for tensor in tensors])


def on_host(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Tensors of one type and device, and of any shapes, brought to the host in one transfer."""
    if all(tensor.is_cpu for tensor in tensors):
        return list(tensors)
    pieces = torch.cat([tensor.flatten() for tensor in tensors]).cpu().split([tensor.numel() for tensor in tensors])
    return [piece.view(tensor.shape) for piece, tensor in zip(pieces, tensors, strict=True)]
