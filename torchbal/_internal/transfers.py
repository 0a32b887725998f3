"""Moving many tensors between the host and a device, with one wait at most."""

from collections.abc import Sequence

import torch
from torch import Tensor


def on_device(tensor: Tensor, device: torch.device | str) -> Tensor:
    """The tensor on `device`. The host does not wait for a copy that it sends."""
    return tensor.to(device, non_blocking=tensor.is_cpu)


def cast_like(tensor: Tensor, like: Tensor) -> Tensor:
    """The tensor with the type and the device of `like`. The host does not wait for a copy that it sends."""
    return tensor.to(like, non_blocking=tensor.is_cpu)


def stacked_on(tensors: Sequence[Tensor], device: torch.device | str) -> Tensor:
    """The stack of tensors that may each lie on the host or on `device`."""
    if all(tensor.is_cpu for tensor in tensors):
        return on_device(torch.stack(list(tensors)), device)
    return torch.stack([on_device(tensor, device) for tensor in tensors])


def on_host(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Tensors of one type and of any shapes, of which those on a device are brought to the host in one transfer."""
    away = [tensor.flatten() for tensor in tensors if not tensor.is_cpu]
    pieces = iter(torch.cat(away).cpu().split([len(each) for each in away]) if away else ())
    return [tensor if tensor.is_cpu else next(pieces).view(tensor.shape) for tensor in tensors]
