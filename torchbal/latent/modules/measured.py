"""What the built-in models share: a prior for Z, a measurement model and a logging policy."""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn

from torchbal.data import Schema
from torchbal.latent.module import LatentModule
from torchbal.latent.modules.measurement import Measurement, TreatmentModel, parameter
from torchbal.latent.rows import Rows


class MeasuredModule(LatentModule):
    """A built-in model: a prior for Z and a map from Z to the proxies' predictors, around the shared likelihoods."""

    def __init__(self, schema: Schema, dimensions: int, encoder: nn.Module) -> None:
        super().__init__(schema, dimensions, encoder)
        self.measurement = Measurement(schema)
        self.treatment = TreatmentModel(schema, dimensions)
        self.covariate_slopes = parameter(dimensions, len(schema.covariate_names))

    def prior(self, rows: Rows) -> dist.TorchDistribution:
        raise NotImplementedError

    def predictors(self, z: Tensor) -> Tensor:
        raise NotImplementedError

    def observe_proxies(self, z: Tensor, rows: Rows) -> None:
        self.measurement.observe(self.predictors(z), rows)

    def model(self, rows: Rows) -> None:
        with self.plate(rows):
            z = pyro.sample("z", self.prior(rows))
            self.observe_proxies(z, rows)
            self.treatment.observe(z, rows)

    def residuals(self, rows: Rows, z: Tensor) -> Tensor:
        return torch.cat([self.measurement.residuals(self.predictors(z), rows), self.treatment.residuals(z, rows)], -1)
