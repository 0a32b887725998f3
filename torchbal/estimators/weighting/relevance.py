"""Which dimensions move the outcome. One length scale for all of them is too coarse when few of many do."""

import torch
from torch import Tensor

from torchbal.estimators.weighting.noise import quadratic_terms
from torchbal.estimators.weighting.tuning import Tuning


def relevance(means: Tensor, treatment: Tensor, outcome: Tensor, arms: int, tuning: Tuning) -> Tensor:
    """Each dimension's share (d,) of the mean squared slope, in a ridge regression per arm on it and its square."""
    terms, total = quadratic_terms(means, tuning.reach)[:, 1:], torch.full_like(means[0], 1e-12)
    for arm in range(arms):
        inside = treatment == arm
        design = terms[inside] - terms[inside].mean(0)
        gram = design.T @ design + torch.full_like(terms[0], tuning.relevance_penalty).diag_embed()
        linear, square = torch.linalg.solve(gram, design.T @ outcome[inside]).chunk(2)
        total += (linear + 2 * square * means[inside]).square().sum(0)
    return total / total.sum() + tuning.relevance_floor
