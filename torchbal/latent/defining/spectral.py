"""Starting values and a first guess at the number of factors, from the proxies' correlations."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbal._internal.linalg import gram
from torchbal._internal.stacking import possibly
from torchbal.latent.defining.features import ProxyFeatures
from torchbal.latent.rows import Rows
from torchbal.latent.settings import LatentTuning

_ROWS_AT_ONCE = 2048


def standardized(features: Tensor) -> Tensor:
    """Columns of mean 0 and variance 1, with what is missing at the mean."""
    values = centered(features)[0]
    return values.div_(root_mean_squares(values).clamp(min=1e-12))


def centered(values: Tensor) -> tuple[Tensor, Tensor]:
    """Columns of mean 0, with what is missing at the mean, and the means that they had."""
    means = values.mean(0)
    if possibly(means.isnan()):
        means = values.nansum(0) / (len(values) - values.isnan().sum(0)).clamp(min=1)
    return (values - means).nan_to_num_(), means


def root_mean_squares(values: Tensor) -> Tensor:
    """The root mean square of each column."""
    return (torch.stack([part.square().sum(0) for part in values.split(_ROWS_AT_ONCE)]).sum(0) / len(values)).sqrt()


def correlations(features: ProxyFeatures, rows: Rows) -> Tensor:
    """The indicators of one categorical proxy exclude each other whatever Z is, so they count as uncorrelated."""
    values = standardized(features(rows.proxies))
    matrix = (gram(values.T) / rows.size).masked_fill(features.owner[:, None] == features.owner, 0)
    matrix.diagonal().fill_(1)
    return matrix


def count_factors(correlation: Tensor, rows: int) -> int:
    """Parallel analysis: the eigenvalues above the Marchenko-Pastur edge, which pure noise would reach."""
    edge = (1 + math.sqrt(len(correlation) / rows)) ** 2
    return max(1, int((torch.linalg.eigvalsh(correlation) > edge).sum()))


class SignalDirections(NamedTuple):
    """How many directions stand out from noise: among all features, and with one number for each proxy."""

    of_features: int
    of_proxies: int

    @classmethod
    def of(cls, features: ProxyFeatures, rows: Rows) -> "SignalDirections":
        count = count_factors(correlation := correlations(features, rows), rows.size)
        if not (features.level >= 0).any():
            return cls(count, count)
        return cls(count, min(count, count_factors(_with_scored_levels(correlation, features.owner, count), rows.size)))


def _with_scored_levels(correlation: Tensor, owner: Tensor, axes: int) -> Tensor:
    """The correlations of one number per proxy: the sum of its features that follows the leading `axes` best.

    A categorical proxy's indicators give a trait several axes: one for its order, one for its extremes, and so on.
    """
    values, vectors = torch.linalg.eigh(correlation)
    loadings, scores = vectors[:, -axes:] * values[-axes:], torch.zeros_like(correlation[: owner.max() + 1])
    for proxy, own in enumerate(scores):
        own[owner == proxy] = torch.linalg.svd(loadings[owner == proxy], full_matrices=False).U[:, 0]
    return scores @ correlation @ scores.T


def most_factors(proxies: int) -> int:
    """Ledermann's bound: more factors than this have more parameters than the proxies have covariances."""
    return max(1, int((2 * proxies + 1 - math.sqrt(8 * proxies + 1)) / 2))


def principal_axes(correlation: Tensor, factors: int, steps: int = LatentTuning.axis_steps) -> Tensor:
    """Uncorrelated loadings (features, factors), signed so that most are positive."""
    reduced = correlation.clone()
    reduced.diagonal().fill_(0.5)
    # The diagonal hardly turns the leading axes of a large matrix, so they are sought among its first few.
    span = torch.linalg.eigh(reduced)[1][:, -2 * factors - 32 :]
    for _ in range(steps):
        values, vectors = torch.linalg.eigh(span.T @ reduced @ span)
        vectors = span @ vectors
        loadings = (vectors[:, -factors:] * values[-factors:].clamp(min=0.02).sqrt()).flip(-1)
        reduced.diagonal().copy_(loadings.square().sum(-1).clamp(max=0.9))
    return loadings * torch.where(loadings.sum(0) < 0, -1, 1)


def anchors(loadings: Tensor) -> Tensor:
    """One feature per factor, each as far as possible from the span of those before it."""
    residual, chosen = loadings, []
    for _ in range(loadings.shape[1]):
        chosen.append(residual.norm(dim=-1).argmax(0, keepdim=True))
        direction = torch.nn.functional.normalize(residual[chosen[-1]][0], dim=0)
        residual = residual - (residual @ direction)[:, None] * direction
    return torch.cat(chosen)


def regression(values: Tensor, covariates: Tensor) -> Tensor:
    """The slopes (k, c) of values (n, k) on standardized covariates (n, c), shrunk where the rows are few."""
    design = covariates - covariates.mean(0)
    squares = design.T @ design + torch.full_like(design[0], 10.0 + design.shape[1]).diag_embed()
    return torch.linalg.solve_ex(squares, design.T @ values)[0].T
