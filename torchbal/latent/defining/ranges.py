"""Amounts with many zeros, counts, and values cut off at a limit, as ordered ranges.

A normal likelihood takes a pile of equal values for very precise measurements, and draws false repairs. The pile and a
few ranges of the rest have a cumulative-logit likelihood, which assumes nothing about the shape of the column.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchbal.data.schema import Schema
from torchbal.latent.rows import Rows
from torchbal.latent.settings import LatentTuning

Cuts = tuple[tuple[int, tuple[float, ...]], ...]
"""Proxies by their position, each with the standardized values that divide its ranges."""


def find_cuts(rows: Rows, schema: Schema, tuning: LatentTuning) -> Cuts:
    continuous = [j for j, column in enumerate(schema.proxies) if column.kind == "continuous"]
    values = rows.proxies[:, continuous]
    present, ends = (
        (~values.isnan()).sum(0),
        (values.nan_to_num(math.inf).amin(0), values.nan_to_num(-math.inf).amax(0)),
    )
    piles = torch.stack([(values == end).sum(0) for end in ends])
    heavy = piles >= (tuning.least_pile * present).clamp(min=10)
    found = ((continuous[k], _cuts(values[:, k], *heavy[:, k].tolist(), tuning)) for k in heavy.any(0).nonzero()[:, 0])
    return tuple((j, cuts) for j, cuts in found if len(cuts) > 1)


def _cuts(column: Tensor, low: bool, high: bool, tuning: LatentTuning) -> tuple[float, ...]:
    """Between neighbouring values, so that each pile stands alone and the other ranges have about equal shares."""
    values, counts = column[~column.isnan()].unique(return_counts=True)
    inner = counts[int(low) : len(counts) - high].cumsum(0)
    if not len(inner):
        return ()
    ranges = int(min(tuning.most_ranges, max(2, inner[-1] / counts.sum() / tuning.least_pile / 1.5)))
    places = torch.searchsorted(inner, inner[-1] * torch.arange(1, ranges, device=inner.device) // ranges) + low
    places = sorted({*places.tolist(), *[0] * low, *[len(values) - 2] * high} - {len(values) - 1})
    return tuple(float(values[place] + values[place + 1]) / 2 for place in places)


def coded_rows(rows: Rows, cuts: Cuts) -> Rows:
    if not cuts:
        return rows
    proxies = rows.proxies.clone()
    for j, own in cuts:
        column = proxies[:, j].contiguous()
        proxies[:, j] = column.where(column.isnan(), torch.bucketize(column, column.new_tensor(own)).to(column))
    return rows._replace(proxies=proxies)


def coded_schema(schema: Schema, cuts: Cuts) -> Schema:
    proxies = list(schema.proxies)
    for j, own in cuts:
        proxies[j] = replace(proxies[j], kind="ordinal", levels=tuple(range(len(own) + 1)))
    return replace(schema, proxies=tuple(proxies))
