"""How strong a confounder without proxies must be to overturn an estimate."""

import math
from dataclasses import dataclass

import pandas as pd

from torchbal.data.labels import escaped
from torchbal.errors import DataError


def as_strong(measured: pd.DataFrame) -> pd.DataFrame:
    """The shares of an unmeasured confounder that is as strong as each, after Cinelli and Hazlett (2020, section 4.4).

    They are larger than its own: they are shares of less variance, and given the treatment the two are correlated.
    """
    treatment = (measured["treatment"] / (1 - measured["treatment"])).clip(upper=1.0)
    overlap = treatment.clip(upper=1 - 1e-9)
    outcome = (1 + overlap) / (1 - overlap) * measured["outcome"] / (1 - measured["outcome"])
    return measured.assign(treatment=treatment, outcome=outcome.clip(upper=1.0))


@dataclass(frozen=True, eq=False, repr=False)
class Robustness:
    """Strengths are partial R²: shares of the variance that the traits and covariates leave.

    Attributes:
        name: The estimate's name.
        value: The share, in both the treatment and the outcome, at which a confounder can move the estimate to `null`.
        interval: The share at which it can move the confidence interval to `null`. 0 if that holds it already.
        measured: Per trait and covariate, its own share of the `treatment` and of the `outcome`; the shares
            `treatment` and `outcome` that a further confounder as strong would explain, which are the ones
            to compare with `value`; and the `bias` that it can cause, which is infinite if it could explain the whole
            treatment.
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

    @property
    def benchmarks(self) -> pd.DataFrame:
        """As `measured`, with the shares of a further confounder that is as strong as each. These compare with
        `value`.
        """
        return as_strong(self.measured)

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
        strongest = self.benchmarks.iloc[int(self.measured["bias"].argmax())]
        return escaped(
            f"{text} One as strong as {strongest.name}, the strongest measured one, would explain "
            f"{strongest['treatment']:.1%} and {strongest['outcome']:.1%}."
        )

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        return f"Robustness({self.name!r}, value={self.value:.3f}, interval={self.interval:.3f})"
