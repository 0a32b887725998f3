"""How an estimate would move under other assumptions."""

from dataclasses import replace
from functools import cached_property

import pandas as pd
import torch

from torchbal.estimators.balancer import Balancer
from torchbal.estimators.embedding import Batch
from torchbal.estimators.estimate import Estimate
from torchbal.estimators.in_memory import MemoryLog
from torchbal.estimators.kernel_class import KernelClass
from torchbal.estimators.ridge import GAMMA_FACTORS, Embedded, Moments, Smoother, Target
from torchbal.latent import Draws, spectral
from torchbal.latent.measurement import ProxyFeatures

NOISE_FACTORS = (2 / 3, 0.8, 1.25, 1.5)
_MOST_PROXY_AXES = 64


class Alternatives:
    """Other fits of one log, each made when it is first needed and then shared by all policies."""

    def __init__(self, balancer: Balancer) -> None:
        self.balancer = balancer

    def _fit(self, rows: Embedded) -> tuple[Embedded, Smoother]:
        return rows, Smoother(Moments.of(rows, self.balancer.arms), self.balancer.smoother.ladder)

    @cached_property
    def _noisier(self) -> dict[float, tuple[Embedded, Smoother]]:
        balancer, posterior = self.balancer, self.balancer.posterior
        if posterior is None:
            return {}
        fits = {1.0: (balancer.embedded, balancer.smoother) if balancer.holds_all else self._fit(balancer.embedded)}
        for factor in NOISE_FACTORS:
            embedding = replace(balancer.embedding, posterior=posterior.with_noise(factor, balancer.sample.rows))
            fits[factor] = self._fit(embedding(balancer.sample))
        return fits

    @cached_property
    def _on_proxies(self) -> MemoryLog:
        """The same balancing, as if the proxies were themselves the confounders."""
        own, sample = self.balancer, self.balancer.sample
        values = spectral.standardized(ProxyFeatures.of(own.schema, sample.outcome.device)(sample.rows.proxies))
        if values.shape[1] > _MOST_PROXY_AXES:
            values = values @ torch.linalg.eigh(values.T @ values).eigenvectors[:, -_MOST_PROXY_AXES:]
        batch = Batch(sample.rows, sample.outcome, Draws(values[:, None]))
        settings = KernelClass(lengthscales=(1.0, 3.0), polynomial=False, relevance=False, max_rank=128)
        return MemoryLog(Balancer(own.schema, None, settings, batch, len(values), 0, False), batch)

    def sensitivity(self, estimate: Estimate) -> pd.DataFrame:
        """Each change is measured on the kernel fit, and added to the estimate."""
        trace, balancer = estimate._trace, self.balancer
        means = {
            "proxy noise": {
                factor: smoother.total(Target.of(rows, trace.policy)) / len(trace.policy)
                for factor, (rows, smoother) in self._noisier.items()
            },
            "gamma": {
                factor: balancer.smoother.total(trace.target, factor) / balancer.size for factor in GAMMA_FACTORS
            },
        }
        table = [
            (setting, factor, estimate.value + trace.unit * float(values[factor] - values[1.0]))
            for setting, values in means.items()
            for factor in sorted(values)
        ]
        return pd.DataFrame(table, columns=["setting", "factor", "value"])

    def baselines(self, estimate: Estimate) -> pd.DataFrame:
        trace, moments, log = estimate._trace, self.balancer.smoother.moments, self._on_proxies
        variances = moments.arm_variances / (moments.counts - 1).clamp(min=1)
        size = self.balancer.size
        plain = (trace.target.mass / size).square() @ variances + (trace.policy @ moments.means[:, -1]).var() / size
        table = {"unadjusted": (estimate.unadjusted, trace.unit * float(plain.sqrt()))}
        target = log.target(trace.policy)
        if not target.mass[log.balancer.smoother.moments.counts == 0].any():
            _, tally, error = log.weigh(trace.policy, target)
            value = log.balancer.value(tally.outcomes.sum(), trace.mass)
            table["proxies as confounders"] = value, log.balancer.embedding.unit * float(error.left.norm())
        return pd.DataFrame.from_dict(table, orient="index", columns=["value", "stderr"]).rename_axis("method")
