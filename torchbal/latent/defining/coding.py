"""How a model sees proxies that it cannot take as they are: as ordered ranges, as scores, or on a side of a bridge."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchbal._internal.regression import WeightedRegression
from torchbal._internal.symmetry import fit_key, skew_signs
from torchbal.data.schema import Schema
from torchbal.latent.defining.features import ProxyFeatures
from torchbal.latent.defining.sides import Sides
from torchbal.latent.defining.spectral import centered, correlations, standardized
from torchbal.latent.defining.treatment import treatment_columns
from torchbal.latent.rows import Rows
from torchbal.latent.settings import LatentTuning

Cuts = tuple[tuple[int, tuple[float, ...]], ...]
"""Proxies by their position, each with the standardized values that divide its ranges."""


class Coding(NamedTuple):
    cuts: Cuts = ()
    assumed: tuple[tuple[int, float], ...] = ()
    """Proxies that identify no trait, each with its standard deviation. Each is taken as a trait without noise."""
    sides: tuple[tuple[int, bool], ...] = ()
    """For a bridge: the proxies that have no role, each with whether it stands on the treatment's side."""
    key: tuple[tuple[float, ...], ...] = ((), ())
    """The `fit_key` of the coded proxies. It picks each row's fold, and the rotation of its draws."""

    def with_key(self, rows: Rows, schema: Schema) -> "Coding":
        """A verified column is left out of the key, since a row's fold must not give its label away."""
        proxies = self.rows(rows).proxies
        used = proxies.new_tensor([not column.verified for column in schema.proxies])
        return self._replace(key=tuple(map(tuple, fit_key(proxies * used).tolist())))

    def rows(self, rows: Rows) -> Rows:
        if not self.cuts:
            return rows
        proxies = rows.proxies.clone()
        for j, own in self.cuts:
            column = proxies[:, j].contiguous()
            proxies[:, j] = column.where(column.isnan(), torch.bucketize(column, column.new_tensor(own)).to(column))
        return rows._replace(proxies=proxies)

    def schema(self, schema: Schema) -> Schema:
        proxies = list(schema.proxies)
        for j, own in self.cuts:
            proxies[j] = replace(proxies[j], kind="ordinal", levels=tuple(range(len(own) + 1)))
        for j, _ in self.assumed:
            shared = sum(each.trait == schema.proxies[j].trait for each in schema.proxies) > 1
            trait = str(proxies[j].name) if shared or proxies[j].trait is None else proxies[j].trait
            proxies[j] = replace(proxies[j], kind="continuous", levels=(), noise=0.0, trait=trait)
        for j, seen in self.sides:
            proxies[j] = replace(proxies[j], seen=seen, affects_outcome=not seen)
        return replace(schema, proxies=tuple(proxies))


def find_sides(rows: Rows, schema: Schema) -> tuple[tuple[int, bool], ...]:
    """Deal out the proxies without a role from the most to the least correlated, whatever the columns' order."""
    features = ProxyFeatures.of(schema, rows.proxies.device)
    squares = correlations(features, rows).square() * (features.owner[:, None] != features.owner)
    strengths = squares.new_zeros(len(schema.proxies)).index_add_(0, features.owner, squares.sum(1))
    order = strengths.argsort(descending=True, stable=True).tolist()
    sides = Sides.of(replace(schema, proxies=tuple(schema.proxies[j] for j in order)))
    free = (
        (place, j) for place, j in enumerate(order) if not (schema.proxies[j].seen or schema.proxies[j].affects_outcome)
    )
    return tuple((j, place in sides.treatment) for place, j in free)


def find_unidentified(rows: Rows, schema: Schema, tuning: LatentTuning) -> tuple[tuple[int, float], ...]:
    """A trait's only proxy, and pairs whose reliabilities nothing else in the log pins down."""
    found = []
    for trait in schema.traits or (None,):
        group = [j for j, column in enumerate(schema.proxies) if column.trait == trait]
        plain = all(
            each.kind != "categorical" and not (each.is_calibrated or each.seen)
            for each in map(schema.proxies.__getitem__, group)
        )
        if plain and (len(group) == 1 or (len(group) == 2 and not _identifies(rows, schema, group, tuning))):
            found += group
    return tuple((j, float(centered(rows.proxies[:, [j]])[0].square().mean().sqrt())) for j in found)


def _identifies(rows: Rows, schema: Schema, pair: list[int], tuning: LatentTuning) -> bool:
    """The other columns must predict both, in a proportion that leaves each a possible reliability."""
    own, rest = standardized(rows.proxies[:, pair]), [j for j in range(rows.proxies.shape[1]) if j not in pair]
    others = standardized(
        torch.cat([treatment_columns(schema, rows)[:, 1:], rows.covariates, rows.proxies[:, rest]], 1)
    )
    fitted = WeightedRegression(others).fitted(own)
    strengths = (fitted.square().sum(0) - others.shape[1]).clamp(min=1e-9)
    reliabilities = (own[:, 0] @ own[:, 1]).abs() / rows.size * (strengths / strengths.flip(0)).sqrt()
    parallel = torch.cosine_similarity(fitted[:, 0], fitted[:, 1], dim=0).abs() > tuning.least_agreement
    return bool(parallel and strengths.min() > tuning.least_identification and reliabilities.max() < 1.05)


def find_cuts(rows: Rows, schema: Schema, tuning: LatentTuning) -> Cuts:
    """For amounts with many zeros, counts, and values cut off at a limit.

    A normal likelihood takes a pile of equal values for very precise measurements, and draws false repairs. The pile
    and a few ranges of the rest have a cumulative-logit likelihood, which assumes nothing about the column's shape.
    """
    continuous = [
        j for j, column in enumerate(schema.proxies) if column.kind == "continuous" and not column.is_calibrated
    ]
    values = rows.proxies[:, continuous]
    present, ends = (
        (~values.isnan()).sum(0),
        (values.nan_to_num(math.inf).amin(0), values.nan_to_num(-math.inf).amax(0)),
    )
    piles = torch.stack([(values == end).sum(0) for end in ends])
    if not (heavy := piles >= (tuning.least_pile * present).clamp(min=10)).any():
        return ()
    signs = skew_signs(values) if tuning.symmetric else values.new_ones(len(continuous))
    values, heavy = values * signs, heavy.where(signs > 0, heavy.flip(0))
    found = {k: _cuts(values[:, k], heavy[:, k].tolist(), tuning) for k in heavy.any(0).nonzero()[:, 0].tolist()}
    return tuple(
        (continuous[k], tuple(sorted(float(signs[k]) * cut for cut in cuts)))
        for k, cuts in found.items()
        if len(cuts) > 1
    )


def _cuts(column: Tensor, piled: list[bool], tuning: LatentTuning) -> tuple[float, ...]:
    """Between neighbouring values, so that each pile stands alone and the other ranges have about equal shares."""
    (low, high), (values, counts) = piled, column[~column.isnan()].unique(return_counts=True)
    inner = counts[int(low) : len(counts) - high].cumsum(0)
    if not len(inner):
        return ()
    ranges = int(min(tuning.most_ranges, max(2, inner[-1] / counts.sum() / tuning.least_pile / 1.5)))
    places = torch.searchsorted(inner, inner[-1] * torch.arange(1, ranges, device=inner.device) // ranges) + low
    edges = sorted({*places.tolist(), *[0] * low, *[len(values) - 2] * high} - {len(values) - 1})
    return tuple(float(values[place] + values[place + 1]) / 2 for place in edges)
