"""Diagnostics of the latent model, as tables."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd


@dataclass(frozen=True, eq=False)
class ModelDiagnostics:
    """The diagnostics that no policy affects. On a long log they come from a sample of 10,000 rows.

    Attributes:
        revealed: Per trait, the share of its variance that the proxies reveal.
        loadings: The correlation of each proxy (rows) with each trait (columns).
        dependence: The pairs of proxies (`first`, `second`) with the largest `correlation` given the traits.
        draw_quality: The mean effective share of the draws, 1 for an exact guide. None without importance weights.
        comparison: Each latent `model` that was tried, its mean `held_out_likelihood`, and whether it was `chosen`.
        propensities: Per sampled row, the probability of each treatment at one posterior draw of its confounders.
            The index holds the treatment that the row got.
        gamma: Per treatment, the geometric mean of the values of γ that were averaged.
        proxy_curves: Under a flexible model, the `mean` and the standard deviation (`spread`) of each `proxy` at each
            `percentile` of its closest `trait`. An ordered label counts as its place, from 0. Else it is empty.
    """

    revealed: pd.Series
    loadings: pd.DataFrame
    dependence: pd.DataFrame
    draw_quality: float | None
    comparison: pd.DataFrame
    propensities: pd.DataFrame
    gamma: pd.Series
    proxy_curves: pd.DataFrame = field(default_factory=pd.DataFrame)

    @classmethod
    def of(cls, checks: Any) -> "ModelDiagnostics":
        """From the `checks` of a fit. An evaluator gives the same as its `diagnostics`."""
        return checks.diagnostics()
