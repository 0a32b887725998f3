"""What an estimate keeps of its question, and the second reading that is computed from that on demand."""

import weakref
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch.nn.functional import one_hot

from torchbal.cores import computing
from torchbal.data import Schema
from torchbal.errors import DataError
from torchbal.estimators.fitting.estimation import Family, Workings, estimate_together
from torchbal.estimators.fitting.fit import Fit
from torchbal.estimators.fitting.logs import Chunk, Estimand, Listed, Log, MemoryLog
from torchbal.estimators.fitting.questions.columns import Extra, WithColumns
from torchbal.estimators.fitting.questions.recorded import ProxyAxes
from torchbal.estimators.results.estimate import Estimate
from torchbal.estimators.weighting.batch import Batch
from torchbal.estimators.weighting.kernel_class import KernelClass
from torchbal.estimators.weighting.sources import NoConfounder
from torchbal.estimators.weighting.tuning import Tuning
from torchbal.latent import Posterior

Extras = tuple[Extra, ...]
_MOST_FITS = 4
_MOST_READ, _FEWEST_IN_GROUP, _FEWEST_IN_ARM = 200_000, 1000, 200
# Proxies as covariates always have further bends to find, so the search gets a budget, in rows × columns × steps.
_TERM_WORK, _CANDIDATES, _FEWEST_TERMS = 4_000_000, 50, 4
_SETTINGS = KernelClass(lengthscales=(1.0, 3.0), polynomial=False, relevance=False, max_rank=128)
_RANK_IN_ALL_ARMS, _LEAST_RANK = 1024, 48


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
    classes: Posterior | None
    """The odds of hidden classes given the proxies are a function of them that no kernel in so many columns finds."""

    def __call__(self, chunk: Chunk) -> Batch:
        batch = WithColumns(tuple(Extra(each.names, each.columns) for each in self.extras))(chunk)
        values = self.axes(batch)
        if self.classes is not None:
            values = torch.cat([values, self.classes.before_treatment(chunk.batch.rows)], -1)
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
    classes: Posterior | None

    def __call__(self, extras: Extras) -> Fit:
        return self._fit(self.log.viewed(self._view(extras)))

    def on_sample(self, asked: Sequence[tuple[Extras, Estimand]]) -> list[tuple[Fit, Estimand]] | None:
        """The questions, put to the sample of a long streamed log. None if the sample has too few rows for any.

        Balancing the proxies of all rows would take longer than the answer itself. The larger standard error is honest.
        """
        log, whole = self.log, self.log.whole
        if not log.streamed or log.size <= _MOST_READ or log.kept.sampling.clusters is not None:
            return None
        arms = one_hot(log.kept.rows.treatment, len(self.schema.treatments)) * ~log.kept.outcome.isnan()[:, None]
        listed = []
        for extras, each in asked:
            policy, population = each.policy(whole), each.population and Listed(each.population(whole))
            estimand = Estimand(each.name, Listed(policy), population, each.among)
            inside = estimand.share(Chunk(log.kept, slice(None))) > 0
            if inside.sum() < _FEWEST_IN_GROUP or (policy.any(0) & (arms.sum(0) < _FEWEST_IN_ARM)).any():
                return None
            listed.append((extras, estimand))
        fits = {extras: self._fit(MemoryLog(self._view(extras)(whole))) for extras in dict(asked)}
        return [(fits[extras], estimand) for extras, estimand in listed]

    def _view(self, extras: Extras) -> _ProxiesAsCovariates:
        return _ProxiesAsCovariates(ProxyAxes.of(self.schema, self.log.kept), extras, self.classes)

    def _fit(self, log: Log) -> Fit:
        step = min(log.size, self.tuning.sample_rows) * (log.kept.balanced.shape[1] + _CANDIDATES)
        tuning = replace(self.tuning, most_terms=min(self.tuning.most_terms, max(_FEWEST_TERMS, _TERM_WORK // step)))
        rank = min(_SETTINGS.max_rank, max(_LEAST_RANK, _RANK_IN_ALL_ARMS // len(self.schema.treatments)))
        return Fit(self.schema, log, NoConfounder(), replace(_SETTINGS, max_rank=rank), tuning, self.seed)


@dataclass(eq=False)
class SecondReading:
    """Of the estimands that shared their passes. The evaluator's fits serve it for as long as the evaluator lives."""

    fits: OnProxies | None
    cache: "weakref.ref[FitCache] | None"
    asked: Sequence[tuple[Extras, Estimand, Workings]]
    sample: Chunk | None
    """Of a streamed log, whose policies are still functions."""
    _estimates: list[Estimate] | None = field(default=None, init=False)

    @computing()
    @torch.no_grad()
    def __call__(self) -> list[Estimate]:
        if self._estimates is None:
            assert self.fits is not None
            for _, estimand, workings in self.asked:
                if self.sample is not None and not torch.allclose(
                    (now := estimand.on(self.sample)) * workings.policy.sum(), workings.policy * now.sum(), atol=1e-3
                ):
                    raise DataError(f"The function behind {estimand.title} has changed since. Evaluate it again.")
            if sampled := self.fits.on_sample([(extras, estimand) for extras, estimand, _ in self.asked]):
                family = Family(sampled[0][0], f"sampled proxies of {self.fits.identity}")
                notes = [f"It comes from the log's sample of {family.first.size:,} rows."]
                self._estimates = [replace(estimate_together(family, [each])[0][0], repairs=notes) for each in sampled]
            else:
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
