"""A deep variational autoencoder."""

from collections.abc import Callable

import pyro.distributions as dist
import torch
from torch import Tensor, nn

from torchbal.data import Schema
from torchbal.latent.defining import spectral
from torchbal.latent.defining.base import Encoder, WithHead, mlp
from torchbal.latent.defining.measured import MeasuredModule
from torchbal.latent.defining.measurement import parameter
from torchbal.latent.rows import Rows


class VAEModule(MeasuredModule):
    """A normal Z that a network decodes. It starts as a linear factor model without its first `skip` axes.

    With `curved_treatment`, a second network of Z and the covariates adds to the treatment's log odds.
    """

    identified = False

    def __init__(
        self,
        schema: Schema,
        dimensions: int,
        hidden: int = 32,
        skip: int = 0,
        curved_treatment: bool = False,
        encoder: Callable[[int], nn.Module] | None = None,
        decoder: Callable[[int], nn.Module] | None = None,
    ) -> None:
        super().__init__(schema, dimensions, Encoder(schema, dimensions, hidden=2 * hidden, own=encoder))
        self.loadings = parameter(self.measurement.features.size, dimensions)
        self.skip = skip
        size = self.measurement.features.size
        self.decoder = WithHead(decoder, dimensions, size, "decoder") if decoder else mlp(dimensions, hidden, size)
        inputs = dimensions + len(schema.covariate_names)
        self.treatment.network = mlp(inputs, hidden, self.treatment.features.size) if curved_treatment else None

    @torch.no_grad()
    def start(self, rows: Rows) -> None:
        correlation = spectral.correlations(self.measurement.features, rows)
        loadings = spectral.principal_axes(correlation, self.dimensions + self.skip)[:, self.skip :]
        self.loadings.copy_(loadings * self.measurement.start(rows, loadings.square().sum(-1))[:, None])
        self.treatment.start(rows)

    def prior(self, rows: Rows) -> dist.TorchDistribution:
        return dist.Normal(self.trait_means(rows), 1.0, validate_args=False).to_event(1)

    def logits(self, z: Tensor, rows: Rows) -> Tensor:
        if self.treatment.network is None:
            return super().logits(z, rows)
        inputs = torch.cat([z * self.treatment.hidden, rows.covariates.clamp(-6, 6).expand(*z.shape[:-1], -1)], -1)
        return super().logits(z, rows) + self.treatment.network(inputs)

    def predictors(self, z: Tensor) -> Tensor:
        return z @ self.loadings.T + self.decoder(z)
