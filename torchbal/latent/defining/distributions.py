"""Pyro distributions over a row's block of proxies, in which a missing (NaN) proxy contributes nothing.

They work on parameters before broadcasting, where torch's own would take a logarithm once per draw, row and column.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from pyro.distributions import Categorical, TorchDistribution
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchbal._internal.linalg import entries_at, weighted_outer
from torchbal._internal.stacking import product
from torchbal.latent.defining.nodes import LOG_ROOT_2PI

Derivatives = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From z (n, p) to a log-likelihood's gradient (n, p) and curvature (n, p, p) there."""


class _Block(TorchDistribution):
    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, shape: torch.Size) -> None:
        super().__init__(shape[:-1], shape[-1:], validate_args=False)


class SharedNormal(_Block):
    """Normal rows with means (n, p) and one lower-triangular root (p, p) of their covariance.

    torch's own takes half a second to import what broadcasts its arguments.
    """

    has_rsample = True

    def __init__(self, loc: Tensor, root: Tensor) -> None:
        super().__init__(loc.shape)
        self.loc, self.root = loc, root

    @property
    def mean(self) -> Tensor:
        return self.loc

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self.loc + self.loc.new_empty(self._extended_shape(sample_shape)).normal_() @ self.root.T

    def log_prob(self, value: Tensor) -> Tensor:
        whitened = product(value - self.loc, torch.linalg.inv_ex(self.root).inverse.T)
        return -0.5 * whitened.square().sum(-1) - (self.root.diagonal().log() + LOG_ROOT_2PI).sum()


class NormalBlock(_Block):
    """Normal columns with covariance diag(scale²) + directions · directions', where `directions` is (q, r)."""

    def __init__(self, loc: Tensor, scale: Tensor, directions: Tensor | None = None) -> None:
        super().__init__(loc.shape)
        self.loc, self.scale, self.directions = loc, scale, directions

    def log_prob(self, value: Tensor) -> Tensor:
        seen = (~value.isnan()).to(value.dtype)
        inverse = seen / self.scale
        residual = (value.nan_to_num() - self.loc) * inverse
        result = -0.5 * residual.square().sum(-1) - (seen * (self.scale.log() + LOG_ROOT_2PI)).sum(-1)
        if self.directions is None:
            return result
        # The Woodbury identity, on the columns that the row has.
        whitened = inverse[..., None] * self.directions
        identity = torch.eye(whitened.shape[-1], dtype=value.dtype, device=value.device)
        root = torch.linalg.cholesky(identity + whitened.mT @ whitened)
        shared = torch.linalg.solve_triangular(root, whitened.mT @ residual[..., None], upper=False)
        return result + 0.5 * shared.square().sum((-2, -1)) - root.diagonal(dim1=-2, dim2=-1).log().sum(-1)

    def derivatives(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """The first and the negative second derivative of `log_prob` in `loc`, for independent columns."""
        precision = ~value.isnan() / self.scale.square()
        return (value.nan_to_num() - self.loc) * precision, precision


class StudentBlock(_Block):
    """Student's t columns. If `joint`, a row's columns share the one hidden scale that makes their tails heavy."""

    def __init__(self, loc: Tensor, scale: Tensor, freedom: Tensor, joint: bool) -> None:
        super().__init__(loc.shape)
        self.loc, self.scale, self.freedom, self.joint = loc, scale, freedom, joint

    def _squares(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """The squared standardized residuals that share a scale, and how many they are."""
        seen = (~value.isnan()).to(value.dtype)
        squares = ((value.nan_to_num() - self.loc) * (seen / self.scale)).square()
        return (squares.sum(-1, keepdim=True), seen.sum(-1, keepdim=True)) if self.joint else (squares, seen)

    def log_normalizer(self, seen: Tensor) -> Tensor:
        """The part of `log_prob` that depends only on which columns are `seen`."""
        count, freedom = seen.sum(-1) if self.joint else seen.new_ones(()), self.freedom
        constant = ((freedom + count) / 2).lgamma() - (freedom / 2).lgamma() - count / 2 * (math.pi * freedom).log()
        return (constant if self.joint else constant * seen.sum(-1)) - (seen * self.scale.log()).sum(-1)

    def log_prob(self, value: Tensor) -> Tensor:
        (squares, count), freedom = self._squares(value), self.freedom
        constant = self.log_normalizer((~value.isnan()).to(value.dtype))
        return constant - ((freedom + count) / 2 * (squares / freedom).log1p()).sum(-1)

    def derivatives(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """The derivative of `log_prob` in `loc`, and the weights of reweighted least squares for its curvature."""
        squares, count = self._squares(value)
        precision = ~value.isnan() / self.scale.square() * (self.freedom + count) / (self.freedom + squares)
        return (value.nan_to_num() - self.loc) * precision, precision


class OrdinalBlock(_Block):
    """Cumulative-logit columns: P(x = k) = σ(loc − cuts[k]) − σ(loc − cuts[k + 1]), with `cuts` (q, L + 1)."""

    def __init__(self, loc: Tensor, cuts: Tensor) -> None:
        super().__init__(loc.shape)
        self.loc, self.cuts = loc, cuts

    def bounds(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """A missing value lies between the outermost cuts, which has probability 1."""
        columns, width = self.cuts.shape
        start = torch.arange(columns, device=value.device) * width
        places = (start + each.long() for each in (value.nan_to_num(0), (value + 1).nan_to_num(width - 1)))
        low, high = (entries_at(self.cuts.flatten(), own) for own in places)
        return low, high

    def log_prob(self, value: Tensor) -> Tensor:
        low, high = self.bounds(value)
        width = torch.log(-torch.expm1(low - high)).sum(-1)
        return (logsigmoid(self.loc - low) + logsigmoid(high - self.loc)).sum(-1) + width

    def derivatives(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """The first and the negative second derivative of `log_prob` in `loc`."""
        low, high = ((self.loc - bound).sigmoid() for bound in self.bounds(value))
        return 1 - low - high, low * (1 - low) + high * (1 - high)


class BinaryBlock(_Block):
    """Bernoulli columns with logits `loc`."""

    def __init__(self, loc: Tensor) -> None:
        super().__init__(loc.shape)
        self.loc = loc

    def log_prob(self, value: Tensor) -> Tensor:
        sign = (2 * value - 1).nan_to_num()
        return logsigmoid(sign * self.loc).sum(-1) + math.log(2) * (1 - sign.abs()).sum(-1)

    def derivatives(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """The first and the negative second derivative of `log_prob` in `loc`."""
        probability = self.loc.sigmoid() * (~value.isnan()).to(value.dtype)
        return value.nan_to_num() - probability, torch.addcmul(probability, probability, probability, value=-1)


class CategoricalBlock(_Block):
    """Softmax columns whose logits lie side by side in `loc`, `sizes[j]` of them for column j."""

    def __init__(self, loc: Tensor, sizes: list[int]) -> None:
        super().__init__(torch.Size((*loc.shape[:-1], len(sizes))))
        self.loc, self.sizes = loc, sizes

    def chosen(self, value: Tensor) -> Tensor:
        """Indicators of the observed levels, side by side."""
        levels = [torch.arange(size, device=value.device) for size in self.sizes]
        return torch.cat([value[..., j, None] == level for j, level in enumerate(levels)], -1).to(value.dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        logits = torch.cat([part.log_softmax(-1) for part in self.loc.split(self.sizes, -1)], -1)
        return (logits * self.chosen(value)).sum(-1)


class ArmChoice(Categorical):
    """Each row's arm, from logits (..., n, m). It is quickest if the rows are adjacent in memory, and not the arms."""

    def log_prob(self, value: Tensor) -> Tensor:
        chosen = value[..., None, :] == torch.arange(self.logits.shape[-1], device=value.device)[:, None]
        return self.logits.mT.where(chosen, 0).sum(-2)


def softmax_derivatives(offsets: Tensor, slopes: Tensor, chosen: Tensor) -> Derivatives:
    """Of the log-probability of `chosen` (L, J, n) in J softmaxes of offsets (L, J, n or 1) + slopes (L, J, p) · z."""
    flat, seen, by_column = slopes.flatten(0, 1), chosen.sum(0), slopes.permute(1, 2, 0).contiguous()
    pull = chosen.flatten(0, 1).T @ flat

    def at(z: Tensor) -> tuple[Tensor, Tensor]:
        chances = torch.addmm(offsets.flatten(0, 1), flat, z.T).view_as(chosen).softmax(0) * seen
        means = (by_column @ chances.transpose(0, 1)).flatten(0, 1).T.contiguous().unflatten(1, by_column.shape[:2])
        weights = chances.flatten(0, 1).T
        # A batch of tiny matrix products is slow.
        squares = means.mT * means if means.shape[1] == 1 else means.mT @ means
        return pull - weights @ flat, weighted_outer(weights, flat) - squares

    return at
