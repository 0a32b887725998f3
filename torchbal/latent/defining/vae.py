"""A deep variational autoencoder."""

import pyro.distributions as dist
import torch
from torch import Tensor

from torchbal.data import Schema
from torchbal.latent.defining import spectral
from torchbal.latent.defining.base import Encoder, mlp
from torchbal.latent.defining.measured import MeasuredModule
from torchbal.latent.defining.measurement import parameter
from torchbal.latent.rows import Rows


class VAEModule(MeasuredModule):
    """A normal Z that a network decodes. It starts as a linear factor model without its first `skip` axes."""

    identified = False

    def __init__(self, schema: Schema, dimensions: int, hidden: int = 32, skip: int = 0) -> None:
        super().__init__(schema, dimensions, Encoder(schema, dimensions, hidden=2 * hidden))
        self.loadings = parameter(self.measurement.features.size, dimensions)
        self.skip = skip
        self.decoder = mlp(dimensions, hidden, self.measurement.features.size)

    @torch.no_grad()
    def start(self, rows: Rows) -> None:
        correlation = spectral.correlations(self.measurement.features, rows)
        loadings = spectral.principal_axes(correlation, self.dimensions + self.skip)[:, self.skip :]
        self.loadings.copy_(loadings * self.measurement.start(rows, loadings.square().sum(-1))[:, None])
        self.treatment.start(rows)

    def prior(self, rows: Rows) -> dist.TorchDistribution:
        return dist.Normal(self.trait_means(rows), 1.0, validate_args=False).to_event(1)

    def predictors(self, z: Tensor) -> Tensor:
        return z @ self.loadings.T + self.decoder(z)
