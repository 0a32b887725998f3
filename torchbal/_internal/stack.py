"""Modules of one shape, trained side by side as one Lightning module. Lightning is slow to import, so import on use.

A small model leaves a processor idle between steps, so a stack of them trains many times faster than a loop. The loss
is the sum of the members' losses and Adam updates each number separately, so every member ends as it would have alone.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

from torchbal._internal.training import LightningModule


class StoppingRule(NamedTuple):
    """Early stopping on a held-out score, for which higher is better."""

    patience: int
    """Training stops after this many epochs without a gain of more than `least_gain`."""
    least_gain: float = 0.0
    plateau_gain: float | None = None
    """If given, the learning rate halves after a third of the patience without a gain of more than this."""
    good_enough: float = math.inf
    """Training stops at once at a higher score."""
    max_epochs: float = math.inf
    """For members whose epochs are not the trainer's."""


@dataclass
class Record:
    """One member's training so far. Checkpoints hold these fields by name."""

    best: float = -math.inf
    rate: float = 1.0
    """The member's learning rate, as a share of the optimizer's."""
    stopped: bool = False
    plateau: tuple[float, int] = (-math.inf, 0)
    """The last score that gained more than `plateau_gain`, and the epochs since then or since the rate was halved."""
    stall: tuple[float, int] = (-math.inf, 0)
    """The last score that gained more than `least_gain`, and the epochs since."""
    history: list[list[float]] = field(default_factory=list)
    """The figures of each epoch."""

    def update(self, score: float, rule: StoppingRule) -> bool:
        """Apply the rule to an epoch's score, and return whether the score is the best so far."""
        if rule.plateau_gain is not None:
            self.plateau = _last_gain(self.plateau, score, rule.plateau_gain)
            if self.plateau[1] > rule.patience // 3:
                self.rate, self.plateau = self.rate / 2, (self.plateau[0], 0)
        self.stall = _last_gain(self.stall, score, rule.least_gain)
        overdue = self.stall[1] >= rule.patience or len(self.history) >= rule.max_epochs
        self.stopped = overdue or score > rule.good_enough or not math.isfinite(score)
        improved, self.best = score > self.best, max(self.best, score)
        return improved


def _last_gain(previous: tuple[float, int], score: float, least_gain: float) -> tuple[float, int]:
    last_score, epochs_since = previous
    return (score, 0) if score > last_score + least_gain else (last_score, epochs_since + 1)


class Stack(LightningModule):
    """Trains several modules at once, each with a separate learning rate, early stopping and best state.

    A subclass writes `configure_optimizers` for the `trained` parameters, and a `training_step` that sums the losses
    of the `active` members. When members finish an epoch, it gives their held-out scores to `end_epoch`. After the
    fit, `keep_best` loads each member's best state into its module.

    Several members are trained as copies whose tensors are stacked along a first dimension. A single member is trained
    in place, so it may use what `vmap` cannot run, such as batch normalization.

    Args:
        members: Modules that run the same code on tensors of the same shapes.
        rule: When a member slows down and stops.
        prefix: Only the parameters whose names start with this are trained.
        generators: Any random streams that a resumed fit must continue.
    """

    member_name = "member"
    """The attribute that holds the first member, and so the start of its keys in a checkpoint."""

    def __init__(
        self,
        members: Sequence[nn.Module],
        rule: StoppingRule,
        prefix: str = "",
        generators: Sequence[torch.Generator] = (),
    ) -> None:
        super().__init__()
        self.members, self.rule, self.generators, self.single = members, rule, generators, len(members) == 1
        self.add_module(self.member_name, members[0])
        self.names = [
            name
            for name, value in members[0].named_parameters()
            if name.startswith(prefix) and value.requires_grad and value.numel()
        ]
        states = [dict([*member.named_parameters(), *member.named_buffers()]) for member in members]

        def stacked(name: str) -> Tensor:
            return torch.stack([state[name].detach() for state in states])

        self.stacked = nn.ParameterList(() if self.single else map(stacked, self.names))
        # Of the tensors that are not trained, those that all members share are read from the first.
        self.differing = {
            name: stacked(name)
            for name, value in states[0].items()
            if name not in self.names and not all(torch.equal(state[name], value) for state in states[1:])
        }
        self.records = [Record() for _ in members]
        self.best = {name: value.detach().clone() for name, value in self._changing().items()}

    def trained(self) -> dict[str, Tensor]:
        """The parameters to optimize, by their names in a member."""
        values = map(self.members[0].get_parameter, self.names) if self.single else self.stacked
        return dict(zip(self.names, values, strict=True))

    def state_of(self, numbers: list[int]) -> dict[str, Tensor]:
        """The tensors in which the members `numbers` differ, by name, with those members along a first dimension."""
        if self.single:
            return {name: value[None] for name, value in self.trained().items()}
        state = self.trained() | self.differing
        if len(numbers) == len(self.members):
            return state
        index = self.active_index if numbers == self.active else torch.tensor(numbers, device=self.device)
        return {name: value.index_select(0, index) for name, value in state.items()}

    def map_active(self, function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
        """Compute `function(member, *arguments)` for all active members at once, where `member` calls one's `forward`.

        The arguments and the result have those members along their first dimension. Random numbers that are drawn
        inside are the same for all, so draw a member's noise beforehand and pass it in.
        """
        if self.single:
            return function(self.members[0], *(argument[0] for argument in arguments))[None]

        def of_member(state: dict[str, Tensor], *member_arguments: Tensor) -> Tensor:
            return function(lambda *inputs: functional_call(self.members[0], state, inputs), *member_arguments)

        return vmap(of_member, randomness="same")(self.state_of(self.active), *arguments)

    def end_epoch(self, numbers: list[int], scores: Sequence[float], figures: Sequence[list[float]]) -> None:
        """Record a held-out score and the figures for the history of each of the members `numbers`.

        It keeps the state of those that improved, and stops the trainer when no member is left.
        """
        improved = []
        for number, score, row in zip(numbers, scores, figures, strict=True):
            self.records[number].history.append(row)
            if self.records[number].update(score, self.rule):
                improved.append(number)
        if improved:
            index = torch.tensor(improved, device=self.device)
            for name, value in self._changing().items():
                self.best[name].index_copy_(0, index, value.detach().index_select(0, index))
        self._read_records()
        self.trainer.should_stop |= not self.active

    def keep_best(self) -> None:
        """Load each member's best state into its module."""
        best = {name: value.cpu() for name, value in self.best.items()}
        for number, member in enumerate(self.members):
            member.load_state_dict({name: value[number] for name, value in best.items()}, strict=False)
            member.eval().zero_grad()

    def _changing(self) -> dict[str, Tensor]:
        """What training changes, with the members first. A single member may also keep running statistics."""
        if self.single:
            return {name: value[None] for name, value in self.members[0].state_dict().items()}
        return self.trained()

    def _read_records(self) -> None:
        self.active = [number for number, record in enumerate(self.records) if not record.stopped]
        self.active_index = torch.tensor(self.active, dtype=torch.int64, device=self.device)
        self.rates = torch.tensor([record.rate for record in self.records], dtype=torch.float64, device=self.device)

    def on_fit_start(self) -> None:
        self.differing = {name: value.to(self.device) for name, value in self.differing.items()}
        self.best = {name: value.to(self.device) for name, value in self.best.items()}
        self._read_records()

    def optimizer_step(self, *arguments: Any, **options: Any) -> None:
        """The optimizer has one rate for the stack, so a member whose rate was lowered takes a share of the step."""
        slowed = self.trained() if any(record.rate < 1 for record in self.records) else {}
        before = {name: value.detach().clone() for name, value in slowed.items()}
        super().optimizer_step(*arguments, **options)
        with torch.no_grad():
            for name, value in slowed.items():
                rates = self.rates[0] if self.single else self.rates.view(-1, *[1] * (value.ndim - 1))
                value.copy_(before[name].lerp(value, rates.to(value.dtype)))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        streams = [generator.get_state() for generator in self.generators]
        checkpoint["members"] = {"records": list(map(asdict, self.records)), "best": self.best, "streams": streams}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint["members"]
        self.records, self.best = [Record(**record) for record in saved["records"]], saved["best"]
        for generator, state in zip(self.generators, saved["streams"], strict=True):
            generator.set_state(state.cpu())
