"""The error of an estimate by resampling the rows and fitting everything again."""

import math
import uuid
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchbal.balance import FunctionClass
from torchbal.estimators.balancer import Balancer
from torchbal.estimators.estimate import Error, Estimate
from torchbal.estimators.in_memory import MemoryLog
from torchbal.estimators.model_checks import UNIDENTIFIED
from torchbal.latent.settings import Progress


def _resample(treatment: Tensor, generator: torch.Generator) -> Tensor:
    """An arm that a draw misses gets one of its rows back, so that every policy stays defined."""
    index = torch.randint(len(treatment), treatment.shape, generator=generator, device="cpu").to(treatment.device)
    counts = treatment.bincount()
    missed = ((counts > 0) & (treatment[index].bincount(minlength=len(counts)) == 0)).nonzero()[:, 0]
    return torch.cat([index, *((treatment == arm).nonzero()[0] for arm in missed)])


def bootstrap(
    log: MemoryLog,
    function_class: FunctionClass | None,
    estimates: Sequence[Estimate],
    policies: Sequence[Tensor],
    replicates: int,
    seed: int,
    progress: Progress,
) -> list[Estimate]:
    """The same estimates, with the replicates' spread in place of the rows' and the latent model's error."""
    from torchbal.latent.fitting import refit

    own, generator, values = log.balancer, torch.Generator().manual_seed(seed), []
    for replicate in range(replicates):
        index = _resample(log.batch.rows.treatment, generator)
        replicate_seed = int(torch.randint(2**31, (), generator=generator, device="cpu"))
        posterior = None if own.posterior is None else refit(own.posterior, log.batch.rows, index, replicate_seed)
        batch = log.batch.take(index)
        other = MemoryLog(Balancer(own.schema, posterior, own.settings, batch, len(index), replicate_seed, True), batch)
        if function_class is not None:
            other.use(function_class, replicate_seed)
        values.append([other.value(policy[index]) for policy in policies])
        progress("Bootstrapping", replicate + 1, replicates)

    table = log.batch.outcome.new_tensor(values)
    spreads = (table - table.mean(0)).T / (own.embedding.unit * math.sqrt(replicates - 1))
    run, result = uuid.uuid4().hex, []
    for estimate, spread in zip(estimates, spreads, strict=True):
        parts = [Error(spread, spread)] + [own.bias_error(estimate._trace.target)] * (function_class is None)
        doubts = [doubt for doubt in estimate.warnings if doubt != UNIDENTIFIED]
        trace = replace(estimate._trace, method=run, error=Error.joined(parts))
        result.append(replace(estimate, warnings=doubts, _trace=trace))
    return result
