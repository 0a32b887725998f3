"""Linear algebra that torch lacks."""

import torch
from torch import Tensor

_FEWEST_TO_HALVE = 256


def gram(rows: Tensor) -> Tensor:
    """A·A' for matrices A (..., k, n). Of a large one, only about half is computed."""
    if rows.shape[-2] < _FEWEST_TO_HALVE:
        return rows @ rows.mT
    top, bottom = rows.chunk(2, -2)
    corner = bottom @ top.mT
    return torch.cat([torch.cat([gram(top), corner.mT], -1), torch.cat([corner, gram(bottom)], -1)], -2)
