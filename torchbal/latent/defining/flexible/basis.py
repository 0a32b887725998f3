"""The points over which up to three traits are summed, and the smooth functions of which every curve is made."""

import math
from functools import cache
from itertools import combinations, product
from typing import NamedTuple

import torch
from torch import Tensor, nn

MOST_TRAITS = 3
# By the number of traits: how far the points reach, the side of the lattice's cubes, and the highest frequency.
_RADII, _SIDES, _FREQUENCIES = (4.0, 3.8, 3.6), (0.4, 0.56, 0.72), (10, 9, 8)
_MOST_JOINT_FREQUENCY, _COARSE_FREQUENCY = 5.5, 3
_POINTS_AT_ONCE = 2048


class Column(NamedTuple):
    """What is known about one function of the basis."""

    traits: tuple[int, ...]
    """Those that it depends on."""
    degree: int
    """1 or 2 for a polynomial, and 0 for a wave."""
    frequency: float

    @property
    def size(self) -> float:
        """Its coefficient's prior standard deviation, relative to the others of its group. Fast waves get little."""
        return (1 / (1 + (self.frequency / 2) ** 2), 1.0, 0.3)[self.degree]

    @property
    def is_coarse(self) -> bool:
        return self.frequency <= _COARSE_FREQUENCY

    @property
    def part(self) -> tuple[bool, tuple[int, ...]]:
        """Equal for the columns that share a penalty: a trait's line, its bends, or the interactions of some traits."""
        return self.degree == 1, self.traits


def lattice(dimensions: int) -> tuple[Tensor, Tensor]:
    """Points (S, p) in a ball, and their log masses (S,) under a standard normal.

    They are the corners and the centres of cubes, which in three dimensions integrate a smooth function as well as
    a plain grid with 40% more points.
    """
    radius, side = _RADII[dimensions - 1], _SIDES[dimensions - 1]
    steps = torch.arange(-(reach := int(2 * radius / side + 1e-9)), reach + 1)
    whole = torch.cartesian_prod(*[steps] * dimensions).view(-1, dimensions)
    points = whole[(whole % 2 == whole[:, :1] % 2).all(1)].double() * side / 2
    points = points[points.norm(dim=1) <= radius + 1e-9]
    return points, (-0.5 * points.square().sum(1)).log_softmax(0)


class SmoothBasis(nn.Module):
    """Lines, products of two traits, and products of cosines, each with mean 0 under independent normal traits.

    A wave in one trait has no linear part, so a curve whose waves are penalized away is a straight line. Beyond the
    lattice every function keeps its value at the edge.
    """

    points: Tensor
    log_masses: Tensor
    frequencies: Tensor
    orders: Tensor
    pairs: Tensor

    def __init__(self, dimensions: int) -> None:
        super().__init__()
        self.radius, highest = _RADII[dimensions - 1], _FREQUENCIES[dimensions - 1]
        pairs = [*((k, k) for k in range(dimensions)), *combinations(range(dimensions), 2)]
        orders = [
            order
            for order in product(range(highest + 1), repeat=dimensions)
            if any(order) and (max(order) == sum(order) or math.hypot(*order) <= _MOST_JOINT_FREQUENCY)
        ]
        self.columns = [
            *(Column((k,), 1, 0.0) for k in range(dimensions)),
            *(Column(tuple(sorted({*pair})), 2, 0.0) for pair in pairs),
            *(Column(tuple(k for k, each in enumerate(order) if each), 0, math.hypot(*order)) for order in orders),
        ]
        buffers = dict(zip(("points", "log_masses"), lattice(dimensions), strict=True))
        buffers["frequencies"] = torch.arange(highest + 1, dtype=torch.float64) * math.pi / (2 * self.radius)
        for name, values in (buffers | {"orders": torch.tensor(orders), "pairs": torch.tensor(pairs)}).items():
            self.register_buffer(name, values, persistent=False)

    def forward(self, z: Tensor) -> Tensor:
        """(..., M) for traits (..., p)."""
        z = z / (z.norm(dim=-1, keepdim=True) / self.radius).clamp(min=1)
        first, second = self.pairs.T
        products = z[..., first] * z[..., second] - (first == second).to(z.dtype)
        phases, damping = self.frequencies * self.radius, (-0.5 * self.frequencies.square()).exp()
        waves = (z[..., None] * self.frequencies + phases).cos() - phases.cos() * damping * (self.frequencies > 0)
        joint = waves[..., 0, self.orders[:, 0]]
        for trait in range(1, z.shape[-1]):
            joint = joint * waves[..., trait, self.orders[:, trait]]
        alone = (self.orders > 0).sum(1, keepdim=True) == 1
        slopes = -(phases.sin() * self.frequencies * damping)[self.orders] * alone
        return torch.cat([z, products, joint - z @ slopes.T], -1)

    def combined(self, z: Tensor, slopes: Tensor) -> Tensor:
        """The functions at z (..., p) times slopes (M, k). Draws from a lattice repeat, so each is taken only once."""
        flat = z.flatten(0, -2)
        keys, places = (flat @ flat.new_tensor([1, math.e, math.pi][: z.shape[-1]])).unique(return_inverse=True)
        distinct = flat.new_empty(len(keys), flat.shape[1]).index_copy_(0, places, flat)
        return torch.cat([self(part) @ slopes for part in distinct.split(_POINTS_AT_ONCE)])[places.view(z.shape[:-1])]


@cache
@torch.inference_mode(False)
def smooth_basis(dimensions: int, device: torch.device) -> SmoothBasis:
    """For use outside a model."""
    with torch.device("cpu"):
        return SmoothBasis(dimensions).to(device)
