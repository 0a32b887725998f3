"""Checks of a simulator's parameters."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbal.errors import DataError


def as_parameter(name: str, value: Any, *shape: int | None) -> Tensor:
    """Return `value` as a finite float64 tensor of `shape`. None is any length, and one number fills a known shape."""
    wanted = "(" + ", ".join("any" if length is None else str(length) for length in shape) + ")"
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise DataError(f"`{name}` must be numbers of shape {wanted}, with rows of equal length.") from error
    if array.ndim == 0 and None not in shape:
        array = np.full([length or 0 for length in shape], array)
    fits = array.ndim == len(shape) and all(want in (None, got) for want, got in zip(shape, array.shape, strict=True))
    if not fits or array.size == 0:
        raise DataError(f"`{name}` has shape {array.shape}. Give it shape {wanted}.")
    if not np.isfinite(array).all():
        raise DataError(f"`{name}` holds a value that is not finite. Give finite numbers.")
    return torch.from_numpy(array)
