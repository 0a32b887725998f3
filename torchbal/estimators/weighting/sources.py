"""Where the draws of the confounders come from."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchbal.data import Schema
from torchbal.data.labels import show
from torchbal.data.measures.views import axis_columns
from torchbal.estimators.results.trace import Cause
from torchbal.estimators.weighting.batch import Batch
from torchbal.estimators.weighting.doubt import DirectEffects, ModelError, drawn
from torchbal.estimators.weighting.terms import Term, standard_curve
from torchbal.estimators.weighting.tuning import MisfitTuning
from torchbal.findings import Finding, repair
from torchbal.latent import Draws, Posterior, Rows
from torchbal.latent.defining.sides import proxy_columns, proxy_names


class ConfounderSource(ABC):
    """Gives each row weighted draws. It can be pickled."""

    discrete = False
    """Whether the draws are indicators of a class."""

    @property
    @abstractmethod
    def traits(self) -> tuple[str, ...]:
        """A name for each dimension of the draws."""

    @abstractmethod
    def draws(self, batch: Batch) -> Draws:
        """The draws (n, B, p), with normalized log weights."""

    @property
    def repairs(self) -> list[Finding]:
        """Each change that the data forced on the source."""
        return []

    @property
    def observed_names(self) -> tuple[str, ...]:
        return ()

    def observed(self, batch: Batch) -> Tensor:
        """Standardized columns (n, k) that must be balanced beside the draws, such as proxies that move the outcome."""
        return batch.balanced[:, :0]

    @property
    def linear(self) -> bool:
        """Whether the draws are valid only for an outcome that is linear in them, so that their means are balanced."""
        return False

    def model_error(self, sample: Batch, tuning: MisfitTuning, stride: int) -> Callable[[Tensor], dict[Cause, Tensor]]:
        """As `ModelError`: what doubt about the source's form adds to the variance of a policy's value."""
        return lambda policy: {}

    @property
    def curves(self) -> list[Term]:
        """The bends and products of traits that move the treatment. A kernel would smooth their imbalance into bias."""
        return []

    def with_noises(self, factors: Sequence[float], batch: Batch) -> "dict[float, ConfounderSource]":
        """The source if the proxies had each factor times the noise variance. It is empty without a model of that."""
        return {}


@dataclass(frozen=True)
class NoConfounder(ConfounderSource):
    """Nothing is hidden: one draw of no dimensions."""

    @property
    def traits(self) -> tuple[str, ...]:
        return ()

    def draws(self, batch: Batch) -> Draws:
        return Draws(batch.outcome.new_zeros(batch.rows.size, 1, 0), batch.outcome.new_zeros(batch.rows.size, 1))


@dataclass(frozen=True)
class GivenDraws(ConfounderSource):
    """The draws that travel with the rows."""

    dimensions: int
    schema: Schema | None = None
    direct: tuple[int, ...] = ()
    """The schema's proxies that affect the outcome."""

    @classmethod
    def of(cls, draws: Draws, schema: Schema) -> "GivenDraws":
        """The axes of a view are marked as affecting the outcome only to place them in a bridge."""
        axes = axis_columns(schema.views)
        direct = (j for j, each in enumerate(schema.proxies) if each.affects_outcome and each.name not in axes)
        return cls(draws.z.shape[-1], schema, tuple(direct))

    @property
    def traits(self) -> tuple[str, ...]:
        return tuple(f"latent {k + 1}" for k in range(self.dimensions))

    def draws(self, batch: Batch) -> Draws:
        assert batch.draws is not None
        return batch.draws

    @property
    def observed_names(self) -> tuple[str, ...]:
        return proxy_names(self.schema, list(self.direct)) if self.schema and self.direct else ()

    def observed(self, batch: Batch) -> Tensor:
        if self.schema and self.direct:
            return proxy_columns(self.schema, list(self.direct), batch.rows)
        return super().observed(batch)


class Sampled(NamedTuple):
    """The draws of a fit's sample, which the tuning and the checks all need."""

    posterior: Posterior
    rows: Rows
    draws: Draws


@dataclass(frozen=True, eq=False)
class LatentSource(ConfounderSource):
    """A latent model. If it was `trained_here`, on this log, its error is tied to the rows'."""

    posterior: Posterior
    trained_here: bool
    effects: DirectEffects = DirectEffects()  # noqa: RUF009
    sampled: Sampled | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "sampled": None}

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return self.posterior.module.discrete

    @property
    def traits(self) -> tuple[str, ...]:
        count = len(self.posterior.traits)
        return *self.posterior.traits, *(f"shared noise {place - count + 1}" for place in self.effects.nuisance)

    def draws(self, batch: Batch) -> Draws:
        return drawn(self.posterior, self.all_draws(batch), self.effects)

    def all_draws(self, batch: Batch) -> Draws:
        """With all nuisance factors, whether they are balanced or not."""
        known = self.sampled
        if known is not None and known.posterior is self.posterior and known.rows is batch.rows:
            return known.draws
        return self.posterior.draws_with_nuisance(batch.rows)

    @property
    def curves(self) -> list[Term]:
        found = (each["settings"] for each in self.posterior.recipe.repairs if each["kind"] == "trait_curve")
        terms = (standard_curve(**settings) for settings in found if settings["second"] < len(self.posterior.traits))
        return list(dict.fromkeys(terms))

    @property
    def repairs(self) -> list[Finding]:
        found = self.posterior._findings
        for column in (self.posterior.schema.proxies[j] for j in self.effects.proxies):
            text = (
                f"The proxy {show(column.name)} predicts the outcome beyond the hidden confounder, so it is balanced."
            )
            found += [repair("direct_effect", text, column.name)] * (not column.affects_outcome)
        text = "Noise that the proxies share also moves the outcome, so it is balanced too."
        return found + [repair("balanced_noise", text)] * bool(self.effects.nuisance)

    @property
    def observed_names(self) -> tuple[str, ...]:
        return *proxy_names(self.posterior.schema, list(self.effects.proxies)), *self._summaries

    @property
    def _summaries(self) -> tuple[str, ...]:
        """The names of the scores that a calibration on verified rows wants balanced."""
        return self.posterior.module.summaries if self.posterior.recipe.kind == "verified" else ()  # type: ignore[return-value]

    def observed(self, batch: Batch) -> Tensor:
        columns, module = super().observed(batch), cast(Any, self.posterior.module)
        if self.effects.proxies:
            columns = proxy_columns(self.posterior.schema, list(self.effects.proxies), batch.rows)
        return torch.cat([columns, module.summarize(batch.rows)], -1) if self._summaries else columns

    @property
    def linear(self) -> bool:
        return self.posterior.module.linear

    def model_error(self, sample: Batch, tuning: MisfitTuning, stride: int) -> ModelError:
        draws, columns = self.all_draws(sample), self.observed(sample)
        return ModelError(self.posterior, sample, draws, self.effects, columns, tuning, stride)

    def with_noises(self, factors: Sequence[float], batch: Batch) -> dict[float, ConfounderSource]:
        if self.posterior.recipe.solved:
            return {}
        models = self.posterior._with_noises(factors, batch.rows, batch.sampling.relative(batch.outcome))
        return {factor: replace(self, posterior=model) for factor, model in zip(factors, models, strict=True)}
