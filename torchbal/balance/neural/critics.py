"""Norm-bounded classes of networks, and the search for the member that some weights balance worst."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchbal._internal.checks import check_counts, check_positive

# A unit can turn anywhere within this many standard deviations of the origin.
_REACH = 4.0
# Values per chunk, which keeps the temporaries in the processor's cache.
_CHUNK_VALUES = {"cpu": 2**17}
_ACCELERATOR_CHUNK_VALUES = 2**24
_FIRST_STEP, _LONGER, _SHORTER, _LONGEST_STEP = 0.5, 1.6, 0.3, 1e3


class Critic(ABC):
    """A bounded set of functions of Z. Members are handled many at once, as parameters with a row for each.

    Balancing them also balances every sum Σ v_k μ_k of members with Σ |v_k| ≤ 1.
    """

    tolerance: ClassVar[float] = 0.05
    """The default for the share of the objective that a fresh critic may still find."""

    @abstractmethod
    def sample(self, count: int, dimensions: int, generator: torch.Generator) -> Tensor:
        """Random parameters (count, size) on the CPU.

        Args:
            count: how many members.
            dimensions: of their inputs.
            generator: the only source of randomness.
        """

    @abstractmethod
    def project(self, parameters: Tensor, dimensions: int) -> Tensor:
        """The nearby parameters (count, size) that keep the norm bounds.

        Args:
            parameters: (count, size), a row per member.
            dimensions: of their inputs.
        """

    @abstractmethod
    def __call__(self, parameters: Tensor, points: Tensor) -> Tensor:
        """The values (count, N) of the members at the points (N, p)."""


@dataclass(frozen=True)
class LinearCritic(Critic):
    """The functions w'z with |w| ≤ 1, which are the unit ball of the linear kernel."""

    tolerance: ClassVar[float] = 1e-6

    def sample(self, count: int, dimensions: int, generator: torch.Generator) -> Tensor:
        return _directions((count, dimensions), generator)

    def project(self, parameters: Tensor, dimensions: int) -> Tensor:
        return _shrink(parameters, 1.0, order=2)

    def __call__(self, parameters: Tensor, points: Tensor) -> Tensor:
        return parameters @ points.T


@dataclass(frozen=True, kw_only=True)
class MLPCritic(Critic):
    """Tanh networks with `depth` hidden layers, whose output weights have an ℓ1 norm of at most 1.

    The last hidden layer may be of any width: the worst case puts all output weight on one of its units, so a member
    is one such unit. Every function in the class is bounded by 1 and has a gradient of at most slope^depth.

    Args:
        slope: The bound on a unit's incoming weights: in ℓ2 for the first layer, and in ℓ1 after it.
        depth: The number of hidden layers.
        width: Of the hidden layers before the last.
    """

    slope: float = 2.0
    depth: int = 1
    width: int = 4

    def __post_init__(self) -> None:
        check_positive(slope=self.slope)
        check_counts(1, depth=self.depth, width=self.width)

    def sample(self, count: int, dimensions: int, generator: torch.Generator) -> Tensor:
        layers: list[Tensor] = []
        for units, inputs in self._shapes(dimensions):
            sizes = 0.3 + torch.rand(count, units, 1, generator=generator, device="cpu")
            offsets = torch.randn(count, units, 1, generator=generator, device="cpu") * (0.3 if layers else 1.3)
            layer = torch.cat([_directions((count, units, inputs), generator), offsets], -1)
            layers.append((self.slope * sizes * layer).flatten(1))
        return self.project(torch.cat(layers, 1), dimensions)

    def project(self, parameters: Tensor, dimensions: int) -> Tensor:
        bound = _REACH * self.slope
        layers = [
            torch.cat([_shrink(weights, self.slope, order=1 if number else 2), biases.clamp(-bound, bound)], -1)
            for number, (weights, biases) in enumerate(self._layers(parameters, dimensions))
        ]
        return torch.cat([layer.flatten(1) for layer in layers], 1)

    def __call__(self, parameters: Tensor, points: Tensor) -> Tensor:
        (weights, biases), *later = self._layers(parameters, points.shape[-1])
        values = torch.addmm(biases.flatten(0, 1), weights.flatten(0, 1), points.T).tanh_()
        values = values.unflatten(0, weights.shape[:2])
        for weights, biases in later:
            values = torch.baddbmm(biases, weights, values).tanh_()
        return values.squeeze(1)

    def _shapes(self, dimensions: int) -> list[tuple[int, int]]:
        return [(units, inputs) for inputs, units in pairwise([dimensions, *[self.width] * (self.depth - 1), 1])]

    def _layers(self, parameters: Tensor, dimensions: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Each layer's weights (count, units, inputs) and biases (count, units, 1)."""
        shapes = self._shapes(dimensions)
        parts = parameters.split([units * (inputs + 1) for units, inputs in shapes], 1)
        for part, (units, inputs) in zip(parts, shapes, strict=True):
            layer = part.unflatten(1, (units, inputs + 1))
            yield layer[..., :-1], layer[..., -1:]


def _directions(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    return torch.nn.functional.normalize(torch.randn(shape, generator=generator, device="cpu"), dim=-1)


def _shrink(weights: Tensor, radius: float, order: int) -> Tensor:
    return weights / (torch.linalg.vector_norm(weights, order, -1, keepdim=True) / radius).clamp(min=1)


class Adversary(NamedTuple):
    """A class of critics facing the draws z (n, B, p) and their normalized weights (n, B)."""

    critic: Critic
    z: Tensor
    shares: Tensor

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        return self.critic.sample(count, self.z.shape[-1], generator).to(self.z)

    def means(self, parameters: Tensor) -> Tensor:
        """ν (count, n): each member's posterior mean for each row."""
        return torch.cat([self._means(parameters, rows) for rows in self._chunks(len(parameters))], 1)

    @torch.inference_mode(False)
    @torch.no_grad()
    def train(self, parameters: Tensor, excess: Tensor, steps: int) -> Tensor:
        """Raise each member's imbalance |Σ_i excess_i ν_i| by projected ascent, for `excess` (count, n).

        Each member has its own step length, and takes back a step that loses. Single precision is enough to find
        members, since the caller measures them again.
        """
        z, shares, best, excess = (part.float() for part in (self.z, self.shares, parameters, excess))
        single = Adversary(self.critic, z, shares)
        value, slope = single._imbalance(best, excess)
        length = torch.full_like(value, _FIRST_STEP)
        for _ in range(steps):
            direction = torch.nn.functional.normalize(slope, dim=1, eps=1e-30)
            trial = self.critic.project(best + length * direction, self.z.shape[-1])
            trial_value, trial_slope = single._imbalance(trial, excess)
            gained = trial_value > value
            best, slope = trial.where(gained, best), trial_slope.where(gained, slope)
            value = trial_value.where(gained, value)
            length = (length * torch.where(gained, _LONGER, _SHORTER)).clamp(max=_LONGEST_STEP)
        return self.critic.project(best.to(parameters), self.z.shape[-1])

    @torch.enable_grad()
    def _imbalance(self, parameters: Tensor, excess: Tensor) -> tuple[Tensor, Tensor]:
        """Its size (count, 1), and the gradient of that (count, size)."""
        parameters = parameters.detach().requires_grad_()
        total, slope = excess.new_zeros(len(excess), 1), torch.zeros_like(parameters)
        for rows in self._chunks(len(parameters)):
            means = self._means(parameters, rows)
            slope += torch.autograd.grad(means, parameters, excess[:, rows])[0]
            total += (means.detach() * excess[:, rows]).sum(1, keepdim=True)
        return total.abs(), slope * total.sign()

    def _means(self, parameters: Tensor, rows: slice) -> Tensor:
        shares = self.shares[rows]
        return (self.critic(parameters, self.z[rows].flatten(0, 1)).unflatten(1, shares.shape) * shares).sum(-1)

    def _chunks(self, count: int) -> Iterator[slice]:
        n, draws = self.shares.shape
        step = max(1, _CHUNK_VALUES.get(self.z.device.type, _ACCELERATOR_CHUNK_VALUES) // (count * draws))
        return (slice(start, start + step) for start in range(0, n, step))
