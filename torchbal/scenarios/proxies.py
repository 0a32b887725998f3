"""How a simulator's proxies measure the latent confounders."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchbal._internal.checks import check_counts
from torchbal.data.schema import Kind
from torchbal.errors import DataError
from torchbal.scenarios.checks import as_parameter
from torchbal.scenarios.links import Link, find_link, linear


class Proxies:
    """A block of k proxies of one type, independent of each other given Z.

    With the index link(loadings · Z + offsets), a continuous proxy is the index plus Gaussian noise. A discrete
    one follows an ordered logit whose levels 0, 1, ... are equally likely at index 0.

    Args:
        loadings: (k, p), a row per proxy.
        offsets: (k,) or one number.
        noise: The standard deviation of a continuous proxy given Z.
        levels: None for continuous proxies, 2 for binary ones, more for ordinal ones.
        link: A name such as "tanh", or a function of a tensor.
        missing: The probability that a value is missing, completely at random.
    """

    def __init__(
        self,
        loadings: Any,
        *,
        offsets: Any = 0.0,
        noise: float = 1.0,
        levels: int | None = None,
        link: str | Link = "linear",
        missing: float = 0.0,
    ) -> None:
        if levels is not None:
            check_counts(2, levels=levels)
        if not 0 < noise < float("inf"):
            raise DataError(f"The proxies' `noise` is {noise}. Give a positive standard deviation.")
        if not 0 <= missing < 1:
            raise DataError(f"`missing` is {missing}. Give a probability below 1.")
        self.loadings = as_parameter("loadings", loadings, None, None)
        self.offsets = as_parameter("offsets", offsets, len(self.loadings))
        self.noise, self.levels, self.link, self.missing = noise, levels, find_link(link), missing

    @classmethod
    def per_dimension(cls, dimensions: int, count: int, loading: float = 1.0, **options: Any) -> Self:
        """Proxies for each latent dimension in turn, each of which measures that dimension alone.

        Args:
            dimensions: p.
            count: How many each gets.
            loading: Their loading on it.
            options: Further arguments of `Proxies`.
        """
        check_counts(1, dimensions=dimensions, count=count)
        return cls(loading * torch.eye(dimensions, dtype=torch.float64).repeat_interleave(count, 0).numpy(), **options)

    def __len__(self) -> int:
        return len(self.loadings)

    @property
    def kind(self) -> Kind:
        return "continuous" if self.levels is None else "binary" if self.levels == 2 else "ordinal"

    @property
    def is_linear(self) -> bool:
        return self.link is linear

    @property
    def variates(self) -> int:
        """How many uniform numbers a row of the block consumes."""
        return len(self) * (2 if self.missing else 1)

    def generate(self, z: Tensor, uniforms: Tensor) -> Tensor:
        """Turn `z` (n, p) and `uniforms` (n, variates) into proxies (n, k), with NaN where missing."""
        return self._generate(z, uniforms, torch.special.ndtri)

    def _generate(self, z: Tensor, uniforms: Tensor, normal_quantile: Callable[[Tensor], Tensor]) -> Tensor:
        index, chance = self._index(z), uniforms[:, : len(self)]
        if self.levels is None:
            values = normal_quantile(chance).mul_(self.noise) + index
        else:
            values = torch.bucketize(index + chance.logit(), self._cuts(self.levels, z.device)[1:-1]).to(z.dtype)
        return values.masked_fill(uniforms[:, len(self) :] < self.missing, torch.nan) if self.missing else values

    def log_likelihood(self, z: Tensor, values: Tensor) -> Tensor:
        """Return log p(values | z) up to a constant; `z` (..., p) and `values` (..., k) broadcast."""
        index, known = self._index(z), values.nan_to_num()
        if self.levels is None:
            terms = -0.5 * ((known - index) / self.noise) ** 2
        else:
            # σ(b) − σ(a) = σ(b) σ(−a) (1 − exp(a − b)), and the last factor is free of z.
            cuts, level = self._cuts(self.levels, z.device), known.long()
            terms = logsigmoid(cuts[level + 1] - index) + logsigmoid(index - cuts[level])
        return (terms * ~values.isnan()).sum(-1)

    def _index(self, z: Tensor) -> Tensor:
        return self.link(z @ self.loadings.T + self.offsets)

    @staticmethod
    def _cuts(levels: int, device: torch.device) -> Tensor:
        return torch.linspace(0, 1, levels + 1, dtype=torch.float64, device=device).logit()
