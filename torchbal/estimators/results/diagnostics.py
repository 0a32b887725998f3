"""Diagnostics of one policy's weights."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """How well the log supports a policy.

    Attributes:
        arms: A row per treatment that the policy uses: `rows` logged, the policy's `share` of it, the weights'
            `effective_rows`, the share of `negative_weights`, and the share of its use that has `no_overlap`.
            A yes/no outcome adds the arm's `events`.
        balance: A row per such treatment and trait or covariate: how far the arm's mean is from that of the
            policy's population, in standard deviations, `before` and `after` weighting.
        weights: The weights of at most 10,000 sampled rows, indexed by their treatment, for plots.
    """

    arms: pd.DataFrame
    balance: pd.DataFrame
    weights: pd.Series
