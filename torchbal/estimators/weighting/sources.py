"""Where the draws of the confounders come from."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor

from torchbal.data.labels import show
from torchbal.estimators.weighting.batch import Batch
from torchbal.estimators.weighting.misfit import DirectEffects, ModelError, drawn, find_direct_effects
from torchbal.estimators.weighting.pilot.terms import Term, standard_curve
from torchbal.latent import Draws, Posterior, Rows
from torchbal.latent.information import PRIOR_SCALE
from torchbal.latent.sides import proxy_columns, proxy_names


@dataclass(frozen=True, eq=False)
class SourceInfluence:
    """How the rows move an estimate through the fit of a latent model. It can be pickled."""

    posterior: Posterior
    direction: Tensor | None
    """I⁻¹g, for the estimate's gradient g in the parameters. None if the model was fitted to other rows."""
    rest: Tensor
    """A vector whose squared length is the variance that these rows do not carry: the prior's, or the other log's."""

    def __call__(self, rows: Rows) -> Tensor:
        """(n,). Times the rows' sampling weights, of mean 1 over the log, these add up to the estimate's error."""
        if self.direction is None:
            return rows.proxies.new_zeros(rows.size)
        return self.posterior.likelihood(rows).slopes_along(self.direction)


class ConfounderSource(ABC):
    """Gives each row weighted draws, and says how the error of its own fit reaches an estimate. It can be pickled."""

    discrete = False
    """Whether the draws are indicators of a class."""

    @property
    def row_work(self) -> int:
        """About how many values it passes over for one row's `error`."""
        return 0

    @property
    @abstractmethod
    def traits(self) -> tuple[str, ...]:
        """A name for each dimension of the draws."""

    @abstractmethod
    def draws(self, batch: Batch) -> Draws:
        """The draws (n, B, p), with normalized log weights."""

    @property
    def repairs(self) -> list[str]:
        """A sentence for each change that the data forced on the source."""
        return []

    @property
    def observed_names(self) -> tuple[str, ...]:
        return ()

    def observed(self, batch: Batch) -> Tensor:
        """Standardized columns (n, k) that must be balanced beside the draws, such as proxies that move the outcome."""
        return batch.balanced[:, :0]

    def adapted(self, sample: Batch, stored: Sequence[Any] = ()) -> "ConfounderSource":
        """The source once it has seen a sample's outcomes, or as it was then by its `stored` state."""
        return self

    @property
    def state(self) -> tuple:
        """What `adapted` found, as plain numbers."""
        return ()

    @property
    def linear(self) -> bool:
        """Whether the draws are valid only for an outcome that is linear in them, so that their means are balanced."""
        return False

    def model_error(self, sample: Batch, stride: int) -> Callable[[Tensor], dict[str, Tensor]]:
        """As `ModelError`: what doubt about the source's form adds to the variance of a policy's value."""
        return lambda policy: {}

    def influence(self, rows: Rows, slopes: Callable[[], Tensor]) -> SourceInfluence | None:
        """The same error as `error`, row by row, for logs with sampling weights or clusters."""
        return None

    def error(self, rows: Rows, slopes: Callable[[], Tensor], influence: Tensor) -> tuple[Tensor, Tensor] | None:
        """Two vectors whose inner product the fit adds to an estimate's variance, or None if it counts as known.

        `slopes()` is the estimate's gradient (n, B) in the log weights, and `influence` (n,) its error per row.
        """
        return None

    def resampled(self, batch: Batch, index: Tensor, seed: int) -> "ConfounderSource":
        """The source as fitted to the rows `index`, for the bootstrap."""
        return self

    @property
    def curves(self) -> list[Term]:
        """The bends and products of traits that move the treatment. A kernel would smooth their imbalance into bias."""
        return []

    def with_noise(self, factor: float, batch: Batch) -> "ConfounderSource | None":
        """The source if the proxies had `factor` times the noise variance, or None if it has no model of that."""
        return None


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

    @property
    def traits(self) -> tuple[str, ...]:
        return tuple(f"latent {k + 1}" for k in range(self.dimensions))

    def draws(self, batch: Batch) -> Draws:
        assert batch.draws is not None
        return batch.draws


class _Sampled(NamedTuple):
    """The draws of the sample that a source was adapted to, which the tuning and the checks all need."""

    posterior: Posterior
    rows: Rows
    draws: Draws


@dataclass(frozen=True, eq=False)
class LatentSource(ConfounderSource):
    """A latent model. If it was `trained_here`, on this log, its error is tied to the rows'."""

    posterior: Posterior
    trained_here: bool
    effects: DirectEffects = DirectEffects()  # noqa: RUF009
    sampled: _Sampled | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "sampled": None}

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return self.posterior.module.discrete

    @property
    def row_work(self) -> int:
        return self.posterior.row_work

    @property
    def traits(self) -> tuple[str, ...]:
        count = len(self.posterior.traits)
        return *self.posterior.traits, *(f"shared noise {place - count + 1}" for place in self.effects.nuisance)

    def draws(self, batch: Batch) -> Draws:
        known = self.sampled
        if known is not None and known.posterior is self.posterior and known.rows is batch.rows:
            return drawn(self.posterior, known.draws, self.effects)
        return drawn(self.posterior, self.posterior.draws_with_nuisance(batch.rows), self.effects)

    @property
    def curves(self) -> list[Term]:
        found = (each["settings"] for each in self.posterior.recipe.repairs if each["kind"] == "trait_curve")
        terms = (standard_curve(**own) for own in found if own["second"] < len(self.posterior.traits))
        return list(dict.fromkeys(terms))

    @property
    def repairs(self) -> list[str]:
        columns, found = self.posterior.schema.proxies, list(self.posterior.repairs)
        found += [
            f"The proxy {show(columns[j].name)} predicts the outcome beyond the hidden confounder, so it is balanced."
            for j in self.effects.proxies
            if not columns[j].affects_outcome
        ]
        return (
            found
            + ["Noise that the proxies share also moves the outcome, so it is balanced too."][
                : len(self.effects.nuisance)
            ]
        )

    @property
    def observed_names(self) -> tuple[str, ...]:
        return proxy_names(self.posterior.schema, list(self.effects.proxies))

    def observed(self, batch: Batch) -> Tensor:
        if not self.effects.proxies:
            return super().observed(batch)
        return proxy_columns(self.posterior.schema, list(self.effects.proxies), batch.rows)

    def adapted(self, sample: Batch, stored: Sequence[Any] = ()) -> ConfounderSource:
        sampled = _Sampled(self.posterior, sample.rows, self.posterior.draws_with_nuisance(sample.rows))
        if stored:
            return replace(self, effects=DirectEffects(*stored), sampled=sampled)
        # A bridge draws the proxies that affect the outcome, unless the logger saw them too.
        columns, bridge = enumerate(self.posterior.schema.proxies), self.posterior.module.observes_z
        effects = DirectEffects(tuple(j for j, each in columns if each.affects_outcome and (each.seen or not bridge)))
        if self.posterior.tested:
            effects = find_direct_effects(self.posterior, sample, sampled.draws, effects)
        return replace(self, effects=effects, sampled=sampled)

    @property
    def state(self) -> tuple:
        return tuple(self.effects)

    @property
    def linear(self) -> bool:
        return self.posterior.module.linear

    def model_error(self, sample: Batch, stride: int) -> ModelError:
        return ModelError(self.posterior, sample, self.draws(sample), self.effects, self.observed(sample), stride)

    def influence(self, rows: Rows, slopes: Callable[[], Tensor]) -> SourceInfluence | None:
        if self.posterior.information is None:
            return None
        whitened = self.posterior.pull_back(rows, slopes(), None)[0]
        if not self.trained_here:
            return SourceInfluence(self.posterior, None, whitened)
        direction = self.posterior.factored.whiten(whitened, back=True)
        return SourceInfluence(self.posterior, direction, direction / PRIOR_SCALE)

    def error(self, rows: Rows, slopes: Callable[[], Tensor], influence: Tensor) -> tuple[Tensor, Tensor] | None:
        if self.posterior.information is None:
            return None
        gradient, shared = self.posterior.pull_back(rows, slopes(), influence * self.trained_here)
        return gradient, gradient + 2 * shared

    def resampled(self, batch: Batch, index: Tensor, seed: int) -> ConfounderSource:
        # Pyro is slow to import.
        from torchbal.latent.selection import refit

        return replace(self, posterior=refit(self.posterior, batch.rows, batch.sampling, index, seed))

    def with_noise(self, factor: float, batch: Batch) -> ConfounderSource | None:
        if self.posterior.module.observes_z:
            return None
        weights = batch.sampling.relative(batch.outcome)
        return replace(self, posterior=self.posterior.with_noise(factor, batch.rows, weights))


def source_of(posterior: Posterior | None, batch: Batch, trained_here: bool = True) -> ConfounderSource:
    """The latent model if there is one, or the batch's own draws, or nothing."""
    if posterior is not None:
        return LatentSource(posterior, trained_here)
    return NoConfounder() if batch.draws is None else GivenDraws(batch.draws.z.shape[-1])
