"""Latent models of one shape, trained side by side by Lightning on the importance-weighted bound.

Each member has its own rows, random stream, learning rate and early stopping, and ends as it would have alone. A step
costs the same number of tensor operations for any number of members, and the host waits for the device once per epoch.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

from torchbal._internal.training import LightningModule
from torchbal.latent.fitting.bound import HELD_OUT, Bound
from torchbal.latent.fitting.tasks import HISTORY, Task
from torchbal.latent.rows import Part, rows_of, slices
from torchbal.latent.settings import Training


@dataclass
class Record:
    """One member's held-out scores so far. It halves the rate on a plateau, and stops when a gain is long overdue."""

    best: float = -math.inf
    rate: float = 1.0
    stopped: bool = False
    plateau: tuple[float, int] = (-math.inf, 0)
    stall: tuple[float, int] = (-math.inf, 0)
    """Each is the last score that was a clear gain, and the epochs since."""
    history: list[list[float]] = field(default_factory=list)

    def update(self, score: float, patience: int, plateau_gain: float, stall_gain: float) -> bool:
        """Whether the score is the best so far."""
        self.plateau = (score, 0) if score > self.plateau[0] + plateau_gain else (self.plateau[0], self.plateau[1] + 1)
        if self.plateau[1] > patience // 3:
            self.rate, self.plateau = self.rate / 2, (self.plateau[0], 0)
        self.stall = (score, 0) if score - stall_gain > self.stall[0] else (self.stall[0], self.stall[1] + 1)
        self.stopped = self.stall[1] >= patience or not math.isfinite(score)
        improved, self.best = score > self.best, max(self.best, score)
        return improved


class ModelStack(LightningModule):
    """One member trains its own parameters. Several train copies that are stacked along a first dimension.

    It logs the first member's figures. With `guide_only` the models stand still, and the score is the draws' evenness.
    """

    def __init__(
        self, tasks: Sequence[Task], settings: Training, on_epoch: Callable[[int], None], guide_only: bool = False
    ) -> None:
        super().__init__()
        self.tasks, self.settings, self.on_epoch, self.guide_only = tasks, settings, on_epoch, guide_only
        bounds = [Bound(task.module.train()) for task in tasks]
        self.bound, self.single, self.tuning = bounds[0], len(tasks) == 1, tasks[0].module._tuning
        trained = "module.encoder." if guide_only else "module."
        self.names = [
            name
            for name, value in self.bound.named_parameters()
            if name.startswith(trained) and value.requires_grad and value.numel()
        ]
        states = [dict([*each.named_parameters(), *each.named_buffers()]) for each in bounds]
        self.stacked = nn.ParameterList(
            () if self.single else (torch.stack([own[name].detach() for own in states]) for name in self.names)
        )
        self.differing = {
            name: torch.stack([own[name].detach() for own in states])
            for name, value in states[0].items()
            if name not in self.names and not all(torch.equal(own[name], value) for own in states[1:])
        }
        self.train_rows, self.held_out_rows = (
            _stacked([own.train for own in tasks]),
            _stacked([own.held_out for own in tasks]),
        )
        self.generators = [torch.Generator().manual_seed(task.seed) for task in tasks]
        self.records = [Record(best=task.start_score) for task in tasks]
        self.best = {name: value.detach().clone() for name, value in self._state().items()}

    @property
    def active(self) -> list[int]:
        return [number for number, record in enumerate(self.records) if not record.stopped]

    def _values(self) -> dict[str, Tensor]:
        """What is trained, by name."""
        values = [self.bound.get_parameter(name) for name in self.names] if self.single else self.stacked
        return dict(zip(self.names, values, strict=True))

    def _state(self) -> dict[str, Tensor]:
        """What training changes, with the members first. A user's network may also keep running statistics."""
        return {name: each[None] for name, each in self.bound.state_dict().items()} if self.single else self._values()

    def on_fit_start(self) -> None:
        self.train_rows, self.held_out_rows = (
            [each.to(self.device) for each in parts] for parts in (self.train_rows, self.held_out_rows)
        )
        self.differing = {name: each.to(self.device) for name, each in self.differing.items()}

    def on_train_epoch_start(self) -> None:
        self.members = torch.tensor(self.active, device=self.device)
        self.rates = torch.tensor([each.rate for each in self.records], dtype=torch.float64, device=self.device)
        self.bounds: list[Tensor] = []

    def _of_active(self, function: Callable[..., Any], *arguments: Tensor) -> Any:
        """`function(values, call, *arguments)` for each active member, where `call` is its `Bound`."""
        if self.single:
            return function(self._values(), self.bound, *(each[0] for each in arguments))[None]

        def of_member(values: dict[str, Tensor], *own: Tensor) -> Tensor:
            return function(values, lambda *inputs: functional_call(self.bound, values, inputs), *own)

        values = self._values() | self.differing
        if len(self.members) < len(self.tasks):
            values = {name: each.index_select(0, self.members) for name, each in values.items()}
        # The only random numbers are the seeded tables of the quasi-random draws.
        return vmap(of_member, randomness="same")(values, *arguments)

    def _minibatches(self) -> list[Tensor]:
        """Each active member's noise, rows and weights. They are drawn on the host, alike for every device."""
        size, count, module = self.train_rows[0].shape[1], self.settings.batch_size, self.bound.module
        shape = (0 if self.bound.exact else self.settings.particles, min(size, count), module.dimensions)
        index, noise, everyone = [], [], torch.arange(min(size, count), device="cpu")
        for generator in (self.generators[number] for number in self.active):
            index.append(torch.randint(size, (count,), generator=generator, device="cpu") if size > count else everyone)
            noise.append(torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu"))
        picks, normal = (torch.stack(each).to(self.device, non_blocking=True) for each in (index, noise))
        return [normal, *(each[self.members[:, None], picks] for each in self.train_rows)]

    def training_step(self, step: int) -> Tensor:
        def of_member(values: dict[str, Tensor], call: Callable[..., Tensor], noise: Tensor, *parts: Tensor) -> Tensor:
            bound = (parts[-1] * call(rows_of(parts[:-1]), noise)).mean()
            return torch.stack([bound, self.bound.log_prior(values) / self.train_rows[0].shape[1]])

        terms = self._of_active(of_member, *self._minibatches())
        self.bounds.append(terms[:, 0].detach())
        return -terms.sum()

    def optimizer_step(self, *arguments: Any, **options: Any) -> None:
        """Adam has one rate for the stack, so each member takes its own share of the step."""
        before = {name: value.detach().clone() for name, value in self._values().items()}
        super().optimizer_step(*arguments, **options)
        with torch.no_grad():
            for name, value in self._values().items():
                rates = self.rates[0] if self.single else _leading(self.rates, value)
                value.copy_(before[name].lerp(value, rates))

    def validation_step(self, step: int) -> None:
        def of_member(values: dict[str, Tensor], call: Callable[..., Tensor], *parts: Tensor) -> Tensor:
            return call(rows_of(parts[:-1])) @ parts[-1]

        size, chunk = self.held_out_rows[0].shape[1], self.bound.module.chunk_rows(self.tuning.held_out_draws)
        sums = [
            self._of_active(of_member, *(each[self.members, part] for each in self.held_out_rows))
            for part in slices(size, max(32, chunk // len(self.members)))
        ]
        figures = torch.cat([torch.stack(self.bounds).mean(0)[:, None], torch.stack(sums).sum(0) / size], 1)
        improved = [False] * len(self.tasks)
        for number, row in zip(self.active, figures.tolist(), strict=True):
            improved[number] = self._record(self.records[number], row)
        kept = torch.tensor(improved, device=self.device)
        for name, value in self._state().items():
            self.best[name] = value.detach().where(_leading(kept, value), self.best[name].to(self.device))
        self.log_dict(dict(zip(HISTORY, self.records[0].history[-1], strict=True)), batch_size=1)
        self.trainer.should_stop |= not self.active
        self.on_epoch(self.current_epoch + 1)

    def _record(self, record: Record, figures: list[float]) -> bool:
        record.history.append([*figures, record.rate * self.settings.learning_rate])
        held_out, tuning, patience = dict(zip(HELD_OUT, figures[1:], strict=True)), self.tuning, self.settings.patience
        if self.guide_only:
            improved = record.update(held_out["evenness"], patience, tuning.least_gain, tuning.least_guide_gain)
            record.stopped |= held_out["evenness"] > tuning.good_guide
            return improved
        if self.bound.module.identified:
            return record.update(held_out["held_out_bound"], patience, tuning.least_gain, tuning.least_gain)
        return record.update(held_out["held_out_bound"], 5 * patience, tuning.least_gain, tuning.least_gain / 2)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        groups = self.bound.parameter_groups(self._values(), self.settings.learning_rate)
        return torch.optim.Adam(groups, betas=(0.8, 0.99), fused=True)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        streams = [each.get_state() for each in self.generators]
        checkpoint["members"] = {"records": list(map(asdict, self.records)), "best": self.best, "streams": streams}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint["members"]
        self.records, self.best = [Record(**each) for each in saved["records"]], saved["best"]
        for generator, state in zip(self.generators, saved["streams"], strict=True):
            generator.set_state(state.cpu())

    def keep_best(self) -> None:
        """Give each member's own module its best state."""
        best = {name.removeprefix("module."): each.cpu() for name, each in self.best.items()}
        for number, task in enumerate(self.tasks):
            task.module.load_state_dict({name: each[number] for name, each in best.items()}, strict=False)
            task.module.to(task.train.rows.proxies.device).eval().zero_grad()


def _stacked(parts: Sequence[Part]) -> list[Tensor]:
    """The fields of the rows, and then their weights."""
    fields = zip(*((*rows, sampling.relative(rows.proxies)) for rows, sampling in parts), strict=True)
    return [torch.stack(each) for each in fields]


def _leading(values: Tensor, like: Tensor) -> Tensor:
    return values.view(-1, *[1] * (like.ndim - 1))
