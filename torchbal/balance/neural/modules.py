"""Critics that are plain modules."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

from torchbal._internal.checks import check_counts, check_positive
from torchbal._internal.seeding import seeded
from torchbal._internal.threads import exclusive
from torchbal.balance.neural.critics import Critic
from torchbal.errors import DataError

CriticModule = nn.Module | Callable[[int], nn.Module]
"""A module from points (N, p) to values (N,) or (N, 1), or what makes one from p."""


class LipschitzCritic(nn.Module):
    """A network f with f(0) = 0 and |f(z) − f(z′)| ≤ slope · |z − z′|, whatever its parameters are.

    Each unit's weights are scaled to a norm of at most 1, and the activation sorts pairs of units (Anil, Lucas and
    Grosse, 2019). Wide and deep enough, such networks come close to any function with that slope, so their imbalance
    approaches the Wasserstein distance.

    Args:
        inputs: The dimensions of Z.
        width: The pairs of units in each hidden layer.
        depth: The number of hidden layers.
        slope: The Lipschitz constant.

    Example:
        >>> from torchbal.balance import NeuralBalanceLayer
        >>> z, treatment, policy = torch.randn(60, 8, 2), torch.arange(60) % 2, torch.full((60, 2), 0.5)
        >>> NeuralBalanceLayer(LipschitzCritic(2), constraint="arm_sums")(z, treatment, policy).shape
        torch.Size([60])
    """

    def __init__(self, inputs: int, width: int = 2, depth: int = 1, slope: float = 1.0) -> None:
        super().__init__()
        check_counts(1, inputs=inputs, width=width, depth=depth)
        check_positive(slope=slope)
        self.hidden = nn.ModuleList(nn.Linear(2 * width if layer else inputs, 2 * width) for layer in range(depth))
        self.last, self.slope = nn.Linear(2 * width, 1, bias=False), slope

    def forward(self, z: Tensor) -> Tensor:
        """(N,), for points (N, p)."""
        values = torch.cat([torch.zeros_like(z[:1]), z]).T
        layer: Any
        for number, layer in enumerate(self.hidden):
            first, second = (_bounded(layer.weight, 1 if number else 2) @ values + layer.bias[:, None]).chunk(2)
            values = torch.cat([first.maximum(second), first.minimum(second)])
        values = (_bounded(self.last.weight, 1) @ values)[0]
        return self.slope * (values[1:] - values[0])


def _bounded(weights: Tensor, order: int) -> Tensor:
    return weights / torch.linalg.vector_norm(weights, order, -1, keepdim=True).clamp(min=1)


def as_critic(given: Any) -> Critic:
    if isinstance(given, Critic):
        return given
    if not callable(given) or (isinstance(given, type) and issubclass(given, Critic)):
        raise DataError(f"critic must be a Critic such as MLPCritic(), or a torch.nn.Module, not {given!r}.")
    return _ModuleCritic(given)


@dataclass(frozen=True, eq=False)
class _ModuleCritic(Critic):
    """The functions that a module computes for all values of its parameters, so the module itself must bound them."""

    make: CriticModule
    _templates: dict[int, nn.Module] = field(default_factory=dict, repr=False)

    def _new(self, dimensions: int) -> nn.Module:
        if isinstance(self.make, nn.Module):
            for part in (module := deepcopy(self.make).cpu()).modules():
                getattr(part, "reset_parameters", lambda: None)()
        elif not isinstance(module := self.make(dimensions), nn.Module):
            raise DataError(f"The critic must be a torch.nn.Module, or make one, but it gave {module!r}.")
        if not list(module.parameters()):
            raise DataError("The critic has no parameters, so there is nothing to train against the weights.")
        return module.eval()

    def sample(self, count: int, dimensions: int, generator: torch.Generator) -> Tensor:
        with seeded(int(torch.randint(2**62, (), generator=generator, device="cpu"))), torch.device("cpu"):
            members = [self._new(dimensions) for _ in range(count)]
            points = torch.stack([nn.utils.parameters_to_vector(each.parameters()).detach() for each in members])
            self._templates.setdefault(dimensions, members[0])
            # Parameters that nothing starts at random would give every member the same start.
            return points + (points == points[0]).all(0) * torch.randn_like(points)

    def project(self, parameters: Tensor, dimensions: int) -> Tensor:
        return parameters

    def __call__(self, parameters: Tensor, points: Tensor) -> Tensor:
        module = self._templates[points.shape[-1]]
        named = dict(module.named_parameters())
        parts = parameters.split([each.numel() for each in named.values()], 1)
        state = {name: part.reshape(-1, *each.shape) for (name, each), part in zip(named.items(), parts, strict=True)}
        buffers = {
            name: each.to(points if each.is_floating_point() else points.device)
            for name, each in module.named_buffers()
        }
        wanted = f"The critic must map points (N, {points.shape[-1]}) to one value each"
        try:
            with exclusive():
                values = vmap(lambda own: functional_call(module, own | buffers, (points,)))(state)
        except RuntimeError as error:
            raise DataError(f"{wanted}, under torch.vmap, but it failed: {error}") from error
        if values.shape[1:] not in ((len(points),), (len(points), 1)):
            raise DataError(f"{wanted}, but its result has the shape {tuple(values.shape[1:])}.")
        return values.flatten(1)
