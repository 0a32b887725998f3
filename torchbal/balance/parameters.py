"""Tensors that a module holds: fixed, learned, or part of the caller's own graph."""

from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchbal._internal.status import fixed_shapes, refuse
from torchbal.balance.transforms import holds
from torchbal.errors import DataError


def as_setting(value: Any, name: str) -> Tensor:
    """Return a tensor as it is, so that gradients reach it, and anything else as a float64 tensor."""
    if isinstance(value, Tensor):
        return value if value.is_floating_point() else value.double()
    try:
        return torch.from_numpy(np.array(value, dtype=np.float64))
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must be a number or an array of numbers, not {value!r}.") from error


def hold(module: nn.Module, name: str, value: Tensor) -> None:
    """Register `value` on `module`, so that it moves and is saved with it."""
    if isinstance(value, nn.Parameter):
        module.register_parameter(name, value)
    else:
        module.register_buffer(name, value)


def describe(value: Tensor) -> str:
    """A short form of a setting for a module's repr."""
    with suppress(RuntimeError):  # under vmap the values cannot be read
        if value.ndim == 0:
            return f"{value.item():.4g}"
        if value.ndim == 1 and len(value) <= 6:
            return "[" + ", ".join(f"{entry:.4g}" for entry in value.tolist()) + "]"
    return f"<shape {tuple(value.shape)}>"


class Positive(nn.Module):
    """Positive numbers. Learned ones are stored as logarithms, so that no optimizer step can make them invalid."""

    raw: Tensor

    def __init__(self, value: Any, name: str, *, learn: bool) -> None:
        super().__init__()
        value = as_setting(value, name)
        if fixed_shapes():
            refuse(~(value.isfinite() & (value > 0)), f"{name} must be positive and finite.")
        elif not (value.numel() and holds(value.isfinite() & (value > 0))):
            raise DataError(f"{name} must be positive and finite, but is {describe(value)}.")
        self.learn = learn
        hold(self, "raw", nn.Parameter(value.detach().log()) if learn else value)

    def forward(self) -> Tensor:
        return self.raw.exp() if self.learn else self.raw

    def extra_repr(self) -> str:
        return f"learn={self.learn}"


class PositiveDefinite(nn.Module):
    """Positive definite matrices (..., n, n). Learned ones are stored as Cholesky factors with a log diagonal."""

    raw: Tensor

    def __init__(self, value: Tensor, name: str, *, learn: bool) -> None:
        super().__init__()
        factor, failed = torch.linalg.cholesky_ex(value.detach())
        asymmetry = (value - value.mT).abs().max()
        if not holds((failed == 0) & (asymmetry <= 1e-5 * value.abs().max())):
            raise DataError(
                f"{name} of shape {tuple(value.shape)} is read as a matrix, which must be symmetric and positive "
                "definite. For a batch of values per row, use the shape (..., 1, n)."
            )
        self.learn = learn
        factor.diagonal(dim1=-2, dim2=-1).log_()
        hold(self, "raw", nn.Parameter(factor.contiguous()) if learn else value)

    def forward(self) -> Tensor:
        if not self.learn:
            return (self.raw + self.raw.mT) / 2
        factor = self.raw.tril(-1) + self.raw.diagonal(dim1=-2, dim2=-1).exp().diag_embed()
        return factor @ factor.mT

    def extra_repr(self) -> str:
        return f"learn={self.learn}"
