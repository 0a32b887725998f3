"""The error of an estimate by resampling the rows, or their clusters, and fitting everything again."""

import math
import uuid
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbal.estimators import pipeline
from torchbal.estimators.fitting.fit import Family, Fit
from torchbal.estimators.fitting.logs import Estimand, Listed, Log, PerRow, RowsOf
from torchbal.estimators.fitting.specification import WithColumns
from torchbal.estimators.results.estimate import Estimate
from torchbal.estimators.results.trace import Cause, VariancePart
from torchbal.estimators.weighting.batch import Batch
from torchbal.latent import Posterior
from torchbal.latent.rows import Part, slices

_RESAMPLED = (Cause.ROWS, Cause.FIRST_STAGE, Cause.PRIOR, Cause.ENSEMBLE, Cause.IMPUTATION)
_ROWS_AT_ONCE = 64_000


class _Replicate(NamedTuple):
    rows: Tensor
    seed: int
    others: dict[Fit, Tensor]
    """For each fit whose latent model had further rows, those of them that were drawn."""


def _resample(batch: Batch, needed: Sequence[Tensor], generator: torch.Generator) -> Tensor:
    """An arm, or a `needed` group, that a draw misses gets one of its rows back, to keep every estimand defined."""
    treatment, (weights, clusters, *_) = batch.rows.treatment, batch.sampling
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


def _latent_models(fit: Fit, log: Log, drawn: Sequence[_Replicate], other_rows: Batch | None) -> Sequence[Any]:
    """A fit's latent model, fitted to all these replicates together."""
    latent, columns = fit.specification.latent, fit.specification.columns
    if not isinstance(latent, Posterior):
        return [latent] * len(drawn)
    # Pyro is slow to import.
    from torchbal.latent.choosing.refits import resampled

    kept = (log.viewed(WithColumns(columns)) if columns else log).kept
    whole, indices = Part(kept.rows, kept.sampling), [each.rows for each in drawn]
    if other_rows is not None and fit in drawn[0].others:
        whole = whole.followed_by(Part(other_rows.rows, other_rows.sampling))
        indices = [torch.cat([each.rows, kept.rows.size + each.others[fit]]) for each in drawn]
    return resampled(latent, whole, indices, [each.seed for each in drawn])


def bootstrap(
    family: Family,
    asked: Sequence[tuple[Fit, Estimand]],
    estimates: Sequence[Estimate],
    replicates: int,
    other_rows: Batch | None = None,
) -> list[Estimate]:
    """The same estimates, with the replicates' spread in place of the rows' and the first stage's error.

    If the family's latent model was fitted to `other_rows` as well, they are resampled too, and serve its refit alone.
    """
    log, values = family.first.log, []
    batch, generator = log.kept, torch.Generator().manual_seed(family.first.specification.seed)
    needed = [each.share(fit.log.whole) > 0 for fit, each in asked if each.population is not None]
    fits, at_once = dict.fromkeys(fit for fit, _ in asked), max(1, _ROWS_AT_ONCE // batch.rows.size)

    def replicate() -> _Replicate:
        rows, seed = _resample(batch, needed, generator), torch.randint(2**31, (), generator=generator, device="cpu")
        if other_rows is None:
            return _Replicate(rows, int(seed), {})
        sharing = filter(family.shares_source, fits)
        return _Replicate(rows, int(seed), {fit: _resample(other_rows, (), generator) for fit in sharing})

    for some in slices(replicates, at_once):
        drawn = [replicate() for _ in range(some.start, some.stop)]
        models = {fit: _latent_models(fit, log, drawn, other_rows) for fit in fits}
        for place, (index, seed, _) in enumerate(drawn):
            # Copies of a row would pass for sharp detail in a dose's curve, so that keeps its prior.
            refits = {
                fit: pipeline.fit(
                    fit.specification.changed(seed=seed, axis=fit.axis, latent=models[fit][place]), RowsOf(log, index)
                )
                for fit in fits
            }
            values.append([refits[fit].plain_estimate(_taken(each, fit, index)) for fit, each in asked])
            log.progress("Bootstrapping", len(values), replicates)
    table, clusters = batch.outcome.new_tensor(values), batch.sampling.clusters
    count = math.inf if clusters is None else len(clusters.unique())
    spreads = (table - table.mean(0)).T / math.sqrt((replicates - 1) * (1 - 1 / max(count, 2)))
    run, result = uuid.uuid4().hex, []
    for estimate, spread in zip(estimates, spreads, strict=True):
        trace = estimate._trace
        kept = (part for part in trace.parts if part.kind not in _RESAMPLED)
        parts = (*kept, VariancePart.of_square(Cause.BOOTSTRAP, None, spread / trace.unit))
        findings = (each for each in estimate.findings if each.code != "unidentified")
        estimate = replace(estimate, _trace=replace(trace, method=run, parts=parts))
        result.append(estimate._with_findings(findings, estimate.repairs))
    return result


def _taken(estimand: Estimand, fit: Fit, index: Tensor) -> Estimand:
    def taken(values: PerRow) -> Listed:
        return Listed(values(fit.log.whole)[index])

    population, inverse = (None if each is None else taken(each) for each in (estimand.population, estimand.inverse))
    return replace(estimand, policy=taken(estimand.policy), population=population, inverse=inverse)
