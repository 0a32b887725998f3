"""What the built-in models share: a prior for Z, a measurement model and a logging policy."""

from typing import Any, ClassVar

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn

from torchbal.data import Schema
from torchbal.latent.module import LatentModule
from torchbal.latent.modules.measurement import Measurement, TreatmentModel, parameter
from torchbal.latent.rows import Rows


class Repair(nn.Module):
    """A change to a built-in model that the data call for. Each method passes one piece of the model through it.

    Its `settings`, with the module and its kind, are enough to build it again.
    """

    kind: ClassVar[str]
    nuisance: ClassVar[int] = 0
    """How many factors it adds."""

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        self.settings = settings

    def sentence(self, module: "MeasuredModule") -> str:
        raise NotImplementedError

    def joining(self, module: "MeasuredModule") -> None:
        """Called just before it is added."""

    def trait_means(self, means: Tensor, rows: Rows) -> Tensor:
        return means

    def prior(self, law: Any) -> Any:
        return law

    def loadings(self, loadings: Tensor) -> Tensor:
        return loadings

    def predictors(self, predictors: Tensor, rows: Rows) -> Tensor:
        return predictors

    def tails(self, block: Any) -> Any:
        return block

    def logits(self, logits: Tensor, z: Tensor, rows: Rows) -> Tensor:
        return logits

    def observe(self, z: Tensor, rows: Rows) -> None:
        """Add Pyro sites of its own."""


class MeasuredModule(LatentModule):
    """A built-in model: a prior for Z and a map from Z to the proxies' predictors, around the shared likelihoods."""

    def __init__(self, schema: Schema, dimensions: int, encoder: nn.Module) -> None:
        super().__init__(schema, dimensions, encoder)
        self.schema = schema
        self.measurement = Measurement(schema)
        self.treatment = TreatmentModel(schema, dimensions)
        self.covariate_slopes = parameter(dimensions, len(schema.covariate_names))
        self.repairs: Any = nn.ModuleList()

    def add(self, repair: Repair) -> None:
        repair.joining(self)
        self.repairs.append(repair)

    def screen(self) -> None:
        """A logger that saw all of a trait's proxies saw nothing more of that trait."""
        for k, trait in enumerate(self.traits):
            own = [column for column in self.schema.proxies if column.trait == trait] or self.schema.proxies
            self.treatment.hidden[k] = not all(column.seen for column in own)

    def zeros(self, *shape: int) -> nn.Parameter:
        """A parameter for a repair."""
        return nn.Parameter(self.covariate_slopes.new_zeros(shape))

    def repaired(self, piece: str, value: Any, *arguments: Any) -> Any:
        for repair in self.repairs:
            value = getattr(repair, piece)(value, *arguments)
        return value

    def prior(self, rows: Rows) -> dist.TorchDistribution:
        raise NotImplementedError

    def predictors(self, z: Tensor) -> Tensor:
        raise NotImplementedError

    def trait_means(self, rows: Rows) -> Tensor:
        return self.repaired("trait_means", rows.covariates @ self.covariate_slopes.T, rows)

    def tails(self, block: Any) -> Any:
        return self.repaired("tails", block)

    def logits(self, z: Tensor, rows: Rows) -> Tensor:
        return self.repaired("logits", self.treatment(z[..., : len(self.traits)], rows), z, rows)

    def observe_proxies(self, z: Tensor, rows: Rows) -> None:
        self.measurement.observe(self.repaired("predictors", self.predictors(z), rows), rows, self.tails)

    def model(self, rows: Rows) -> None:
        with self.plate(rows):
            z = pyro.sample("z", self.prior(rows))
            self.observe_proxies(z, rows)
            logger = dist.Categorical(logits=self.logits(z, rows), validate_args=False)
            pyro.sample("treatment", logger, obs=rows.treatment)
            for repair in self.repairs:
                repair.observe(z, rows)

    def residuals(self, rows: Rows, z: Tensor) -> Tensor:
        proxies = self.measurement.residuals(self.repaired("predictors", self.predictors(z), rows), rows, self.tails)
        arms = nn.functional.one_hot(rows.treatment, len(self.schema.treatments)) - self.logits(z, rows).softmax(-1)
        return torch.cat([proxies, arms], -1)
