"""The networks of all folds, starts and logs, trained as one Lightning module. Import it on use: Lightning is slow."""

import inspect
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchbal._internal.stack import Stack, StoppingRule
from torchbal._internal.stacking import call_with_state
from torchbal._internal.training import LightningModule
from torchbal._internal.transfers import on_device
from torchbal.errors import DataError
from torchbal.estimators.weighting.deep.observers import PREFIX
from torchbal.estimators.weighting.deep.tasks import Minibatch, TrainingRows, minibatch_rows, spread_draws
from torchbal.estimators.weighting.tuning import NetworkTuning


class Member(NamedTuple):
    """A network, with the places on the CPU of the rows that train it and of those that judge it."""

    network: nn.Module
    log: int
    train: Tensor
    held_out: Tensor
    seed: int


class Schedule(NamedTuple):
    steps: int
    epochs: int
    batch_size: int
    learning_rate: float
    patience: int


class _Losses(nn.Module):
    """Calls a user's steps without a trainer of their own, and returns the loss with whatever they `log`."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network, self.logged = network, dict[str, Any]()

    def forward(self, *fields: Tensor) -> Tensor:
        name = "training_step" if self.training or not _defines(self.network, "validation_step") else "validation_step"
        step, logged = getattr(self.network, name), dict[str, Any]()
        hooks = {
            "log": lambda name, value, *_, **__: logged.update({name: value}),
            "log_dict": lambda values, *_, **__: logged.update(values),
        }
        vars(self.network).update(hooks)
        try:
            loss = step(*(Minibatch(*fields), 0)[: len(inspect.signature(step).parameters)])
        finally:
            for hook in hooks:
                del vars(self.network)[hook]
        loss = loss.get("loss") if isinstance(loss, dict) else loss
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            raise DataError(f"The {name} of {type(self.network).__name__} must return its loss as one number.")
        self.logged = dict.fromkeys(logged)
        return torch.stack([(torch.zeros_like(loss) + each).reshape(()) for each in (loss, *logged.values())])


class NetworkStack(Stack):
    """Each member keeps its best epoch by its held-out loss. The figures that are logged are means over members.

    Args:
        members: Networks of one shape, with equally long minibatches.
        logs: The rows of each log that a member names.
    """

    def __init__(
        self, members: Sequence[Member], logs: Sequence[TrainingRows], schedule: Schedule, tuning: NetworkTuning
    ) -> None:
        generators = [torch.Generator().manual_seed(each.seed) for each in members]
        losses = [_Losses(each.network).train() for each in members]
        super().__init__(losses, StoppingRule(schedule.patience), generators=generators)
        self.rows, self.schedule, self.tuning = TrainingRows(*map(torch.cat, zip(*logs, strict=True))), schedule, tuning
        self.logs, length, device = [each.log for each in members], len(logs[0].z), self.rows.z.device
        self.train_rows = [each.train + each.log * length for each in members]
        self.batch_size = min(schedule.batch_size, length)
        self.worth = torch.stack([self.rows.evidence[on_device(each, device)].sum() for each in self.train_rows])
        # A shorter fold is repeated up to the longest, and the repeats get no weight.
        places = torch.arange(max(len(each.held_out) for each in members), device="cpu")
        index = torch.stack([each.held_out[places % len(each.held_out)] + each.log * length for each in members])
        counted = torch.stack([(places < len(each.held_out)) * len(places) / len(each.held_out) for each in members])
        self.held_out, self.counted = on_device(index, device), on_device(counted, device)
        self.train_figures: list[Tensor] = []

    def _plan(self) -> None:
        """The rows and draws of each member's minibatches in one epoch. They are drawn on the host for any device."""
        steps, pool = -(-self.schedule.steps // self.schedule.epochs), self.rows.z.shape[1]
        pairs = zip(self.train_rows, self.generators, strict=True)
        index = torch.stack([minibatch_rows(rows, steps, self.batch_size, own) for rows, own in pairs])
        offsets = [torch.randint(pool, index.shape[1:], generator=own, device="cpu") for own in self.generators]
        self.index, self.offsets = (on_device(each, self.rows.z.device) for each in (index, torch.stack(offsets)))

    def _figures(self, batch: Minibatch) -> Tensor:
        """(active members, k): the loss, and then what the network logs."""
        return self.map_active(lambda member, *fields: member(*fields), *batch)

    def can_be_stacked(self) -> bool:
        """`vmap` cannot run a network that branches on its data, or that keeps running statistics."""
        self.to(self.rows.z.device).on_fit_start()
        try:
            self._figures(self._held_out_batch())
        except RuntimeError:
            return False
        return True

    def _held_out_batch(self) -> Minibatch:
        index, counted = self.held_out[self.active_index], self.counted[self.active_index]
        draws = spread_draws(torch.zeros_like(index), self.rows.z.shape[1], self.tuning.held_out_draws)
        batch = self.rows.minibatch(index, draws, self.worth[self.active_index])
        return batch._replace(weights=batch.weights * counted, outcome_weights=batch.outcome_weights * counted)

    def on_train_epoch_start(self) -> None:
        self._plan()

    def training_step(self, step: int) -> Tensor:
        active = self.active_index
        draws = spread_draws(self.offsets[active, step], self.rows.z.shape[1], self.tuning.step_draws)
        figures = self._figures(self.rows.minibatch(self.index[active, step], draws, self.worth[active]))
        self.train_figures.append(figures.detach())
        self.train_names = ["train_loss", *self.members[0].logged]  # type: ignore[misc]
        return figures[:, 0].sum()

    def validation_step(self, step: int) -> None:
        held_out, trained = self._figures(self._held_out_batch()), torch.stack(self.train_figures).mean(0)
        names = ["held_out_loss", *(f"held_out_{name}" for name in self.members[0].logged), *self.train_names]  # type: ignore[union-attr]
        figures, self.train_figures = torch.cat([held_out, trained], 1).tolist(), []
        self.end_epoch(self.active, [-row[0] for row in figures], figures)
        # A member that has stopped counts with its last figures.
        latest = torch.tensor([record.history[-1] for record in self.records], device="cpu")
        logged = dict(zip(names, latest.mean(0).tolist(), strict=True))
        for log in set(self.logs) if len(set(self.logs)) > 1 else ():
            own = latest[[place for place, each in enumerate(self.logs) if each == log]].mean(0).tolist()
            logged |= {f"{name}/{log}": value for name, value in zip(names, own, strict=True)}
        self.log_dict({PREFIX + name: value for name, value in logged.items()}, batch_size=1)

    def configure_optimizers(self) -> Any:
        network: Any = self.members[0].network
        if _defines(network, "configure_optimizers"):
            # While it runs, the network's parameters are those of the whole stack.
            return call_with_state(self.members[0], self.trained(), network.configure_optimizers)
        optimizer = torch.optim.Adam(self.trained().values(), self.schedule.learning_rate, self.tuning.adam_betas)
        slowing = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.schedule.steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": slowing, "interval": "step"}}


def _defines(network: Any, hook: str) -> bool:
    """Lightning's own hooks do nothing."""
    return getattr(type(network), hook, None) not in (None, getattr(LightningModule, hook))
