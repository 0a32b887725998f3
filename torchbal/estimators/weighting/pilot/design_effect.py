"""How many rows of a weighted or clustered log tell the regression as much as one independent row."""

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


def cluster_sums(values: Tensor, clusters: Tensor | None) -> Tensor:
    """The rows of `values` (n, k), added up within each cluster."""
    if clusters is None:
        return values
    codes, members = clusters.unique(return_inverse=True)
    return values.new_zeros(len(codes), values.shape[1]).index_add_(0, members, values)
