"""How strong a confounder without proxies must be to overturn an estimate."""

import math
from dataclasses import dataclass

import pandas as pd

from torchbal.data.labels import escaped
from torchbal.errors import DataError


@dataclass(frozen=True, eq=False, repr=False)
class Robustness:
    """Strengths are partial R²: shares of the variance that the traits and covariates leave.

    Attributes:
        name: The estimate's name.
        value: The share, in both the treatment and the outcome, at which a confounder can move the estimate to `null`.
        interval: The share at which it can move the confidence interval to `null`. 0 if that holds it already.
        measured: Per trait and covariate, its own share of the `treatment` and of the `outcome`, and the `bias` that a
            further confounder of that strength can cause.
        null: 0, or 1 for a ratio.
        level: Of the confidence interval.
        scale: The residual's root mean square times that of the weights.
    """

    name: str
    value: float
    interval: float
    measured: pd.DataFrame
    null: float
    level: float
    scale: float

    def bias(self, treatment: float, outcome: float) -> float:
        """The largest bias from a confounder that explains these shares.

        Args:
            treatment, outcome: The shares of their remaining variance, each from 0 to 1.
        """
        if not (0 <= treatment < 1 and 0 <= outcome <= 1):
            raise DataError(f"Shares lie from 0 to 1, and below 1 for the treatment. Got {treatment} and {outcome}.")
        return self.scale * math.sqrt(outcome * treatment / (1 - treatment))

    def summary(self) -> str:
        """The two shares, beside the strongest measured confounder, in a sentence."""
        reach = f"{self.interval:.1%} to move its interval there" if self.interval else "its interval holds that now"
        text = (
            f"A confounder without proxies must explain {self.value:.1%} of the remaining variance in both treatment "
            f"and outcome to move {self.name} to {self.null:g} ({reach})."
        )
        if self.measured.empty:
            return escaped(text)
        strongest = self.measured.iloc[int(self.measured["bias"].argmax())]
        return escaped(
            f"{text} The strongest measured one, {strongest.name}, explains {strongest['treatment']:.1%} and "
            f"{strongest['outcome']:.1%}."
        )

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        return f"Robustness({self.name!r}, value={self.value:.3f}, interval={self.interval:.3f})"
