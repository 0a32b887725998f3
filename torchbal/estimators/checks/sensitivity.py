"""How an estimate would move under other settings."""

from dataclasses import replace
from functools import partial

import pandas as pd
from torch import Tensor

from torchbal.balance.value.steps import RidgeFit
from torchbal.estimators.fitting.estimation import Workings
from torchbal.estimators.fitting.fit import Fit
from torchbal.estimators.weighting.embedded import Embedded, fitted_total

GAMMA_FACTORS = (0.1, 0.3, 1.0, 3.0, 10.0)
NOISE_FACTORS = (2 / 3, 0.8, 1.25, 1.5)


def _noisier(fit: Fit) -> dict[float, tuple[Embedded, RidgeFit]]:
    batch = fit.sample.batch
    sources = fit.source.with_noises(NOISE_FACTORS, batch)
    rows = {factor: replace(fit.embedding, source=source)(batch) for factor, source in sources.items()}
    rows |= {1.0: fit.embedded} if rows else {}
    return {factor: (each, fit.embedding.basis.regress(each, fit.arms)) for factor, each in rows.items()}


def _slopes(fit: Fit, gamma_factor: float) -> Tensor:
    return fit.ridge.settings.to_arms(fit.ridge.setting_slopes(gamma_factor))


def sensitivity(fit: Fit, workings: Workings, value: float) -> pd.Series:
    """The value by setting and factor. Each change is measured on the kernel fit, and added to the estimate."""
    policy = workings.policy * (not workings.observed)
    means = {
        "proxy noise": {
            factor: fitted_total(ridge, rows.moments(policy)) / workings.policy.sum().clamp(min=1e-300)
            for factor, (rows, ridge) in fit.sample.cached("noisier", partial(_noisier, fit)).items()
        },
        "gamma": {
            factor: fitted_total(fit.ridge, workings.balanced, _slopes(fit, factor)) / fit.size
            for factor in GAMMA_FACTORS
        },
    }
    table = {
        (setting, factor): value + fit.embedding.unit * float(values[factor] - values[1.0])
        for setting, values in means.items()
        for factor in sorted(values)
    }
    return pd.Series(table, name="value").rename_axis(["setting", "factor"])
