"""The error of an estimate, in a form that adds up with the errors of others from the same rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from torchbal.balance.sums import Additive


@dataclass(frozen=True, eq=False)
class VarianceTerms(Additive):
    """Two vectors that are linear in the policy, and whose inner product is one part of an estimate's variance."""

    left: Tensor
    right: Tensor

    @property
    def variance(self) -> float:
        return float(self.left @ self.right)


@dataclass(frozen=True, eq=False)
class Trace:
    """What ties an estimate to its fit, so that it can be paired with another."""

    fit: str
    """Equal for estimates from the same rows and latent model."""
    method: str
    """Equal for estimates whose errors can be paired."""
    unit: float
    parts: dict[str, VarianceTerms]
    """Of the variance, by their source, in the square of `unit`. Parts of different names are independent."""
    freedom: float = math.inf
    """The degrees of freedom of the variance."""

    @property
    def stderr(self) -> float:
        return self.unit * max(sum(part.variance for part in self.parts.values()), 0.0) ** 0.5

    @classmethod
    def combined(cls, terms: Sequence[tuple[float, "Trace"]]) -> "Trace":
        """Of the sum of some estimates, each times a factor."""
        first, unit = terms[0][1], max(abs(factor) * trace.unit for factor, trace in terms) or 1.0
        parts: dict[str, VarianceTerms] = {}
        for factor, trace in terms:
            for name, part in trace.parts.items():
                scaled = part * (factor * trace.unit / unit)
                parts[name] = parts[name] + scaled if name in parts else scaled
        return cls(first.fit, first.method, unit, parts, min(trace.freedom for _, trace in terms))
