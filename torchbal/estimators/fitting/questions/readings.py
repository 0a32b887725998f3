"""What an estimate keeps of its question, and the second reading that is computed from that on demand."""

import weakref
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from torchbal.data import Schema
from torchbal.errors import DataError
from torchbal.estimators.fitting.estimation import Family, Workings, estimate_together
from torchbal.estimators.fitting.fit import Fit
from torchbal.estimators.fitting.logs import Chunk, Estimand, Log
from torchbal.estimators.fitting.questions.columns import Extra, WithColumns
from torchbal.estimators.fitting.questions.recorded import ProxyAxes
from torchbal.estimators.results.estimate import Estimate
from torchbal.estimators.weighting.batch import Batch
from torchbal.estimators.weighting.kernel_class import KernelClass
from torchbal.estimators.weighting.sources import NoConfounder
from torchbal.estimators.weighting.tuning import Tuning

Extras = tuple[Extra, ...]
_MOST_FITS = 4
_SETTINGS = KernelClass(lengthscales=(1.0, 3.0), polynomial=False, relevance=False, max_rank=128)


class FitCache:
    """The last few fits of a log with extra columns, since each holds the features of all rows."""

    def __init__(self) -> None:
        self._fits: dict[Extras, Fit] = {}

    def get(self, extras: Extras, make: Callable[[Extras], Fit]) -> Fit:
        self._fits[extras] = fit = self._fits.pop(extras, None) or make(extras)
        if len(self._fits) > _MOST_FITS:
            del self._fits[next(iter(self._fits))]
        return fit


@dataclass(frozen=True, eq=False)
class _ProxiesAsCovariates:
    axes: ProxyAxes
    extras: Extras

    def __call__(self, chunk: Chunk) -> Batch:
        batch = WithColumns(tuple(Extra(each.names, each.columns) for each in self.extras))(chunk)
        values = self.axes(batch)
        names = (*batch.balanced_names, *(f"proxies {k + 1}" for k in range(values.shape[1])))
        return batch._replace(balanced=torch.cat([batch.balanced, values], -1), balanced_names=names, draws=None)


@dataclass(frozen=True, eq=False)
class OnProxies:
    """Makes fits of a log that balance the proxies as they are. It holds the log's rows, and none of their features."""

    schema: Schema
    log: Log
    tuning: Tuning
    seed: int
    identity: str

    def __call__(self, extras: Extras) -> Fit:
        log = self.log.viewed(_ProxiesAsCovariates(ProxyAxes.of(self.schema, self.log.kept), extras))
        return Fit(self.schema, log, NoConfounder(), _SETTINGS, self.tuning, self.seed)


@dataclass(eq=False)
class SecondReading:
    """Of the estimands that shared their passes. The evaluator's fits serve it for as long as the evaluator lives."""

    fits: OnProxies | None
    cache: "weakref.ref[FitCache] | None"
    asked: Sequence[tuple[Extras, Estimand, Workings]]
    sample: Chunk | None
    """Of a streamed log, whose policies are still functions."""
    _estimates: list[Estimate] | None = field(default=None, init=False)

    @torch.inference_mode(False)
    @torch.no_grad()
    def __call__(self) -> list[Estimate]:
        if self._estimates is None:
            assert self.fits is not None
            for _, estimand, workings in self.asked:
                if self.sample is not None and not torch.allclose(
                    (now := estimand.on(self.sample)) * workings.policy.sum(), workings.policy * now.sum(), atol=1e-3
                ):
                    raise DataError(f"The function behind {estimand.title} has changed since. Evaluate it again.")
            cache = (self.cache and self.cache()) or FitCache()
            fits = {extras: cache.get(extras, self.fits) for extras, _, _ in self.asked}
            asked = [(fits[extras], estimand) for extras, estimand, _ in self.asked]
            family = Family(asked[0][0], f"proxies of {self.fits.identity}")
            self._estimates = [each for each, _ in estimate_together(family, asked)]
        return self._estimates

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the results, and not the log."""
        return {"fits": None, "cache": None, "asked": (), "sample": None, "_estimates": self()}


@dataclass(frozen=True, eq=False)
class Asked:
    """The origin of one of the evaluator's own estimates. `extras` is None once a pickle has lost them."""

    outcome: Hashable
    extras: Extras | None
    workings: Workings
    reading: SecondReading | None
    position: int

    def on_proxies(self) -> Estimate | None:
        return None if self.reading is None else self.reading()[self.position]

    def __getstate__(self) -> dict[str, Any]:
        return vars(replace(self, extras=None if self.extras else self.extras))
