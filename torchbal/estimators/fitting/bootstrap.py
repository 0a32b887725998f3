"""The error of an estimate by resampling the rows, or their clusters, and fitting everything again."""

import math
import uuid
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchbal.estimators.fitting.estimation import Family
from torchbal.estimators.fitting.fit import Fit
from torchbal.estimators.fitting.logs import Estimand, Listed, MemoryLog, PerRow
from torchbal.estimators.fitting.model_checks import UNIDENTIFIED
from torchbal.estimators.results.estimate import Estimate
from torchbal.estimators.results.trace import VarianceTerms
from torchbal.estimators.weighting.batch import Batch
from torchbal.latent import Rows
from torchbal.latent.rows import Sampling
from torchbal.progress import Progress


def _resample(batch: Batch, needed: Sequence[Tensor], generator: torch.Generator) -> Tensor:
    """An arm, or a `needed` group, that a draw misses gets one of its rows back, to keep every estimand defined."""
    treatment, (weights, clusters) = batch.rows.treatment, batch.sampling
    if clusters is None:
        index = torch.randint(len(treatment), treatment.shape, generator=generator, device="cpu").to(treatment.device)
    else:
        codes, members = clusters.unique(return_inverse=True)
        drawn = torch.randint(len(codes), codes.shape, generator=generator, device="cpu").to(treatment.device)
        index = torch.repeat_interleave(drawn.bincount(minlength=len(codes))[members])
    counted = torch.ones_like(treatment).bool() if weights is None else weights > 0
    arms = [(treatment == arm) & ~batch.outcome.isnan() for arm in treatment.unique()]
    groups = (rows & counted for rows in (*arms, *needed))
    return torch.cat([index, *(rows.nonzero()[0] for rows in groups if rows.any() and not rows[index].any())])


def _followed_by(batch: Batch, other: Batch) -> Batch:
    """Both batches' rows, as far as a source's fit reads them."""
    pairs = zip(batch.sampling, other.sampling, strict=True)
    return batch._replace(
        rows=Rows(*map(torch.cat, zip(batch.rows, other.rows, strict=True))),
        outcome=torch.cat([batch.outcome, other.outcome]),
        sampling=Sampling(*(None if own is None else torch.cat([own, more]) for own, more in pairs)),  # type: ignore[list-item]
    )


def bootstrap(
    asked: Sequence[tuple[Fit, Estimand]],
    estimates: Sequence[Estimate],
    replicates: int,
    progress: Progress,
    others: tuple[Family, Batch] | None = None,
) -> list[Estimate]:
    """The same estimates, with the replicates' spread in place of the rows' and the source's error.

    If a family's source was fitted to `others` rows as well, they are resampled too, and serve its refit alone.
    """
    first = asked[0][0]
    batch, generator, values = first.log.kept, torch.Generator().manual_seed(first.seed), []
    needed = [each.share(fit.log.whole) > 0 for fit, each in asked if each.population is not None]
    for replicate in range(replicates):
        index = _resample(batch, needed, generator)
        own_seed, refits = int(torch.randint(2**31, (), generator=generator, device="cpu")), {}
        for fit in dict.fromkeys(fit for fit, _ in asked):
            rows, drawn = fit.log.kept, index
            if others is not None and others[0].shares_source(fit):
                drawn = torch.cat([index, first.size + _resample(others[1], (), generator)])
                rows = _followed_by(rows, others[1])
            source, log = fit.source.resampled(rows, drawn, own_seed), MemoryLog(fit.log.kept.take(index))
            refits[fit] = Fit(fit.schema, log, source, fit.balance, fit.tuning, own_seed)
        values.append([refits[fit].plain_estimate(_taken(each, fit, index)) for fit, each in asked])
        progress("Bootstrapping", replicate + 1, replicates)

    table, clusters = batch.outcome.new_tensor(values), batch.sampling.clusters
    count = math.inf if clusters is None else len(clusters.unique())
    spreads = (table - table.mean(0)).T / math.sqrt((replicates - 1) * (1 - 1 / max(count, 2)))
    run, result = uuid.uuid4().hex, []
    for estimate, spread in zip(estimates, spreads, strict=True):
        trace = estimate._trace
        parts = {name: part for name, part in trace.parts.items() if not name.startswith(("rows", "source"))}
        parts["bootstrap"] = VarianceTerms(spread, spread) * (1 / trace.unit)
        kept = [text for text in estimate.warnings if text != UNIDENTIFIED]
        result.append(replace(estimate, warnings=kept, _trace=replace(trace, method=run, parts=parts)))
    return result


def _taken(estimand: Estimand, fit: Fit, index: Tensor) -> Estimand:
    def taken(values: PerRow) -> Listed:
        return Listed(values(fit.log.whole)[index])

    population, inverse = (None if each is None else taken(each) for each in (estimand.population, estimand.inverse))
    return replace(estimand, policy=taken(estimand.policy), population=population, inverse=inverse)
