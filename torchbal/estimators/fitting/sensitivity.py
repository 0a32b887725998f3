"""How an estimate would move under other assumptions."""

from dataclasses import replace
from functools import cached_property

import pandas as pd
import torch

from torchbal.balance.sums import PolicyMoments
from torchbal.estimators.fitting.fit import Fit
from torchbal.estimators.fitting.logs import Estimand, Listed, MemoryLog
from torchbal.estimators.results.estimate import Estimate
from torchbal.estimators.weighting.kernel_class import KernelClass
from torchbal.estimators.weighting.moments import Embedded
from torchbal.estimators.weighting.ridge import RidgeFit
from torchbal.estimators.weighting.sources import source_of
from torchbal.latent import Draws, spectral
from torchbal.latent.features import ProxyFeatures

GAMMA_FACTORS = (0.1, 0.3, 1.0, 3.0, 10.0)
NOISE_FACTORS = (2 / 3, 0.8, 1.25, 1.5)
_MOST_PROXY_AXES = 64


class Alternatives:
    """Other fits of one log, each made when it is first needed and then shared by all policies."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit

    @cached_property
    def _noisier(self) -> dict[float, tuple[Embedded, RidgeFit]]:
        fit, batch = self.fit, self.fit.sample.batch
        sources = {factor: fit.source.with_noise(factor, batch) for factor in NOISE_FACTORS}
        rows = {factor: replace(fit.embedding, source=source)(batch) for factor, source in sources.items() if source}
        rows |= {1.0: fit.embedded} if rows else {}
        return {factor: (own, fit.embedding.basis.regress(own, fit.arms)) for factor, own in rows.items()}

    @cached_property
    def _on_proxies(self) -> Fit:
        """The same balancing, as if the proxies were themselves the confounders."""
        own, sample = self.fit, self.fit.sample.batch
        values = spectral.standardized(ProxyFeatures.of(own.schema, sample.outcome.device)(sample.rows.proxies))
        if values.shape[1] > _MOST_PROXY_AXES:
            values = values @ torch.linalg.eigh(values.T @ values).eigenvectors[:, -_MOST_PROXY_AXES:]
        batch = sample._replace(draws=Draws(values[:, None], torch.zeros_like(values[:, :1])))
        settings = KernelClass(lengthscales=(1.0, 3.0), polynomial=False, relevance=False, max_rank=128)
        return Fit(own.schema, MemoryLog(batch), source_of(None, batch), settings, own.tuning, 0)

    def sensitivity(self, estimate: Estimate) -> pd.DataFrame:
        """Each change is measured on the kernel fit, and added to the estimate."""
        trace, fit = estimate._trace, self.fit
        means = {
            "proxy noise": {
                factor: ridge.total(PolicyMoments.of(rows.features, trace.policy)) / len(trace.policy)
                for factor, (rows, ridge) in self._noisier.items()
            },
            "gamma": {factor: fit.ridge.total(trace.target, factor) / fit.size for factor in GAMMA_FACTORS},
        }
        table = [
            (setting, factor, estimate.value + trace.unit * float(values[factor] - values[1.0]))
            for setting, values in means.items()
            for factor in sorted(values)
        ]
        return pd.DataFrame(table, columns=["setting", "factor", "value"])

    def baselines(self, estimate: Estimate) -> pd.DataFrame:
        trace, moments, other = estimate._trace, self.fit.ridge.moments, self._on_proxies
        variances = moments.arm_variances / (moments.counts - 1).clamp(min=1)
        size = self.fit.size
        plain = (trace.target.mass / size).square() @ variances + (trace.policy @ moments.means[:, -1]).var() / size
        table = {"unadjusted": (estimate.unadjusted, trace.unit * float(plain.sqrt()))}
        if not trace.policy[:, other.ridge.moments.counts == 0].any():
            table["proxies as confounders"] = other.plain_estimate(Estimand("", Listed(trace.policy)), trace.mass)
        return pd.DataFrame.from_dict(table, orient="index", columns=["value", "stderr"]).rename_axis("method")
