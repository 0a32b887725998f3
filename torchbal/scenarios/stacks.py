"""Many simulated logs of one length, encoded together on a device."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbal._internal.transfers import on_device
from torchbal.data import Column, LoggedData, Schema
from torchbal.findings import sentences
from torchbal.scenarios.proxies import Proxies
from torchbal.scenarios.scenario import Sample

Holder = TypeVar("Holder")

# With more arms or levels than this, `LoggedData.from_frame` may take a column for something else, or refuse it.
MOST_LEVELS = 20
_LEAST_RELATIVE_SCALE = 1e-4


class Simulated(NamedTuple):
    """Simulated rows. Every tensor starts with (n,), or in a stack with (logs, n)."""

    z: Tensor
    proxies: Tensor
    propensities: Tensor
    treatment: Tensor
    potential_outcomes: Tensor
    outcome: Tensor


def copy_on(holder: Holder, device: torch.device | str) -> Holder:
    """Return a copy of an object whose attributes that are tensors lie on `device`."""
    twin = copy(holder)
    for name, value in vars(holder).items():
        if isinstance(value, Tensor):
            setattr(twin, name, on_device(value, device))
    return twin


def column_names(blocks: Sequence[Proxies]) -> list[str]:
    return [f"x{number + 1}" for number in range(sum(map(len, blocks)))]


def as_frame(rows: Simulated, blocks: Sequence[Proxies]) -> pd.DataFrame:
    frame = pd.DataFrame(rows.proxies.numpy(), columns=column_names(blocks), copy=True)
    return frame.assign(treatment=rows.treatment.numpy().copy(), outcome=rows.outcome.numpy().copy())


def as_log(frame: pd.DataFrame, blocks: Sequence[Proxies]) -> LoggedData:
    names = column_names(blocks)
    types: dict[Any, Any] = dict(zip(names, (block.kind for block in blocks for _ in range(len(block))), strict=True))
    return LoggedData.from_frame(frame, treatment="treatment", outcome="outcome", proxies=names, types=types)


@dataclass(frozen=True, eq=False)
class SampleStack:
    """The samples of several seeds. Their logs are those of `as_log`, up to rounding, at a small part of its cost.

    Attributes:
        blocks: The simulator's proxies.
        rows: In the table's units.
        encoded: (logs, n, q), as in `LoggedData.proxies`.
        policy: (logs, n, m).
        schemas: None for a log that only `as_log` can judge, such as one with an empty arm or an unused level.
    """

    blocks: Sequence[Proxies]
    rows: Simulated
    encoded: Tensor
    policy: Tensor
    schemas: list[Schema | None]

    @classmethod
    def of(cls, blocks: Sequence[Proxies], rows: Simulated, policy: Tensor) -> "SampleStack":
        """Standardize and count on the rows' device. The host waits once, for the figures that the schemas hold."""
        arms, encoded, figures = policy.shape[-1], [], []
        for block, values in zip(blocks, rows.proxies.split([len(block) for block in blocks], dim=-1), strict=True):
            present = (~values.isnan()).sum(1, keepdim=True, dtype=values.dtype)
            center = values.nansum(1, keepdim=True) / present
            deviations = values - center
            scale = (deviations.square().nansum(1, keepdim=True) / present).sqrt()
            counts = [(values == level).sum(1, keepdim=True) for level in range(block.levels or 0)]
            encoded.append(deviations / scale if block.levels is None else values)
            figures.append(torch.cat([present, center, scale, *counts], dim=1).mT.flatten(1))
        logged = (rows.treatment[..., None] == torch.arange(arms, device=policy.device)).any(1).all(1)
        sound = logged & (rows.outcome.sum(1) + policy.sum((1, 2))).isfinite()
        table = torch.cat([sound[:, None], *figures], dim=1).cpu().numpy()
        names, n = column_names(blocks), policy.shape[1]
        schemas = [_schema(blocks, names, arms, n, line[1:]) if line[0] else None for line in table]
        return cls(blocks, rows, torch.cat(encoded, dim=-1), policy, schemas)

    @cached_property
    def on_host(self) -> "SampleStack":
        if self.policy.is_cpu:
            return replace(self)
        rows = Simulated(*(part.cpu() for part in self.rows))
        return replace(self, rows=rows, encoded=self.encoded.cpu(), policy=self.policy.cpu())

    def sample(self, member: int) -> Sample:
        """The sample of a member that has a schema. Its tensors are views of the stack's."""
        rows = Simulated(*(part[member] for part in self.rows))

        def frame() -> pd.DataFrame:
            return as_frame(Simulated(*(part[member] for part in self.on_host.rows)), self.blocks)

        data = _DeferredLog.of(
            frame,
            self.blocks,
            schema=self.schemas[member],
            proxies=self.encoded[member],
            covariates=self.encoded[member, :, :0],
            treatment=rows.treatment,
            outcome=rows.outcome,
        )
        return Sample(data, self.policy[member], rows.z, rows.propensities, rows.potential_outcomes)


def _schema(blocks: Sequence[Proxies], names: list[str], arms: int, n: int, figures: np.ndarray) -> Schema | None:
    """`figures` holds, for each proxy in turn, the number of its values, their mean and spread, and any counts."""
    columns: list[Column] = []
    for block in blocks:
        levels = tuple(range(block.levels or 0))
        own, figures = figures[: len(block) * (3 + len(levels))], figures[len(block) * (3 + len(levels)) :]
        for present, center, scale, *counts in own.reshape(len(block), -1).tolist():
            if not (_LEAST_RELATIVE_SCALE * abs(center) < scale < float("inf") and all(counts)):
                return None
            scaling = {} if block.kind == "binary" else {"center": center, "scale": scale}
            shares, missing = tuple(count / present for count in counts), (n - present) / n
            columns.append(
                Column(names[len(columns)], block.kind, levels, shares=shares, missing_share=missing, **scaling)
            )
    return Schema("treatment", "outcome", tuple(range(arms)), tuple(columns))


class _DeferredLog(LoggedData):
    """A log whose frame and warnings are made when they are first read. A copy of it is an ordinary log."""

    _make_frame: Callable[[], pd.DataFrame]
    _blocks: Sequence[Proxies]

    def __new__(cls, *values: Any, **named: Any) -> Any:
        # `dataclasses.replace` calls the class of its argument, with every field.
        return LoggedData(*values, **named)

    def __reduce__(self) -> tuple:
        return LoggedData, tuple(getattr(self, field.name) for field in fields(self))

    @classmethod
    def of(cls, frame: Callable[[], pd.DataFrame], blocks: Sequence[Proxies], **known: Any) -> LoggedData:
        log = object.__new__(cls)
        vars(log).update(known, further={}, _make_frame=frame, _blocks=blocks)
        return log

    @cached_property
    def frame(self) -> pd.DataFrame:
        return self._make_frame()

    @cached_property
    def _findings(self) -> tuple:
        return as_log(self._make_frame(), self._blocks)._findings

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        return tuple(sentences(self._findings))

    @property
    def _index(self) -> pd.Index:
        return pd.RangeIndex(len(self))

    def __len__(self) -> int:
        return len(self.treatment)
