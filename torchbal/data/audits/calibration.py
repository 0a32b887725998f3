"""Tests of logged propensities against the treatments that the rows got."""

import shlex

import numpy as np
import pandas as pd

from torchbal.data.design import design_columns
from torchbal.data.labels import Lookup, show, show_all
from torchbal.data.schema import Schema, settings_of, with_settings
from torchbal.errors import DataError
from torchbal.findings import Finding

_LEVEL = 1e-3


def mean_zero_p(scores: np.ndarray, weights: np.ndarray | None = None, clusters: np.ndarray | None = None) -> float:
    """The p-value of a score test that columns (n, k) have mean zero, under sampling weights and clusters."""
    from scipy.special import chdtrc

    scores = scores if weights is None else scores * weights[:, None]
    if clusters is not None:
        scores = pd.DataFrame(scores).groupby(clusters).sum().to_numpy()
    axes, sizes, _ = np.linalg.svd(scores / np.abs(scores).max(0).clip(min=1e-300), full_matrices=False)
    totals = axes[:, sizes > 1e-7 * sizes.max()].sum(0)
    return float(chdtrc(len(totals), totals @ totals)) if len(totals) else 1.0


def calibration_p(chance: np.ndarray, happened: np.ndarray, *more: np.ndarray, **sampling: np.ndarray | None) -> float:
    """Whether an event's residuals are uncorrelated with its stated `chance`, and with any `more` columns (n, k)."""
    clipped = chance.clip(1e-4, 1 - 1e-4)
    odds = np.log(clipped / (1 - clipped))
    columns = np.column_stack([np.ones_like(odds), odds, odds**2, *more])
    return mean_zero_p((happened - chance)[:, None] * columns, **sampling)


def with_propensity_form(frame: pd.DataFrame, schema: Schema, treatment: np.ndarray) -> tuple[Schema, list[Finding]]:
    """Check `propensity_of`, or set it where the column is calibrated as one treatment's probability and not as
    logged.
    """
    settings, name = settings_of(schema), schema.propensity
    if (given := settings.get("propensity_of")) is not None:
        if name is None or len(schema.treatments) != 2:
            raise DataError(
                "propensity_of needs a propensity column and two treatments. With more, give each row the "
                "probability of the treatment that it got."
            )
        if (arm := Lookup(schema.treatments)(given)) < 0:
            raise DataError(f"propensity_of is {show(given)}, and the treatments are {show_all(schema.treatments)}.")
        return with_settings(schema, settings | {"propensity_of": schema.treatments[arm]}), []
    if name is None or len(schema.treatments) != 2:
        return schema, []
    design = design_columns(frame, schema)
    values, sampling = design["propensity"], {"weights": design.get("weights"), "clusters": design.get("cluster")}
    logged = calibration_p(np.where(treatment == 1, values, 1 - values), treatment == 1, **sampling)
    best, arm = max((calibration_p(values, treatment == arm, **sampling), arm) for arm in (0, 1))
    if logged > _LEVEL or best < max(_LEVEL, 100 * logged):
        return schema, []
    label = schema.treatments[arm]
    text = (
        f"Column {show(name)} matches the probability of {show(label)} in every row, and not that of each row's own "
        f"treatment, so it is read that way. To confirm it, pass --propensity-of {shlex.quote(str(label))} "
        "(propensity_of= in Python)."
    )
    return with_settings(schema, settings | {"propensity_of": label}), [Finding("propensity_form", text, name)]
