"""Choices that look random, but that follow from a table's values alone.

A fit holds some rows out, deals rows into folds and turns each row's draws. If those choices followed the order of
the rows or columns, or a column's sign or unit, then so would every close decision of a search.
"""

import math

import torch
from torch import Tensor

_CHUNK_ROWS = 65_536


def fit_key(values: Tensor) -> Tensor:
    """The centre and the weight (2, d) of each column of values (n, d), from which `row_keys` gives a number per row.

    A weight is its column's covariance with an even function of the standardized row, over the column's variance. So it
    moves with its column and undoes any change of sign or unit. The weights have length 1 on the standardized columns.
    """
    parts, centers = values.split(_CHUNK_ROWS), values.nanmean(0).nan_to_num()
    squares = torch.stack([(part - centers).square_().nansum(0) for part in parts]).sum(0)
    scales = (squares / len(values)).sqrt()
    scales = scales.where(scales > 1e-12 * centers.abs(), math.inf)
    weights = torch.zeros_like(centers)
    for part in parts:
        standardized = (part - centers).div_(scales).nan_to_num_()
        weights += standardized.square().sum(1).sin() @ standardized
    return torch.stack([centers, torch.nn.functional.normalize(weights, dim=0) / scales])


def row_keys(values: Tensor, key: Tensor) -> Tensor:
    """(n,): Σ_j weight_j · (x_j − centre_j) under a `fit_key`. A missing value adds nothing."""
    return torch.cat([(part - key[0]).nan_to_num_() @ key[1] for part in values.split(_CHUNK_ROWS)])


def canonical_columns(values: Tensor) -> tuple[Tensor, Tensor]:
    """An order (d,) and signs (d,) under which complete values (n, d) look the same however their columns came."""
    weights = fit_key(values)[1] * values.std(0)
    # Rounding keeps the order of two columns that mirror each other, as the indicators of two arms do.
    return weights.abs().round(decimals=9).argsort(stable=True), 1 - 2 * (weights < 0).to(values.dtype)


def hashed(keys: Tensor, count: int) -> Tensor:
    """Whole numbers in 0..count-1 from the late digits of keys of about unit variance."""
    return (keys.clamp(-1e6, 1e6) * 16 * count).round().long() % count


def canonical_order(*blocks: Tensor, symmetric: bool) -> Tensor:
    """An order (n,) of the rows of some matrices that does not depend on the one that they came in.

    If it is `symmetric`, it does not depend on the columns' order, signs or units either.
    """
    if symmetric:
        values = torch.cat(blocks, 1)
        return row_keys(values, fit_key(values)).argsort(stable=True)
    keys = blocks[0].new_zeros(len(blocks[0]))
    for number, block in enumerate(blocks):
        mix = (torch.arange(block.shape[1], dtype=keys.dtype, device=keys.device) + 2 + number / 7).log().mul(1e3).sin()
        keys += torch.cat([part.nan_to_num(math.e) @ mix for part in block.split(_CHUNK_ROWS)])
    return keys.argsort(stable=True)


def skew_signs(values: Tensor) -> Tensor:
    """For each column of values (n, d), −1 if its longer tail is the lower one, and else 1.

    A rule that treats the two ends of a column differently gives mirrored results for mirrored columns, if it is
    applied to the columns times these signs.
    """
    return 1 - 2 * ((values - values.nanmean(0)).pow(3).nansum(0) < 0).to(values.dtype)
