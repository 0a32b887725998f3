"""Weight spaces: the sets that the balancing weights are chosen from."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchbal._internal.status import refuse
from torchbal.balance.parameters import as_setting, describe, hold
from torchbal.balance.solvers.constraints import Bounds, Constraint, LinearConstraint
from torchbal.errors import DataError


class WeightSpace(nn.Module, ABC):
    """A set of weights that is given by linear constraints."""

    @abstractmethod
    def forward(self, treatment: Tensor, policy: Tensor) -> list[Constraint]:
        """The constraints for treatments (..., n) and a float64 policy (..., n, m)."""


class Simplex(WeightSpace):
    """W ≥ 0 with mean 1."""

    def forward(self, treatment: Tensor, policy: Tensor) -> list[Constraint]:
        n = treatment.shape[-1]
        nonnegative = Bounds(policy.new_zeros(()), policy.new_full((), torch.inf))
        return [nonnegative, LinearConstraint(policy.new_ones(1, n), policy.new_full((1,), n))]


class ArmSums(WeightSpace):
    """The weights of each arm t sum to Σ_i π_t(X_i), which balances a constant per arm exactly.

    Args:
        skip_absent: For minibatches. An arm that the policy uses and no row has is left out, where otherwise it is an
            error. Its part of the target then counts as bias, and the weights add up to less than n.
    """

    def __init__(self, skip_absent: bool = False) -> None:
        super().__init__()
        self.skip_absent = skip_absent

    def forward(self, treatment: Tensor, policy: Tensor) -> list[Constraint]:
        arms, totals = arm_indicators(treatment, policy), policy.sum(-2)
        unsupported = (arms.sum(-1) == 0) & (totals != 0)
        if self.skip_absent:
            totals = totals.masked_fill(unsupported, 0)
        else:
            refuse(
                unsupported,
                "The policy uses treatment {1}, which no row received, so that arm's weights cannot sum to the "
                "policy's total. Give it probability 0, or for minibatches use ArmSums(skip_absent=True).",
                torch.arange(totals.shape[-1], device=totals.device).expand_as(unsupported),
            )
        return [LinearConstraint(arms, totals)]


class Box(WeightSpace):
    """lower ≤ W ≤ upper.

    Args:
        lower, upper: each a number, a tensor (..., n), or None for no bound.
    """

    lower: Tensor
    upper: Tensor

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        super().__init__()
        hold(self, "lower", as_setting(-torch.inf if lower is None else lower, "lower"))
        hold(self, "upper", as_setting(torch.inf if upper is None else upper, "upper"))

    def forward(self, treatment: Tensor, policy: Tensor) -> list[Constraint]:
        return [Bounds(self.lower, self.upper)]

    def extra_repr(self) -> str:
        return f"lower={describe(self.lower)}, upper={describe(self.upper)}"


class _LinearSpace(WeightSpace):
    matrix: Tensor
    rhs: Tensor
    _inequality: ClassVar[bool]

    def __init__(self, matrix: Any, rhs: Any) -> None:
        super().__init__()
        hold(self, "matrix", as_setting(matrix, "matrix"))
        hold(self, "rhs", as_setting(rhs, "rhs"))

    def forward(self, treatment: Tensor, policy: Tensor) -> list[Constraint]:
        return [LinearConstraint(self.matrix, self.rhs, self._inequality)]

    def extra_repr(self) -> str:
        return f"matrix={describe(self.matrix)}, rhs={describe(self.rhs)}"


class LinearEquality(_LinearSpace):
    """matrix·W = rhs.

    Args:
        matrix: (..., e, n), for e constraints on n rows.
        rhs: (..., e).
    """

    _inequality = False


class LinearInequality(_LinearSpace):
    """matrix·W ≤ rhs.

    Args:
        matrix: (..., e, n), for e constraints on n rows.
        rhs: (..., e).
    """

    _inequality = True


_NAMED: dict[str, type[Simplex | ArmSums]] = {"simplex": Simplex, "arm_sums": ArmSums}

SpaceLike = str | WeightSpace | Sequence[str | WeightSpace] | None


class Intersection(WeightSpace):
    """The weights that lie in each of the given spaces: None, a name, a space, or a list of names and spaces."""

    def __init__(self, spaces: SpaceLike) -> None:
        super().__init__()
        if isinstance(spaces, str) or not isinstance(spaces, Sequence):
            spaces = [] if spaces is None else [spaces]
        self.spaces = nn.ModuleList(map(_as_space, spaces))

    def forward(self, treatment: Tensor, policy: Tensor) -> list[Constraint]:
        return [constraint for space in self.spaces for constraint in space(treatment, policy)]


def _as_space(space: str | WeightSpace) -> WeightSpace:
    if isinstance(space, WeightSpace):
        return space
    if isinstance(space, str) and space in _NAMED:
        return _NAMED[space]()
    raise DataError(
        f"Unknown constraint {space!r}. Use None, {', '.join(map(repr, _NAMED))}, a weight space such as Box(0, 10), "
        "or a list of these."
    )


def arm_indicators(treatment: Tensor, policy: Tensor) -> Tensor:
    """[T_i = t] as (..., m, n), with the policy's type."""
    return (treatment[..., None, :] == torch.arange(policy.shape[-1], device=policy.device)[:, None]).to(policy.dtype)
