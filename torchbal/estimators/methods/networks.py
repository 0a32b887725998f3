"""The baselines' networks: their loss, their predictions, and the training of many as one stack.

`IPS`, `DirX` and `DirZ` train the stack. The modules of `torchbal.lightning` train one network, which may be the
user's, with the same loss, and predict in the same way.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from torchbal._internal.checks import check_counts
from torchbal._internal.grouping import in_groups
from torchbal._internal.stack import Stack, StoppingRule
from torchbal._internal.training import quiet_fit
from torchbal._internal.transfers import on_device
from torchbal.errors import DataError, SolverError
from torchbal.estimators.learning.learned_policy import logits
from torchbal.latent import Draws

_HELD_OUT_DRAWS = 8
_CHUNK_POINTS = 2048
_THIN = 4
# A step of Lightning's costs as much as those of dozens of networks, so each takes many minibatches.
_MINIBATCHES_PER_STEP = 32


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


def row_losses(outputs: Tensor, targets: Tensor, *, classify: bool) -> Tensor:
    """(...): the cross-entropy of logits (..., k) against probabilities (..., k), or else the squared error."""
    if classify:
        return -(targets * outputs.log_softmax(-1).where(targets > 0, 0.0)).sum(-1)
    return (outputs - targets).square().sum(-1)


def _loss_slopes(outputs: Tensor, targets: Tensor, *, classify: bool) -> Tensor:
    """(..., k): the gradient of `row_losses` in the outputs."""
    return outputs.softmax(-1) * targets.sum(-1, keepdim=True) - targets if classify else 2 * (outputs - targets)


def outputs_at(network: nn.Module, inputs: Tensor) -> Tensor:
    """(n, D, k) in float64: a network from (n, d) to (n, k), called at each of the D draws of inputs (n, D, d)."""
    return logits(network, inputs.flatten(0, 1)).unflatten(0, inputs.shape[:2]).to(inputs.device, torch.float64)


@torch.no_grad()
def mean_outputs(networks: Sequence[nn.Module], inputs: Draws) -> Tensor:
    """(n, k): trained networks' outputs side by side, averaged over each row's draws."""
    outputs = torch.cat([outputs_at(network, inputs.z) for network in networks], dim=-1)
    if inputs.log_weights is None:
        return outputs.mean(1)
    return (outputs * inputs.log_weights.softmax(1)[..., None]).sum(1)


class Examples(NamedTuple):
    """One network's training set: inputs (n, D, d) with D draws per row, targets (n, k), and its seed."""

    inputs: Tensor
    targets: Tensor
    seed: int
    clusters: Tensor | None = None
    """(n,) codes of dependent rows, which are held out together."""


class Network(nn.Module):
    """A ReLU network from (..., d) to (..., k), whose starting values `rng` draws as `nn.Linear` would.

    Float64 keeps the rounding of a batched product, which depends on the stack's size, far below any printed digit.
    """

    def __init__(self, widths: Sequence[int], rng: np.random.Generator) -> None:
        super().__init__()
        for layer, (inputs, outputs) in enumerate(pairwise(widths)):
            for name, rows in (("weights", inputs), ("biases", 1)):
                start = torch.from_numpy(rng.uniform(-1, 1, (rows, outputs)) / math.sqrt(inputs))
                self.register_parameter(f"{name}_{layer}", nn.Parameter(start))

    def forward(self, inputs: Tensor) -> Tensor:
        parameters = [parameter[None] for parameter in self.parameters()]
        chunks = inputs.flatten(0, -2).split(_CHUNK_POINTS)
        outputs = torch.cat([_activations(parameters, chunk[None])[-1][0] for chunk in chunks])
        return outputs.unflatten(0, inputs.shape[:-1])


def _product(left: Tensor, right: Tensor) -> Tensor:
    """A batched matrix product. A CPU's own takes up to seven times as long if the right factor is thin."""
    if right.shape[1] == 1:
        return left * right
    if right.shape[2] <= _THIN < left.shape[1]:
        return torch.bmm(right.mT, left.mT).mT
    return torch.bmm(left, right)


def _activations(parameters: Sequence[Tensor], inputs: Tensor) -> list[Tensor]:
    """The inputs (members, n, d) of stacked networks, the values of each hidden layer, and the outputs."""
    values = [inputs]
    for layer, (weights, biases) in enumerate(zip(parameters[::2], parameters[1::2], strict=True)):
        left = values[-1].relu_() if layer else inputs
        values.append(biases.addcmul(left, weights) if left.shape[2] == 1 else _product(left, weights).add_(biases))
    return values


def _gradients(parameters: Sequence[Tensor], values: Sequence[Tensor], slopes: Tensor) -> list[Tensor]:
    """Carry a loss's `slopes` in the outputs back to the parameters. Autograd's products would be the slow ones."""
    gradients: list[Tensor] = []
    for layer in reversed(range(len(parameters) // 2)):
        gradients = [_product(values[layer].mT, slopes), slopes.sum(1, keepdim=True), *gradients]
        if layer:
            slopes = _product(slopes, parameters[2 * layer].mT)
            slopes = torch.ops.aten.threshold_backward(slopes, values[layer], 0)
    return gradients


def train_networks(
    members: Sequence[Examples], settings: NetworkSettings, *, classify: bool, device: torch.device | str
) -> list[nn.Module]:
    """Train a network on each set of examples, and return each as it was at its best epoch."""

    def train(alike: list[Examples]) -> Sequence[nn.Module]:
        stack = NetworkStack(alike, settings, classify)
        most_steps = settings.max_epochs * max(sampler.steps_per_epoch for sampler in stack.samplers)
        quiet_fit(stack, range(0, most_steps, _MINIBATCHES_PER_STEP), device=device, max_epochs=1)
        stack.keep_best()
        scored = all(math.isfinite(record.best) for record in stack.records)
        if not (scored and torch.stack([values.isfinite().all() for values in stack.best.values()]).all()):
            raise SolverError("A network's loss is not finite. Lower its learning rate, or rescale the outcome.")
        return [network.requires_grad_(False).to(device, non_blocking=True) for network in stack.members]

    return in_groups([(member.inputs.shape[-1], member.targets.shape[-1]) for member in members], train, members)


class _Sampler:
    """One network's random stream, held-out points and minibatches.

    A point is one draw of one row. The stack numbers all its members' points in turn, and this one's begin at `start`.
    """

    def __init__(self, examples: Examples, start: int, settings: NetworkSettings) -> None:
        rows, self.draws = examples.inputs.shape[:2]
        self.settings, self.rng = settings, np.random.default_rng(examples.seed)
        order = self.rng.permutation(rows)
        if examples.clusters is not None:
            order = order[pd.factorize(examples.clusters.numpy()[order])[0].argsort(kind="stable")]
        first_points = start + self.draws * order
        held_out, self.first_points = np.split(first_points, [math.ceil(settings.holdout * rows)])
        if not len(self.first_points):
            raise DataError("A network has too few rows to train on. Each treatment needs more rows.")
        self.visits = min(self.draws, settings.draws_per_epoch)
        held_out_draws = np.arange(min(self.draws, max(self.visits, _HELD_OUT_DRAWS)))
        self.held_out = torch.from_numpy((held_out[:, None] + held_out_draws).ravel())
        self.steps_per_epoch = math.ceil(len(self.first_points) * self.visits / settings.batch_size)
        self.batches = self._batches()

    def _batches(self) -> Iterator[np.ndarray]:
        """Yield the points of each minibatch. An epoch's last one is padded with −1."""
        for epoch in range(self.settings.max_epochs):
            draws = (epoch * self.visits + np.arange(self.visits)) % self.draws
            points = self.rng.permutation((self.first_points[:, None] + draws).ravel())
            padding = np.full(-len(points) % self.settings.batch_size, -1)
            yield from np.concatenate([points, padding]).reshape(self.steps_per_epoch, -1)


class NetworkStack(Stack):
    """A network for each set of examples. All take a minibatch at once, so their epochs end at different times."""

    inputs: Tensor
    targets: Tensor

    def __init__(self, members: Sequence[Examples], settings: NetworkSettings, classify: bool) -> None:
        inputs = [examples.inputs.flatten(0, 1) for examples in members]
        targets = [examples.targets.repeat_interleave(examples.inputs.shape[1], dim=0) for examples in members]
        starts = np.cumsum([0, *map(len, inputs[:-1])])
        samplers = [_Sampler(examples, start, settings) for examples, start in zip(members, starts, strict=True)]
        widths = (inputs[0].shape[1], *settings.hidden, targets[0].shape[1])
        rule = StoppingRule(settings.patience, max_epochs=settings.max_epochs)
        super().__init__([Network(widths, sampler.rng) for sampler in samplers], rule)
        self.settings, self.classify, self.samplers = settings, classify, samplers
        self.automatic_optimization = False
        self.register_buffer("inputs", torch.cat(inputs).double())
        self.register_buffer("targets", torch.cat(targets).double())

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.trained().values(), lr=self.settings.learning_rate, fused=True)

    @torch.no_grad()
    def training_step(self, first: int) -> None:
        (optimizer,), parameters = self.trainer.optimizers, list(self.trained().values())
        for step in range(first, first + _MINIBATCHES_PER_STEP):
            if not self.active:
                return
            self._set_gradients(parameters)
            optimizer.step()
            if due := [number for number in self.active if (step + 1) % self.samplers[number].steps_per_epoch == 0]:
                # With no held-out rows, every epoch counts as a gain.
                losses = self._held_out_losses(due) if self.settings.holdout else [-float(step)] * len(due)
                self.end_epoch(due, scores=[-loss for loss in losses], figures=[[loss] for loss in losses])

    def _set_gradients(self, parameters: list[Tensor]) -> None:
        """Those of each active member's next minibatch. A member that has stopped drifts on, and is never read."""
        points = np.array([next(self.samplers[number].batches) for number in self.active])
        inputs, targets, shares = self._minibatches(torch.from_numpy(points))
        is_whole = len(self.active) == len(self.members)
        state = list(self.state_of(self.active).values())
        values = _activations(state, inputs)
        slopes = shares[..., None] * _loss_slopes(values[-1], targets, classify=self.classify)
        for parameter, gradient in zip(parameters, _gradients(state, values, slopes), strict=True):
            if is_whole:
                parameter.grad = gradient.contiguous().view_as(parameter)
            else:
                cast(Tensor, parameter.grad).index_copy_(0, self.active_index, gradient)

    def _held_out_losses(self, numbers: list[int]) -> list[float]:
        points = pad_sequence([self.samplers[number].held_out for number in numbers], True, -1)
        inputs, targets, shares = self._minibatches(points)
        outputs = _activations(list(self.state_of(numbers).values()), inputs)[-1]
        return (shares * row_losses(outputs, targets, classify=self.classify)).sum(-1).tolist()

    def _minibatches(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The inputs and targets of a row of `points` per member, and their shares of its loss. −1 is padding."""
        points = on_device(points, self.device)
        real = points >= 0
        chosen = points.where(real, points[:, :1]).flatten()
        inputs, targets = (
            each.index_select(0, chosen).unflatten(0, real.shape) for each in (self.inputs, self.targets)
        )
        return inputs, targets, real / real.sum(-1, keepdim=True, dtype=torch.float64)
