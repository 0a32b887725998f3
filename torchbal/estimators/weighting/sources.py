"""Where the draws of the confounders come from."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from torchbal.estimators.weighting.batch import Batch
from torchbal.latent import Draws, Posterior, Rows


class ConfounderSource(ABC):
    """Gives each row weighted draws, and says how the error of its own fit reaches an estimate. It can be pickled."""

    discrete = False
    """Whether the draws are indicators of a class."""

    @property
    @abstractmethod
    def traits(self) -> tuple[str, ...]:
        """A name for each dimension of the draws."""

    @abstractmethod
    def draws(self, batch: Batch) -> Draws:
        """The draws (n, B, p), with normalized log weights."""

    def error(self, rows: Rows, slopes: Callable[[], Tensor], influence: Tensor) -> tuple[Tensor, Tensor] | None:
        """Two vectors whose inner product the fit adds to an estimate's variance, or None if it counts as known.

        `slopes()` is the estimate's gradient (n, B) in the log weights, and `influence` (n,) its error per row.
        """
        return None

    def resampled(self, rows: Rows, index: Tensor, seed: int) -> "ConfounderSource":
        """The source as fitted to the rows `index`, for the bootstrap."""
        return self

    def with_noise(self, factor: float, rows: Rows) -> "ConfounderSource | None":
        """The source if the proxies had `factor` times the noise variance, or None if it has no model of that."""
        return None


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


@dataclass(frozen=True, eq=False)
class LatentSource(ConfounderSource):
    """A latent model. If it was `trained_here`, on this log, its error is tied to the rows'."""

    posterior: Posterior
    trained_here: bool

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return self.posterior.module.discrete

    @property
    def traits(self) -> tuple[str, ...]:
        return self.posterior.traits

    def draws(self, batch: Batch) -> Draws:
        return self.posterior.draws(batch.rows)

    def error(self, rows: Rows, slopes: Callable[[], Tensor], influence: Tensor) -> tuple[Tensor, Tensor] | None:
        if self.posterior.information is None:
            return None
        gradient, shared = self.posterior.pull_back(rows, slopes(), influence * self.trained_here)
        return gradient, gradient + 2 * shared

    def resampled(self, rows: Rows, index: Tensor, seed: int) -> ConfounderSource:
        # Lightning takes seconds to import.
        from torchbal.latent.selection import refit

        return replace(self, posterior=refit(self.posterior, rows, index, seed))

    def with_noise(self, factor: float, rows: Rows) -> ConfounderSource:
        return replace(self, posterior=self.posterior.with_noise(factor, rows))


def source_of(posterior: Posterior | None, batch: Batch, trained_here: bool = True) -> ConfounderSource:
    """The latent model if there is one, and else the batch's own draws."""
    if posterior is not None:
        return LatentSource(posterior, trained_here)
    assert batch.draws is not None
    return GivenDraws(batch.draws.z.shape[-1])
