"""Summaries of an estimate that the plots, the tables and the sentences share."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from torchbal.estimators import Diagnostics, Estimate, PolicyEvaluator

PROXY_BASELINE, PLAIN_BASELINE = "proxies as confounders", "unadjusted"
NOISE, GAMMA = "proxy noise", "gamma"


@dataclass(frozen=True, eq=False)
class Examined:
    """An estimate with its baselines and sensitivity, each computed at most once."""

    evaluator: PolicyEvaluator
    estimate: Estimate

    @cached_property
    def methods(self) -> pd.DataFrame:
        """Every other method that the log allows."""
        return self.evaluator.baselines(self.estimate)

    @property
    def baselines(self) -> pd.DataFrame:
        """The two that ignore hidden confounding. One that cannot be computed has a row of NaN."""
        return self.methods.reindex([PROXY_BASELINE, PLAIN_BASELINE])

    @cached_property
    def sensitivity(self) -> dict[str, pd.Series]:
        """By setting, the value at each factor."""
        table = self.evaluator.sensitivity(self.estimate)
        return {str(key): part.set_index("factor")["value"] for key, part in table.groupby("setting", sort=False)}

    @property
    def movement(self) -> float:
        """The farthest that any setting moves the estimate, in standard errors."""
        farthest = max(float((values - self.estimate.value).abs().max()) for values in self.sensitivity.values())
        return farthest / self.estimate.stderr if self.estimate.stderr else 0.0


def imbalance(diagnostics: Diagnostics) -> pd.DataFrame:
    """Per variable, the absolute gap `before` and `after` weighting, averaged over the policy's use of the arms."""
    balance, shares = diagnostics.balance, diagnostics.arms["share"].to_numpy()
    gaps = balance[["before", "after"]].abs().to_numpy().reshape(len(shares), len(balance) // len(shares), 2)
    variables = balance.index.get_level_values("variable")[: gaps.shape[1]]
    return pd.DataFrame((shares[:, None, None] * gaps).sum(0), variables, ["before", "after"])


def effective_rows(diagnostics: Diagnostics) -> float:
    """Kish's effective sample size of all the policy's weights, from that of each arm."""
    arms = diagnostics.arms
    return float(1 / (arms["share"] ** 2 / arms["effective_rows"]).sum())
