"""Many small networks of one shape, trained side by side as one Lightning module.

A small network leaves a processor idle between steps, so a stack of them trains many times faster than a loop.
Each member has its own rows, random stream, epochs and early stopping, and ends as it would have alone.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from torchbal._internal.checks import check_counts
from torchbal._internal.grouping import in_groups
from torchbal._internal.training import LightningModule, quiet_fit
from torchbal.errors import DataError, SolverError

_HELD_OUT_DRAWS = 8
_CHUNK_POINTS = 2048


@dataclass(frozen=True, kw_only=True)
class NetworkSettings:
    """The shape of a ReLU network and how Adam trains it. The defaults are the paper's, for outcomes.

    Attributes:
        hidden: The widths of the hidden layers.
        batch_size, learning_rate: Of each step.
        max_epochs: The most passes over the rows.
        patience: Epochs with no gain on the held-out rows before training stops.
        holdout: The share of rows held out. With 0, every epoch runs and the last weights are kept.
        draws_per_epoch: How many of each row's draws an epoch visits, where rows have draws.
    """

    hidden: Sequence[int] = (100,)
    batch_size: int = 128
    learning_rate: float = 0.001
    max_epochs: int = 500
    patience: int = 20
    holdout: float = 0.2
    draws_per_epoch: int = 1

    def __post_init__(self) -> None:
        check_counts(1, **{f"hidden[{layer}]": width for layer, width in enumerate(self.hidden)})
        check_counts(1, batch_size=self.batch_size, max_epochs=self.max_epochs)
        check_counts(1, patience=self.patience, draws_per_epoch=self.draws_per_epoch)
        if not (self.learning_rate > 0 and 0 <= self.holdout <= 0.5):
            raise DataError(f"A network needs a positive learning rate and a holdout from 0 to 0.5: {self}.")


class Examples(NamedTuple):
    """One member's training set: inputs (n, D, d) with D draws per row, targets (n, k), and its seed."""

    inputs: Tensor
    targets: Tensor
    seed: int


class Network(NamedTuple):
    """A trained member: each layer's weights (inputs, outputs) and biases (1, outputs), in turn."""

    parameters: list[Tensor]

    def __call__(self, inputs: Tensor) -> Tensor:
        flat = inputs.reshape(-1, inputs.shape[-1]).to(self.parameters[0])
        stacked = [parameter[None] for parameter in self.parameters]
        outputs = torch.cat([_forward(stacked, chunk[None])[0] for chunk in flat.split(_CHUNK_POINTS)])
        return outputs.view(*inputs.shape[:-1], -1).to(inputs.device)


def train_networks(
    members: Sequence[Examples], settings: NetworkSettings, *, classify: bool, device: torch.device | str
) -> list[Network]:
    """Train a network per member, by cross-entropy against rows of probabilities or else by squared error."""

    def train(alike: list[Examples]) -> list[Network]:
        stack = NetworkStack(alike, settings, classify)
        quiet_fit(stack, range(stack.most_steps), device=device, max_epochs=1)
        return stack.networks()

    return in_groups([(member.inputs.shape[-1], member.targets.shape[-1]) for member in members], train, members)


class _Member:
    """A member's random stream, its place in its own epochs, and its record on the held-out rows."""

    def __init__(self, examples: Examples, start: int, settings: NetworkSettings) -> None:
        rows, self.draws = examples.inputs.shape[:2]
        self.settings, self.rng = settings, np.random.default_rng(examples.seed)
        firsts = start + self.draws * self.rng.permutation(rows)
        held_out, self.firsts = np.split(firsts, [math.ceil(settings.holdout * rows)])
        if not len(self.firsts):
            raise DataError("A network has too few rows to train on. Each treatment needs more rows.")
        self.visits = min(self.draws, settings.draws_per_epoch)
        held_out_draws = np.arange(min(self.draws, max(self.visits, _HELD_OUT_DRAWS)))
        self.held_out = torch.from_numpy((held_out[:, None] + held_out_draws).ravel())
        self.steps_per_epoch = math.ceil(len(self.firsts) * self.visits / settings.batch_size)
        self.batches = self._batches()
        self.best_loss, self.best_epoch = math.inf, 0

    def initial_parameters(self, widths: Sequence[int]) -> Iterator[Tensor]:
        """Draw the parameters as `nn.Linear` does."""
        for inputs, outputs in pairwise(widths):
            for rows in (inputs, 1):
                yield torch.from_numpy(self.rng.uniform(-1, 1, (rows, outputs)) / math.sqrt(inputs))

    def _batches(self) -> Iterator[np.ndarray]:
        """Yield the points of each minibatch. An epoch's last one is padded with −1."""
        for epoch in range(self.settings.max_epochs):
            draws = (epoch * self.visits + np.arange(self.visits)) % self.draws
            points = self.rng.permutation((self.firsts[:, None] + draws).ravel())
            padding = np.full(-len(points) % self.settings.batch_size, -1)
            yield from np.concatenate([points, padding]).reshape(self.steps_per_epoch, -1)


class NetworkStack(LightningModule):
    """Networks whose parameters are stacked along a first dimension. A step is one minibatch for each.

    The loss is the sum of the members' losses and Adam treats each number on its own, so no member affects another.
    Float64 keeps the rounding of a batched product, which depends on the stack's size, far below any printed digit.
    """

    inputs: Tensor
    targets: Tensor

    def __init__(self, examples: Sequence[Examples], settings: NetworkSettings, classify: bool) -> None:
        super().__init__()
        self.settings, self.classify = settings, classify
        inputs = [own.inputs.flatten(0, 1) for own in examples]
        targets = [own.targets.repeat_interleave(own.inputs.shape[1], dim=0) for own in examples]
        self.register_buffer("inputs", torch.cat(inputs).double())
        self.register_buffer("targets", torch.cat(targets).double())
        starts = np.cumsum([0, *map(len, inputs[:-1])])
        self.members = [_Member(own, start, settings) for own, start in zip(examples, starts, strict=True)]
        widths = (self.inputs.shape[1], *settings.hidden, self.targets.shape[1])
        layers = zip(*(member.initial_parameters(widths) for member in self.members), strict=True)
        self.stacked = nn.ParameterList(torch.stack(layer) for layer in layers)
        self.best: dict[int, Network] = {}
        self.active = list(range(len(self.members)))
        self.most_steps = settings.max_epochs * max(member.steps_per_epoch for member in self.members)

    def training_step(self, step: int) -> Tensor:
        points = np.stack([next(self.members[number].batches) for number in self.active])
        return self._losses(self.active, torch.from_numpy(points)).sum()

    @torch.no_grad()
    def on_train_batch_end(self, outputs: object, step: int, index: int) -> None:
        due = [number for number in self.active if (step + 1) % self.members[number].steps_per_epoch == 0]
        if not due:
            return
        # With no held-out rows, every epoch counts as a gain.
        losses = [-float(step)] * len(due)
        if self.settings.holdout:
            points = pad_sequence([self.members[number].held_out for number in due], True, -1)
            losses = self._losses(due, points).tolist()
        for number, loss in zip(due, losses, strict=True):
            member = self.members[number]
            epoch = (step + 1) // member.steps_per_epoch
            if loss < member.best_loss:
                member.best_loss, member.best_epoch = loss, epoch
                self.best[number] = Network([parameter[number].clone() for parameter in self.stacked])
            if epoch == self.settings.max_epochs or epoch - member.best_epoch >= self.settings.patience:
                self.active.remove(number)
        self.trainer.should_stop = not self.active

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=self.settings.learning_rate, fused=True)

    def networks(self) -> list[Network]:
        """Return each member as it was at its best epoch."""
        finite = [all(value.isfinite().all() for value in network.parameters) for network in self.best.values()]
        if sum(finite) < len(self.members):
            raise SolverError("A network's loss is not finite. Lower its learning rate, or rescale the outcome.")
        return [self.best[number] for number in range(len(self.members))]

    def _losses(self, numbers: list[int], points: Tensor) -> Tensor:
        """Return the mean loss of each of the members `numbers` on its row of `points`."""
        parameters = list(self.stacked)
        if len(numbers) < len(self.members):
            chosen = torch.tensor(numbers, device=self.device)
            parameters = [parameter.index_select(0, chosen) for parameter in parameters]
        points = points.to(self.device)
        real = points >= 0
        points = points.where(real, points[:, :1])
        outputs, targets = _forward(parameters, self.inputs[points]), self.targets[points]
        losses = -targets * outputs.log_softmax(-1) if self.classify else (outputs - targets).square()
        return (losses.sum(-1) * real).sum(-1) / real.sum(-1)


def _forward(parameters: Sequence[Tensor], values: Tensor) -> Tensor:
    for layer, (weights, biases) in enumerate(zip(parameters[::2], parameters[1::2], strict=True)):
        values = torch.baddbmm(biases, values.relu_() if layer else values, weights)
    return values
