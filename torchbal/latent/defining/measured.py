"""What the built-in models share: a prior for Z, a measurement model and a logging policy."""

from collections.abc import Hashable
from typing import Any, ClassVar, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor, nn

from torchbal.data import Schema
from torchbal.latent.defining.base import LatentModule
from torchbal.latent.defining.distributions import BinaryBlock
from torchbal.latent.defining.measurement import Measurement, TreatmentModel, parameter
from torchbal.latent.defining.nodes import standard_nodes
from torchbal.latent.rows import Rows


class Indicators(NamedTuple):
    """Further observed values (n, k), each 0 or 1, with the logits offset + slopes · traits."""

    offset: Tensor
    slopes: Tensor
    values: Tensor


class Repair(nn.Module):
    """A change to a built-in model that the data call for. Each method passes one piece of the model through it.

    Its `settings`, with the module and its kind, are enough to build it again.
    """

    kind: ClassVar[str]
    """Its key in a saved file."""
    code: ClassVar[str]
    """That of its finding."""
    nuisance: ClassVar[int] = 0
    """How many factors it adds."""

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        self.settings = settings

    def subject(self, module: "MeasuredModule") -> Hashable:
        """The proxy or trait that it is about, if it is about one."""
        if "proxies" in self.settings and self.nuisance:
            return " and ".join(str(module.schema.proxies[j].name) for j in self.settings["proxies"][:2])
        if "proxy" in self.settings:
            return module.schema.proxies[self.settings["proxy"]].name
        return module.traits[self.settings["trait"]] if "trait" in self.settings else None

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

    def logit_offsets(self, logits: Tensor, rows: Rows) -> Tensor:
        return logits

    def curves(self, curves: list[Any]) -> list[Any]:
        """Each has a `term(z, rows)`, which enters the logger's logits with its `slopes`."""
        return curves

    def indicators(self, indicators: list[Indicators], rows: Rows) -> list[Indicators]:
        return indicators


class TraitSpread(nn.Module):
    """The square of a trait in the logits of a dose, which lets the trait's variance change with the dose."""

    def __init__(self, trait: int, size: int) -> None:
        super().__init__()
        self.trait, self.slopes = trait, parameter(size)

    def term(self, z: Tensor, rows: Rows) -> Tensor:
        return (z[..., self.trait].clamp(-4, 4).square() - 1) / 8


class MeasuredModule(LatentModule):
    """A built-in model: a prior for Z and a map from Z to the proxies' predictors, around the shared likelihoods."""

    def __init__(self, schema: Schema, dimensions: int, encoder: nn.Module, damping: int = 1) -> None:
        super().__init__(schema, dimensions, encoder)
        self.schema = schema
        self.measurement = Measurement(schema)
        self.treatment = TreatmentModel(schema, dimensions, damping)
        self.covariate_slopes = parameter(dimensions, len(schema.covariate_names))
        self.repairs: Any = nn.ModuleList()
        self.spreads: Any = nn.ModuleList()

    def add(self, repair: Repair) -> None:
        repair.joining(self)
        self.repairs.append(repair)

    @property
    def heavy_tails(self) -> bool:
        """Whether a repair gave the continuous proxies Student's t noise."""
        return any(each.kind == "tails" for each in self.repairs)

    @property
    def careless(self) -> Any:
        """The repair for careless rows, if there is one."""
        return next((each for each in self.repairs if each.kind == "careless"), None)

    def _standard_nodes(self, count: int | None, seed: int) -> tuple[Tensor, Tensor]:
        return standard_nodes(self.dimensions, count, seed, self._tuning, stratified=self.heavy_tails)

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

    @property
    def curves(self) -> list[Any]:
        """The terms of the logger's logits beyond Z itself."""
        return self.repaired("curves", list(self.spreads))

    def logger(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """The logging policy's logits as an offset (n, m), and slopes (m, e) on `with_curves` of Z."""
        curves = [curve.slopes[:, None] for curve in self.curves]
        slopes = nn.functional.pad(self.treatment.slopes * self.treatment.hidden, (0, self.nuisance))
        return self.repaired("logit_offsets", self.treatment.offset(rows), rows), torch.cat([slopes, *curves], -1)

    def log_odds(self, rows: Rows) -> tuple[Tensor, Tensor, Tensor]:
        """As `logger`, for each arm or each knot of a dose, and then which of those each row got."""
        (offset, slopes), own = self.logger(rows), self.treatment
        return own.at_levels(offset), own.slopes_at_levels(slopes), own.features.chosen(rows)

    def with_curves(self, z: Tensor, rows: Rows) -> Tensor:
        terms = [curve.term(z, rows)[..., None] for curve in self.curves]
        return torch.cat([z, *terms], -1) if terms else z

    def logits(self, z: Tensor, rows: Rows) -> Tensor:
        offset, slopes = self.logger(rows)
        return self.with_curves(z, rows) @ slopes.T + offset

    def observe_proxies(self, z: Tensor, rows: Rows) -> None:
        self.measurement.observe(self.repaired("predictors", self.predictors(z), rows), rows, self.tails)

    def model(self, rows: Rows) -> None:
        with self.plate(rows):
            z = pyro.sample("z", self.prior(rows))
            if (careless := self.careless) is None:
                self.observe_proxies(z, rows)
            else:
                with poutine.block(), poutine.trace() as attentive:
                    self.observe_proxies(z, rows)
                site, (share, others) = (
                    attentive.trace.nodes["proxies_ordinal"],
                    careless.log_weights(rows, careless.log_odds),
                )
                pyro.factor("proxies", torch.logaddexp(site["fn"].log_prob(site["value"]) + share, others))  # type: ignore[attr-defined]
            self.treatment.observe(self.logits(z, rows), rows)
            for number, (offset, slopes, values) in enumerate(self.repaired("indicators", [], rows)):
                pyro.sample(
                    f"indicators_{number}", BinaryBlock(offset + z[..., : slopes.shape[1]] @ slopes.T), obs=values
                )

    def prepared(self, rows: Rows) -> Rows:
        """The rows as the model's parts see them."""
        return rows

    def log_jacobian(self, rows: Rows) -> Tensor | float:
        """The log Jacobian of the transform in `prepared`."""
        return 0.0

    def slack_directions(self) -> list[dict[str, Tensor]]:
        """Changes of all proxies' parameters, by name, that a change of Z's own origin or axes would make up for."""
        return []

    def separable_parameters(self) -> dict[str, Tensor]:
        """By name, the parameters that are one proxy's, numbered up from 1, or one arm's, numbered down from −1."""
        measurement, slopes = self.measurement, self.treatment.observed_slopes
        owner, (continuous, _, ordinal, _) = (
            measurement.features.owner + 1,
            (measurement.order + 1).split(measurement.counts),
        )
        return {
            "loadings": owner[:, None].expand(-1, self.dimensions),
            "measurement.intercept": owner,
            "measurement.log_noise": continuous,
            "measurement.log_gaps": ordinal[:, None].expand_as(measurement.log_gaps),
            "treatment.observed_slopes": -torch.arange(1, len(slopes) + 1, device=owner.device)[:, None].expand_as(
                slopes
            ),
        }

    def residuals(self, rows: Rows, z: Tensor) -> Tensor:
        proxies = self.measurement.residuals(self.repaired("predictors", self.predictors(z), rows), rows, self.tails)
        return torch.cat([proxies, self.treatment.residuals(self.logits(z, rows), rows)], -1)
