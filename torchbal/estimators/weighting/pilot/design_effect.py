"""How many rows of a weighted or clustered log tell the regression as much as one independent row."""

import torch
from torch import Tensor

from torchbal.estimators.weighting.moments import Embedded
from torchbal.estimators.weighting.pilot.relevance import quadratic_fits
from torchbal.estimators.weighting.tuning import Tuning


def design_effect(rows: Embedded, arms: int, tuning: Tuning) -> float:
    """Kish's factor for the weights, times the mean factor by which clusters raise the variance of a slope.

    It is k for k copies of each row in one cluster, and near 1 if a cluster's rows only share an intercept.
    """
    kish = float(rows.evidence.square().sum() / rows.evidence.sum())
    if rows.clusters is None:
        return kish
    together = apart = 0.0
    for index, design, slopes in quadratic_fits(rows, arms, tuning):
        evidence, residuals = rows.evidence[index], rows.outcome[index] - design @ slopes
        scores = design * (evidence * (residuals - evidence @ residuals / evidence.sum()))[:, None]
        together += float(cluster_sums(scores, rows.clusters[index]).square().sum())
        apart += float(scores.square().sum())
    return kish * max(1.0, together / apart) if apart else kish


def cluster_correlation(rows: Embedded, design: Tensor) -> float:
    """Between the residuals of two rows of one cluster, after a regression on a design (n, k)."""
    evidence, weighted = rows.evidence, design.T * rows.evidence
    residuals = rows.outcome - design @ (
        torch.linalg.pinv(weighted @ design, hermitian=True) @ (weighted @ rows.outcome)
    )
    both = torch.stack([evidence * residuals, evidence], 1)
    products, pairs = cluster_sums(both, rows.clusters).square().sum(0) - both.square().sum(0)
    variance = evidence @ residuals.square() / evidence.sum()
    return float(products / pairs / variance) if pairs > 1e-9 and variance > 0 else 0.0


def decorrelated(values: Tensor, rows: Embedded, correlation: float) -> Tensor:
    """Values (n, k) whose plain sums of products are those of generalized least squares."""
    if rows.clusters is not None and correlation:
        members = rows.clusters.unique(return_inverse=True)[1]
        sizes = cluster_sums(rows.evidence[:, None], members).clamp(min=1e-300)
        shares = 1 - (1 + sizes * correlation / (1 - correlation)).rsqrt()
        means = cluster_sums(rows.evidence[:, None] * values, members) / sizes
        values = (values - (shares * means)[members]) / (1 - correlation) ** 0.5
    return rows.evidence.sqrt()[:, None] * values


def cluster_sums(values: Tensor, clusters: Tensor | None) -> Tensor:
    """The rows of `values` (n, k), added up within each cluster."""
    if clusters is None:
        return values
    codes, members = clusters.unique(return_inverse=True)
    return values.new_zeros(len(codes), values.shape[1]).index_add_(0, members, values)
