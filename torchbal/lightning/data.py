"""A log as minibatches, and the base of the modules that are trained on them."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler

from torchbal._internal.checks import check_counts, check_positive
from torchbal._internal.training import LightningDataModule, LightningModule
from torchbal.data.logged import LoggedData
from torchbal.errors import DataError
from torchbal.estimators.weighting.folds import assign_folds
from torchbal.latent.rows import Rows


class LogBatch(NamedTuple):
    proxies: Tensor
    covariates: Tensor
    treatment: Tensor
    outcome: Tensor
    weights: Tensor
    position: Tensor


def check_log(data: Any) -> None:
    if not isinstance(data, LoggedData):
        raise DataError(f"data must be a LoggedData, not a {type(data).__name__}. Use LoggedData.from_frame.")


def row_weights(data: LoggedData) -> Tensor:
    """(n,) of mean 1: the sampling weights times the counts."""
    weights = (torch.ones_like(data.outcome) if data.weights is None else data.weights) * data.further.get("counts", 1)
    return weights / weights.mean()


class LogDataModule(LightningDataModule):
    """Training and held-out rows. Each treatment is in both, and a cluster stays whole.

    A batch is a named tuple of the log's `proxies`, `covariates`, `treatment` and `outcome`, with the rows' `weights`
    and their `position` in the log. The order depends on the seed and the epoch alone, so a run that is resumed
    at the end of an epoch repeats it. Lightning resumes in mid-epoch from that epoch's first batch.

    Args:
        data: The log.
        batch_size: The most rows of a minibatch, in each process.
        holdout: The share of rows for validation.
        seed: Of the split and the order.
    """

    def __init__(self, data: LoggedData, *, batch_size: int = 256, holdout: float = 0.2, seed: int = 0) -> None:
        super().__init__()
        check_log(data)
        check_counts(1, batch_size=batch_size)
        if not 0 < holdout < 1:
            raise DataError(f"holdout is a share of the rows, so it must lie between 0 and 1, not {holdout!r}.")
        self.data, self.batch_size, self.seed, self._weights = data, batch_size, seed, row_weights(data)
        ranks = assign_folds(data.treatment, data.clusters, len(data), seed).double()
        self.held_out = ((ranks + 1) * holdout).floor() > (ranks * holdout).floor()
        if not self.held_out.any():
            raise DataError(f"The log has too few rows or clusters to hold out {holdout:.0%}. Raise holdout.")

    def _batch(self, positions: list[int]) -> LogBatch:
        data, index = self.data, torch.tensor(positions)
        columns = data.proxies, data.covariates, data.treatment, data.outcome, self._weights
        return LogBatch._make([*(each[index] for each in columns), index])

    def _loader(self, rows: Tensor, shuffle: bool) -> DataLoader:
        positions: Any = rows.nonzero()[:, 0].tolist()
        world, rank = (self.trainer.world_size, self.trainer.global_rank) if self.trainer else (1, 0)
        sampler: Any = DistributedSampler(positions, world, rank, shuffle, self.seed)
        # A last batch of a few rows would take as long a step as a full one, so the batches are evened out.
        size = math.ceil(len(sampler) / math.ceil(len(sampler) / self.batch_size))
        # Without a generator of its own, a loader draws from torch's.
        return DataLoader(positions, size, sampler=sampler, collate_fn=self._batch, generator=torch.Generator())

    def train_dataloader(self) -> DataLoader:
        """The training rows, shuffled anew in each epoch."""
        return self._loader(~self.held_out, True)

    def val_dataloader(self) -> DataLoader:
        """The held-out rows."""
        return self._loader(self.held_out, False)


class LogModule(LightningModule):
    """Looks its inputs up by a batch's positions, so that no trainer's precision rounds the data."""

    def __init__(self, data: LoggedData, prefix: str = "") -> None:
        super().__init__()
        check_log(data)
        self.data, self.prefix, self._tensors = data, prefix, {"weights": row_weights(data)}

    def _keep(self, **plain: Any) -> None:
        """Save these hyperparameters. The log and any objects stay out, so a checkpoint loads without running code."""
        # A module with a prefix shares its loggers with others, whose hyperparameters have the same names.
        self.save_hyperparameters(plain, logger=not self.prefix)

    def setup(self, stage: str) -> None:
        other = getattr(getattr(self.trainer, "datamodule", None), "data", self.data)
        cpu = torch.device("cpu")
        if other is not self.data and Rows.of(other, cpu).fingerprint() != Rows.of(self.data, cpu).fingerprint():
            raise DataError("The data module holds another log than this module. Build both from one LoggedData.")

    def _at(self, name: str, batch: LogBatch) -> Tensor:
        self._tensors[name] = values = self._tensors[name].to(batch.position.device)
        return values[batch.position]

    def _report(self, batch: LogBatch, **figures: Tensor) -> None:
        named = {self.prefix + name: value.detach().float() for name, value in figures.items()}
        self.log_dict(named, on_step=False, on_epoch=True, sync_dist=True, batch_size=len(batch.position))


class LossModule(LogModule):
    """Minimizes the weighted mean of each row's loss by Adam, and logs `train_loss` and `held_out_loss`."""

    def __init__(self, data: LoggedData, learning_rate: float, prefix: str = "") -> None:
        super().__init__(data, prefix)
        check_positive(learning_rate=learning_rate)
        self.learning_rate = learning_rate

    def _row_losses(self, batch: LogBatch) -> Tensor:
        raise NotImplementedError

    def _loss(self, batch: LogBatch, name: str) -> Tensor:
        loss = (self._at("weights", batch) * self._row_losses(batch)).mean()
        self._report(batch, **{name: loss})
        return loss

    def training_step(self, batch: LogBatch) -> Tensor:
        return self._loss(batch, "train_loss")

    def validation_step(self, batch: LogBatch) -> None:
        self._loss(batch, "held_out_loss")

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.learning_rate)
