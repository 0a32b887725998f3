"""The error of an estimate by resampling the rows and fitting everything again."""

import math
import uuid
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchbal.estimators.fitting.fit import Fit
from torchbal.estimators.fitting.logs import Estimand, Listed, MemoryLog
from torchbal.estimators.fitting.model_checks import UNIDENTIFIED
from torchbal.estimators.results.estimate import Estimate, VarianceTerms
from torchbal.progress import Progress


def _resample(treatment: Tensor, generator: torch.Generator) -> Tensor:
    """An arm that a draw misses gets one of its rows back, so that every policy stays defined."""
    index = torch.randint(len(treatment), treatment.shape, generator=generator, device="cpu").to(treatment.device)
    counts = treatment.bincount()
    missed = ((counts > 0) & (treatment[index].bincount(minlength=len(counts)) == 0)).nonzero()[:, 0]
    return torch.cat([index, *((treatment == arm).nonzero()[0] for arm in missed)])


def bootstrap(
    fit: Fit, estimates: Sequence[Estimate], policies: Sequence[Tensor], replicates: int, seed: int, progress: Progress
) -> list[Estimate]:
    """The same estimates, with the replicates' spread in place of the rows' and the source's error."""
    batch, generator, values = fit.log.kept, torch.Generator().manual_seed(seed), []
    for replicate in range(replicates):
        index = _resample(batch.rows.treatment, generator)
        own_seed = int(torch.randint(2**31, (), generator=generator, device="cpu"))
        source = fit.source.resampled(batch, index, own_seed)
        other = Fit(fit.schema, MemoryLog(batch.take(index)), source, fit.balance, fit.tuning, own_seed)
        values.append([other.plain_estimate(Estimand("", Listed(policy[index])))[0] for policy in policies])
        progress("Bootstrapping", replicate + 1, replicates)

    table = batch.outcome.new_tensor(values)
    spreads = (table - table.mean(0)).T / (fit.embedding.unit * math.sqrt(replicates - 1))
    run, result = uuid.uuid4().hex, []
    for estimate, spread in zip(estimates, spreads, strict=True):
        parts = {name: part for name, part in estimate._trace.parts.items() if name not in ("rows", "source")}
        trace = replace(estimate._trace, method=run, parts={"bootstrap": VarianceTerms(spread, spread), **parts})
        kept = [text for text in estimate.warnings if text != UNIDENTIFIED]
        result.append(replace(estimate, warnings=kept, _trace=trace))
    return result
