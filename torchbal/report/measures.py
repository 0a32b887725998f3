"""Summaries of a policy's diagnostics that the plots and the tables share."""

import pandas as pd

from torchbal.estimators import Diagnostics

NOISE, GAMMA = "proxy noise", "gamma"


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
