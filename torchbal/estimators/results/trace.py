"""The error of an estimate, in a form that adds up with the errors of others from the same rows."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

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


class Cause(Enum):
    """The kinds of part that a variance has."""

    ROWS = auto()
    FIRST_STAGE = auto()
    """The fit of the latent model or the bridge."""
    PRIOR = auto()
    """What is left of that when it joins the rows' influence: the prior's share, or another log's."""
    ENSEMBLE = auto()
    """That of a model that is not identified."""
    IMPUTATION = auto()
    """That of the model of the missing covariates."""
    BOOTSTRAP = auto()
    IMBALANCE = auto()
    NETWORKS = auto()
    """The bias that the error of a neural class's features leaves."""
    EVENTS = auto()
    RIVALS = auto()
    DIRECT_EFFECTS = auto()
    MISFIT = auto()


class VariancePart(NamedTuple):
    """Parts of one kind and one owner are dependent, and all others are independent."""

    kind: Cause
    owner: Hashable
    """The fit or the outcome that it belongs to, or None if all estimates from the log share it."""
    terms: VarianceTerms

    @classmethod
    def of_square(cls, kind: Cause, owner: Hashable, vector: Tensor) -> "VariancePart":
        return cls(kind, owner, VarianceTerms(vector, vector))


@dataclass(frozen=True, eq=False)
class Trace:
    """What ties an estimate to its fit, so that it can be paired with another."""

    fit: str
    """Equal for estimates from the same rows and latent model."""
    method: str
    """Equal for estimates whose errors can be paired."""
    unit: float
    parts: tuple[VariancePart, ...]
    """The parts of the variance, in the square of `unit`."""
    freedom: float = math.inf
    """The degrees of freedom of the variance."""

    def variance(self, *kinds: Cause) -> float:
        """The sum of the parts of these kinds, or of all."""
        return sum(part.terms.variance for part in self.parts if not kinds or part.kind in kinds)

    @property
    def stderr(self) -> float:
        return self.unit * max(self.variance(), 0.0) ** 0.5

    def covariance(self, other: "Trace") -> float:
        theirs = {(part.kind, part.owner): part.terms for part in other.parts}
        pairs = ((own, theirs[kind, owner]) for kind, owner, own in self.parts if (kind, owner) in theirs)
        return self.unit * other.unit * sum(float(a.left @ b.right + b.left @ a.right) / 2 for a, b in pairs)

    def plus(self, *parts: VariancePart) -> "Trace":
        return replace(self, parts=(*self.parts, *parts))

    @classmethod
    def combined(cls, terms: Sequence[tuple[float, "Trace"]]) -> "Trace":
        """The trace of the sum of some estimates, each times a factor."""
        first, unit = terms[0][1], max(abs(factor) * trace.unit for factor, trace in terms) or 1.0
        sums: dict[tuple[Cause, Hashable], VarianceTerms] = {}
        for factor, trace in terms:
            for kind, owner, own in trace.parts:
                scaled = own * (factor * trace.unit / unit)
                sums[kind, owner] = sums[kind, owner] + scaled if (kind, owner) in sums else scaled
        parts = tuple(VariancePart(*key, own) for key, own in sums.items())
        return cls(first.fit, first.method, unit, parts, min(trace.freedom for _, trace in terms))
