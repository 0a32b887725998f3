"""What an estimate keeps of its question, and the second reading that is computed from that on demand."""

import weakref
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchbal._internal.cores import computing
from torchbal.errors import DataError
from torchbal.estimators.checks.weights import checked
from torchbal.estimators.fitting.estimation import Workings, estimated
from torchbal.estimators.fitting.fit import Family, Fit
from torchbal.estimators.fitting.logs import Chunk, Estimand, Listed, Log, RowsOf
from torchbal.estimators.fitting.specification import Extra, Specification
from torchbal.estimators.pipeline import Refits, fit
from torchbal.estimators.results.estimate import Estimate
from torchbal.estimators.specify.recorded import ProxyAxes
from torchbal.estimators.weighting.kernel_class import KernelClass
from torchbal.findings import repair
from torchbal.latent import Posterior

Extras = tuple[Extra, ...]

_CLASSES = ("classes", "mixture")


@dataclass(frozen=True, eq=False)
class _Proxies:
    """The proxies as columns, with the odds of any hidden `classes`, which no kernel in so many columns would find."""

    axes: ProxyAxes
    classes: Posterior | None

    def __call__(self, chunk: Chunk) -> Tensor:
        odds = [] if self.classes is None else [self.classes.before_treatment(chunk.batch.rows)]
        return torch.cat([self.axes(chunk.batch), *odds], -1)


@dataclass(frozen=True, eq=False)
class OnProxies:
    """Makes fits of a log that balance the proxies as they are. It holds the log's rows, and none of their features."""

    specification: Specification
    log: Log
    identity: str

    def __call__(self, extras: Extras, sampled: bool) -> Fit:
        original, tuning = self.specification, self.specification.tuning
        log, latent, checks = RowsOf(self.log) if sampled else self.log, original.latent, tuning.checks
        classes = latent if isinstance(latent, Posterior) and latent.recipe.kind in _CLASSES else None
        axes = ProxyAxes.of(original.schema, log.kept, tuning.questions.most_recorded_axes, tuning.questions)
        count = axes.axes.matrix.shape[1] + (len(classes.traits) if classes else 0)
        proxies = Extra(tuple(f"proxies {k + 1}" for k in range(count)), _Proxies(axes, classes))
        columns = (*(Extra(each.names, each.columns) for each in extras), proxies)

        (fewest, candidates, work), (least_rank, most_rank, all_ranks) = checks.reading_terms, checks.reading_ranks
        width = log.kept.balanced.shape[1] + sum(len(each.names) for each in columns)
        affordable = work // (min(log.size, tuning.work.sample_rows) * (width + candidates))
        tuning = tuning.changed(most_terms=min(tuning.terms.most_terms, max(fewest, affordable)))
        rank = min(most_rank, max(least_rank, all_ranks // len(original.schema.treatments)))
        balance = KernelClass(
            lengthscales=checks.reading_lengthscales, polynomial=False, relevance=False, max_rank=rank
        )
        return fit(original.changed(latent=None, columns=columns, balance=balance, tuning=tuning), log)

    def on_sample(self, estimands: Sequence[Estimand]) -> list[Estimand] | None:
        """The questions, put to the sample of a long streamed log. None if the sample has too few rows for any.

        Balancing the proxies of all rows would take longer than the answer itself. The larger standard error is honest.
        """
        log, whole, tuning = self.log, self.log.whole, self.specification.tuning
        if not log.streamed or log.size <= tuning.checks.most_read or log.kept.sampling.clusters is not None:
            return None
        counts = log.kept.rows.treatment[~log.kept.outcome.isnan()].bincount(
            minlength=len(self.specification.schema.treatments)
        )
        listed, (in_group, in_arm) = [], tuning.checks.fewest_read
        for each in estimands:
            policy, population = each.policy(whole), each.population and Listed(each.population(whole))
            listed.append(Estimand(each.name, Listed(policy), population, each.among))
            inside = listed[-1].share(Chunk(log.kept, slice(None))) > 0
            # A dose draws on all of its ranges.
            used = counts[policy.any(0)] if self.specification.schema.doses is None else counts
            if inside.sum() < in_group or (used < in_arm).any():
                return None
        return listed


@dataclass(eq=False)
class SecondReading:
    """That of some estimands which shared their passes. The evaluator's refits serve it while the evaluator lives."""

    fits: OnProxies | None
    cache: "weakref.ref[Refits] | None"
    asked: Sequence[tuple[Extras, Estimand, Workings]]
    sample: Chunk | None
    """The sample of a streamed log, whose policies are still functions."""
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
            self._estimates = self._read(self.fits, (self.cache and self.cache()) or Refits())
        return self._estimates

    def _read(self, fits: OnProxies, cache: Refits) -> list[Estimate]:
        extras, estimands = [each[0] for each in self.asked], [each[1] for each in self.asked]
        sampled = (listed := fits.on_sample(estimands)) is not None
        made = {
            added: cache.get(("proxies", added, sampled), partial(fits, added, sampled))
            for added in dict.fromkeys(extras)
        }
        asked = [(made[added], estimand) for added, estimand in zip(extras, listed or estimands, strict=True)]
        family = Family(asked[0][0], f"{'sampled ' * sampled}proxies of {fits.identity}")
        if not sampled:
            return list(map(checked, estimated(family, asked)))
        note = repair("sampled_reading", f"It comes from the log's sample of {family.first.size:,} rows.")
        found = (checked(estimated(family, [each])[0]) for each in asked)
        return [each._with_findings([*each.findings, note], [note.message]) for each in found]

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
