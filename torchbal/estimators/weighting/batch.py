"""Rows of a log as tensors on the device."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchbal.data import LoggedData
from torchbal.errors import DataError
from torchbal.latent import Draws, Rows
from torchbal.latent.rows import Sampling


class FollowUp(NamedTuple):
    """Each row's outcome as it was logged, and how it was observed. The fields are those of `LoggedData.further`."""

    time: Tensor
    event: Tensor
    entry: Tensor
    entry_weights: Tensor

    @classmethod
    def columns(cls, outcome: Tensor, further: Mapping[str, Tensor]) -> Tensor:
        """(n, 4). By default an outcome is uncensored and observed from the start."""
        ones = torch.ones_like(outcome)
        defaults = {"event": ones, "entry": torch.zeros_like(outcome), "entry_weights": ones}
        return torch.stack([outcome, *(further.get(name, defaults[name]) for name in cls._fields[1:])], 1)


class Batch(NamedTuple):
    """The covariates in `rows` condition the draws, and `balanced` is balanced beside them. The two may differ."""

    rows: Rows
    outcome: Tensor
    balanced: Tensor
    """(n, b) standardized columns."""
    balanced_names: tuple[str, ...]
    draws: Draws | None = None
    """The user's own, with normalized log weights."""
    sampling: Sampling = Sampling()
    spread: Tensor | None = None
    """(n, c): the posterior standard deviations of the covariates, if some were imputed."""
    logged: Tensor | None = None
    """(n, 4): the columns of a `FollowUp`, if `outcome` may be a transform of the one that was logged."""
    codes: Tensor | None = None
    """(n,): each row's number in its log. The bootstrap's copies of a row share it."""

    @classmethod
    def of(cls, data: LoggedData, device: torch.device, draws: Draws | None = None) -> "Batch":
        rows, checked = Rows.of(data, device), None if draws is None else _checked(draws, len(data), device)
        return cls(
            rows,
            data.outcome.to(device),
            rows.covariates,
            data.schema.covariate_names,
            checked,
            Sampling.of(data, device),
            logged=FollowUp.columns(data.outcome, data.further).to(device) if "event" in data.schema.design else None,
            codes=torch.arange(len(data), device=device),
        )

    def take(self, index: Tensor | slice) -> "Batch":
        return Batch(
            self.rows.take(index),
            self.outcome[index],
            self.balanced[index],
            self.balanced_names,
            self.draws and taken(self.draws, index),
            self.sampling.take(index),
            *(None if part is None else part[index] for part in (self.spread, self.logged, self.codes)),
        )


def taken(draws: Draws, index: Tensor | slice) -> Draws:
    """The draws of some rows."""
    return Draws(*(part[index] for part in draws if part is not None))


def _checked(draws: Draws, rows: int, device: torch.device) -> Draws:
    z, logs = (None if part is None else torch.as_tensor(part, device=device).detach().double() for part in draws)
    assert z is not None
    if z.ndim != 3 or len(z) != rows or not z.numel():
        raise DataError(f"The draws have shape {tuple(z.shape)}. Give ({rows}, draws, dimensions), in the log's order.")
    logs = z.new_zeros(z.shape[:2]) if logs is None else logs
    if logs.shape != z.shape[:2]:
        raise DataError(f"The log weights have shape {tuple(logs.shape)}. Give one per draw: {tuple(z.shape[:2])}.")
    logs = logs.log_softmax(-1)
    if (bad := ~z.isfinite().flatten(1).all(-1) | logs.isnan().any(-1)).any():
        raise DataError(f"The draws of the row at position {int(bad.nonzero()[0])}, or their weights, are not finite.")
    return Draws(z, logs.clamp(min=-700))
