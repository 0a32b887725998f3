"""A Pyro model with a real, a positive and a discrete hidden site, for the checks of a device."""

import pyro
import pyro.distributions as dist
import torch
from torch import nn

from torchbal.data import Schema
from torchbal.latent import LatentModule, Rows


class UnevenNoise(LatentModule):
    """One trait. Each row has its own precision, and some have twice the noise."""

    balanced = ("trait",)

    def __init__(self, schema: Schema) -> None:
        super().__init__(schema)
        self.loadings = nn.Parameter(torch.full((len(schema.proxies),), 0.7))
        self.log_noise = nn.Parameter(torch.tensor(-0.4))
        self.sloppy = nn.Parameter(torch.tensor(-2.0))
        self.treatment = nn.Linear(1 + len(schema.covariate_names), len(schema.treatments))

    def model(self, rows: Rows) -> None:
        one = rows.proxies.new_ones(())
        with self.plate(rows):
            trait = pyro.sample("trait", dist.Normal(0 * one, one))[..., None]
            precision = pyro.sample("precision", dist.Gamma(20 * one, 20 * one))
            noise = (1 + pyro.sample("sloppy", dist.Bernoulli(logits=self.sloppy))) * self.log_noise.exp()
            proxies = dist.Normal(trait * self.loadings, (noise * precision.rsqrt())[..., None])
            pyro.sample("proxies", proxies.to_event(1), obs=self.raw(rows) / 2**0.5)
            confounders = torch.cat([trait, rows.covariates.expand(*trait.shape[:-1], -1)], -1)
            pyro.sample("treatment", dist.Categorical(logits=self.treatment(confounders)), obs=rows.treatment)


class UnevenNoiseWithGuide(UnevenNoise):
    def __init__(self, schema: Schema) -> None:
        super().__init__(schema)
        self.encoder = nn.Linear(len(schema.proxies), 1)

    def guide(self, rows: Rows) -> None:
        one = rows.proxies.new_ones(())
        with self.plate(rows):
            pyro.sample("trait", dist.Normal(self.encoder(rows.proxies)[:, 0], 0.7 * one))
            pyro.sample("precision", dist.Gamma(20 * one, 20 * one))
