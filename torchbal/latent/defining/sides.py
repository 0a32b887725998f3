"""Which proxies stand on the treatment's side of a proximal bridge, and which on the outcome's."""

import math
from typing import NamedTuple

import torch
from scipy.special import chdtrc, ndtri
from torch import Tensor

from torchbal._internal.regression import WeightedRegression
from torchbal.data import Schema
from torchbal.errors import DataError, NotApplicable
from torchbal.latent.defining.features import ProxyFeatures
from torchbal.latent.defining.treatment import treatment_columns
from torchbal.latent.rows import Rows
from torchbal.latent.settings import LatentTuning


class Sides(NamedTuple):
    """Positions among the schema's proxies."""

    treatment: list[int]
    """V: they do not affect the outcome."""
    outcome: list[int]
    """W: the logger did not see them."""
    both: list[int]
    """They were seen and affect the outcome, so they are covariates."""

    @classmethod
    def of(cls, schema: Schema) -> "Sides":
        """A proxy with neither role joins the side that has fewer of its trait."""
        sides = cls([], [], [])
        for j, column in sorted(
            enumerate(schema.proxies), key=lambda each: not (each[1].seen or each[1].affects_outcome)
        ):
            first, second = (sum(schema.proxies[k].trait == column.trait for k in side) for side in sides[:2])
            by_marks = {(True, True): 2, (True, False): 0, (False, True): 1}
            sides[by_marks.get((column.seen, column.affects_outcome), int(first > second))].append(j)
        return sides

    def check(self) -> None:
        if not (self.treatment and self.outcome):
            raise NotApplicable(
                "A proximal bridge needs a proxy that does not affect the outcome, and another that the logger did not "
                "see. Add one, or check which are marked as seen by the logger and as affecting the outcome."
            )

    def columns(self, schema: Schema, rows: Rows) -> tuple[Tensor, Tensor, Tensor]:
        """V, W and the covariates as finite numbers."""
        first, second, both = (proxy_columns(schema, side, rows) for side in self)
        return first, second, torch.cat([rows.covariates, both], -1)


def needs_bridge(schema: Schema) -> bool:
    """Whether the declared roles leave a trait too few proxies without any, and proxies for both sides of a bridge."""
    if len(schema.views) > 1 and schema.propensity is None:
        return True
    sides, needed = Sides.of(schema), 2 if len(schema.traits) > 1 else 3
    for trait in schema.traits or (None,):
        roles = [column.seen or column.affects_outcome for column in schema.proxies if column.trait == trait]
        screened = all(column.seen for column in schema.proxies if column.trait == trait)
        scored = any(column.is_calibrated for column in schema.proxies if column.trait == trait)
        if any(roles) and not scored and roles.count(False) < needed and not screened:
            return bool(sides.treatment and sides.outcome)
    return False


def proxy_columns(schema: Schema, proxies: list[int], rows: Rows) -> Tensor:
    """The features of some proxies, with zeros for gaps and then an indicator for each proxy that has gaps."""
    with torch.device("cpu"):
        features = ProxyFeatures(schema.proxies, proxies).to(rows.proxies.device)
    gaps = rows.proxies[..., [j for j in proxies if schema.proxies[j].missing_share]].isnan()
    return torch.cat([features(rows.proxies).nan_to_num_(), gaps.to(rows.proxies.dtype)], -1)


def proxy_names(schema: Schema, proxies: list[int]) -> tuple[str, ...]:
    """A name for each of the `proxy_columns`."""
    with torch.device("cpu"):
        features = ProxyFeatures(schema.proxies, proxies)
    return *features.names, *(f"{schema.proxies[j].name} missing" for j in proxies if schema.proxies[j].missing_share)


class FirstStage(NamedTuple):
    """How V predicts W, given the treatment and the covariates."""

    axes: Tensor
    """The combinations of W, with the best predicted first."""
    rank: int
    """How many it predicts beyond chance, by Bartlett's test."""
    strength: float
    """The F statistic of the weakest of those."""
    shortfall: float
    """By how many standard errors the next one failed that test."""


def first_stage(schema: Schema, rows: Rows, tuning: LatentTuning) -> FirstStage:
    first, second, known = Sides.of(schema).columns(schema, rows)
    known = torch.cat([known, treatment_columns(schema, rows)], -1)
    on_known = WeightedRegression(known, rtol=1e-10)
    (left, _), (right, whitening) = (_whitened(on_known.residuals(part)) for part in (first, second))
    if not (left.shape[1] and right.shape[1]):
        raise DataError(
            "The proxies on one side of the bridge follow from the treatment and the covariates. Add others."
        )
    _, values, axes = torch.linalg.svd(left.T @ right / rows.size, full_matrices=False)
    squares, count = values.square().clamp(max=1 - 1e-12), max(1, rows.size - known.shape[1] - left.shape[1])
    rank, shortfall = 1, math.inf
    while rank < len(values):
        statistic = -count * float((-squares[rank:]).log1p().sum())
        chance = chdtrc((left.shape[1] - rank) * (right.shape[1] - rank), statistic)
        if chance > tuning.first_stage_level:
            shortfall = float(ndtri(chance) - ndtri(tuning.first_stage_level))
            break
        rank += 1
    strength = float(squares[rank - 1] / (1 - squares[rank - 1])) * count / (left.shape[1] - rank + 1)
    return FirstStage(whitening @ axes.T, rank, strength, shortfall)


def _whitened(values: Tensor) -> tuple[Tensor, Tensor]:
    variances, axes = torch.linalg.eigh(values.T @ values / len(values))
    kept = variances > 1e-9
    whitening = axes[:, kept] * variances[kept].rsqrt()
    return values @ whitening, whitening
