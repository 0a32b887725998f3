"""Which dimensions move the outcome. One length scale for all of them is too coarse when few of many do."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchbal.estimators.weighting.moments import Embedded
from torchbal.estimators.weighting.pilot.noise import quadratic_terms
from torchbal.estimators.weighting.tuning import Tuning


def quadratic_fits(rows: Embedded, arms: int, tuning: Tuning) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Per arm, a ridge regression on each feature and its square: the rows' positions, centred design and slopes."""
    terms = quadratic_terms(rows.features, tuning.reach)[:, 1:]
    for _, index in rows.arms(arms):
        evidence = rows.evidence[index]
        design = terms[index] - evidence @ terms[index] / evidence.sum()
        gram = design.T * evidence @ design + torch.full_like(terms[0], tuning.relevance_penalty).diag_embed()
        yield index, design, torch.linalg.solve(gram, design.T @ (evidence * rows.outcome[index]))


def relevance(rows: Embedded, arms: int, tuning: Tuning) -> Tensor:
    """Each feature's share (d,) of the mean squared slope of those regressions."""
    total = torch.full_like(rows.features[0], 1e-12)
    for index, _, slopes in quadratic_fits(rows, arms, tuning):
        linear, square = slopes.chunk(2)
        total += rows.evidence[index] @ (linear + 2 * square * rows.features[index]).square()
    return total / total.sum() + tuning.relevance_floor
