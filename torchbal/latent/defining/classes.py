"""Models whose hidden confounder is a class, which is summed out exactly."""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn

from torchbal.data import Schema
from torchbal.latent.defining import spectral
from torchbal.latent.defining.class_start import memberships
from torchbal.latent.defining.measured import MeasuredModule
from torchbal.latent.defining.measurement import parameter
from torchbal.latent.rows import Rows


class ClassModule(MeasuredModule):
    """Z is one of several classes, with odds that depend on the covariates. Proxies are independent given Z."""

    discrete = True

    def __init__(self, schema: Schema, dimensions: int, damping: int = 1) -> None:
        super().__init__(schema, dimensions, nn.Identity(), damping)
        self.traits = tuple(f"class {k + 1}" for k in range(dimensions))
        self.log_shares = parameter(dimensions)
        self.loadings = parameter(self.measurement.features.size, dimensions)

    @torch.no_grad()
    def start(self, rows: Rows) -> None:
        members = memberships(self.measurement.features, rows, self.dimensions, self._tuning)
        self.loadings.copy_(self.measurement.start_classes(rows, members))
        shares = (members.sum(0) + 1) / (rows.size + self.dimensions)
        self.covariate_slopes.copy_(spectral.regression(members, rows.covariates) / (shares[:, None] + 0.1))
        self.log_shares.copy_(shares.log() - shares.log().mean() - self.covariate_slopes @ rows.covariates.mean(0))
        self.treatment.start(rows, members)

    def log_chances(self, rows: Rows) -> Tensor:
        """(n, classes): of each class, given the covariates alone."""
        logits = self.log_shares + self.trait_means(rows)
        return logits - logits.logsumexp(-1, keepdim=True)

    def prior(self, rows: Rows) -> dist.TorchDistribution:
        return dist.OneHotCategorical(logits=self.log_shares + self.trait_means(rows), validate_args=False)

    def predictors(self, z: Tensor) -> Tensor:
        return z @ self.loadings.T

    def guide(self, rows: Rows) -> None:
        """Bayes' rule is itself an amortized guide, and an exact one."""
        logits = self(rows, self.classes(rows)).T
        with self.plate(rows):
            pyro.sample("z", dist.OneHotCategorical(logits=logits, validate_args=False))


class MixtureModule(ClassModule):
    """Classes in which the continuous proxies have their own variances, and share `rank` sources of noise."""

    def __init__(self, schema: Schema, dimensions: int, rank: int = 1) -> None:
        super().__init__(schema, dimensions)
        self.log_noise_factors = parameter(dimensions, self.measurement.counts[0])
        self.directions = nn.Parameter(0.1 * torch.randn(self.measurement.counts[0], rank, dtype=torch.float64))

    def observe_proxies(self, z: Tensor, rows: Rows) -> None:
        noise = self.measurement.noise(rows, z @ self.log_noise_factors)
        self.measurement.observe(
            self.predictors(z), rows, self.tails, noise, self.directions if self.directions.numel() else None
        )

    def residuals(self, rows: Rows, z: Tensor) -> Tensor:
        """The continuous proxies are meant to be correlated within a class, so they are left out."""
        result = super().residuals(rows, z)
        result[..., : len(self.directions) if self.directions.numel() else 0] = 0
        return result
