"""The passes over a log that is read shard by shard."""

import os
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from pandas.api.types import is_list_like
from torch import Tensor

from torchbal.data import LoggedData
from torchbal.data.shards import ShardedLog
from torchbal.data.writing import check_writable
from torchbal.errors import DataError
from torchbal.estimators.balancer import Balancer
from torchbal.estimators.embedding import Batch
from torchbal.estimators.engines import Engine
from torchbal.estimators.estimate import Error, Estimate
from torchbal.estimators.passes import Pass, ScorePass, Sums, SumsPass, WeightsPass, accumulate
from torchbal.estimators.ridge import Target
from torchbal.latent import Posterior, Rows
from torchbal.latent.settings import Progress

_SHARDS = "weights-*.parquet"


@dataclass(frozen=True, eq=False)
class Shards:
    """A sharded log, with the means to pass over it."""

    log: ShardedLog
    engine: Engine
    device: torch.device
    progress: Progress

    def sum(self, stage: str, work: Pass) -> Sums:
        total: Sums = {"rows": 0}
        for part in self.engine.map(work, self.log.pieces):
            self.progress(stage, accumulate(total, part)["rows"], len(self.log))
        if total["rows"] != len(self.log):
            raise DataError(
                f"The log had {len(self.log):,} rows when it was opened and has {total['rows']:,} now. "
                "Run again on files that do not change."
            )
        return total

    def extend(self, posterior: Posterior) -> Posterior:
        """From the fit on the sample to the fit on all rows."""
        if posterior.information is None or len(self.log.sample) == len(self.log):
            return posterior
        score = self.sum("Fitting to all rows", ScorePass(self.log.reader, self.device, posterior))["score"]
        return posterior.extended(score, len(self.log), Rows.of(self.log.sample, self.device))


class StreamedLog:
    """Evaluates any number of policies in two passes, and keeps nothing per row."""

    def __init__(self, balancer: Balancer, shards: Shards) -> None:
        self.balancer, self.shards = balancer, shards

    def targets(self, policies: Mapping[str, Any]) -> dict[str, Target]:
        """The first pass also completes the balancer, which spares `fit` a pass of its own."""
        shards, first = self.shards, not self.balancer.identity
        if not policies and not first:
            return {}
        work = SumsPass(shards.log.reader, shards.device, self.balancer.embedding, policies, first)
        sums = shards.sum("Balancing", work)
        if first:
            self.balancer.absorb(sums["moments"])
        return {name: sums["target", name] for name in policies}

    def evaluate(self, policies: Mapping[str, Any], folder: Path | None) -> list[Estimate]:
        balancer, shards, size = self.balancer, self.shards, self.balancer.size
        sampled = {name: _on_sample(name, policy, shards.log.sample) for name, policy in policies.items()}
        if folder is not None and "row" in policies:
            raise DataError("The weights' files use the column 'row' as their key. Give the policy another name.")
        with _staged(folder) as staging:
            targets = self.targets(policies)
            for name, target in targets.items():
                balancer.check_support(name, target)
            work = WeightsPass(
                shards.log.reader, shards.device, balancer.embedding, policies, balancer.smoother, targets, staging
            )
            sums = shards.sum("Weighting", work)
        covariance = (sums["products"] - sums["scores"].outer(sums["scores"]) / size) / size**2
        units, run = torch.ones_like(sums["scores"]).diag_embed(), uuid.uuid4().hex
        return [
            balancer.estimate(
                name,
                target,
                sums["tally", name],
                sampled[name].to(shards.device)[balancer.positions],
                Error(units[number], covariance[number]),
                partial(self._weights, target),
                run,
            )
            for number, (name, target) in enumerate(targets.items())
        ]

    def _weights(self, target: Target) -> pd.Series:
        """One more pass, in this process, for a caller who wants a weight per row in memory."""
        log, balancer, parts = self.shards.log, self.balancer, []
        for data in (data for piece in log.pieces for data in log.reader(piece)):
            weights = balancer.smoother.weights(balancer.embedding(Batch.of(data, self.shards.device)), target)
            parts.append(pd.Series(weights.cpu().numpy(), index=data.frame.index))
        return pd.concat(parts)


def _on_sample(name: str, policy: Any, sample: LoggedData) -> Tensor:
    """The policy on the sample, once it is clear that it can be applied to each batch apart."""
    if is_list_like(policy):
        raise DataError(
            f"Policy {name!r} lists its rows, which cannot be sharded. Give a treatment label or a function of the "
            "frame, or store the policy in a column."
        )
    matrix = sample.policy_matrix(policy)
    if callable(policy) and len(sample) > 1:
        half = LoggedData.from_schema(sample.frame.iloc[1::2], sample.schema)
        if not torch.allclose(half.policy_matrix(policy), matrix[1::2], atol=1e-5):
            raise DataError(
                f"Policy {name!r} is random, or depends on which other rows it sees (through a median, for example), "
                "so it cannot be applied shard by shard. Make it a fixed function of one row."
            )
    return matrix


@contextmanager
def _staged(folder: Path | None) -> Iterator[Path | None]:
    """A hidden folder, whose shards replace the earlier ones only when all are written."""
    if folder is None:
        yield None
        return
    check_writable(folder / "weights.parquet")
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder, ignore_cleanup_errors=True) as staging:
        yield Path(staging).resolve()
        for earlier in folder.glob(_SHARDS):
            earlier.unlink()
        for shard in Path(staging).glob(_SHARDS):
            os.replace(shard, folder / shard.name)
