"""Bends and interactions of columns, as further features to balance."""

from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchbal.latent.defining.flexible.basis import smooth_basis

SHAPES: dict[str, Callable[[Tensor, Tensor | float], Tensor]] = {
    "linear": lambda values, knot: values - knot,
    "square": lambda values, knot: (values - knot).square(),
    "hinge": lambda values, knot: (values - knot).relu(),
    "sigmoid": lambda values, knot: (2 * (values - knot)).tanh(),
    "step": lambda values, knot: (values > knot).to(values),
    "left hinge": lambda values, knot: (knot - values).relu(),
    "left step": lambda values, knot: (values < knot).to(values),
}


class Factor(NamedTuple):
    """A standardized function of one column. A saved file holds it as a plain tuple."""

    column: int
    shape: str
    knot: float
    center: float
    scale: float


Term = Sequence[Factor]
"""The product of its factors."""


class LogOdds(NamedTuple):
    """The part of the treatment's log odds that the traits move: `slopes` (M, k) on the smooth basis of the traits."""

    center: Tensor
    scale: Tensor
    slopes: Tensor

    def __call__(self, z: Tensor) -> Tensor:
        """(..., k), at standardized traits (..., p)."""
        return smooth_basis(z.shape[-1], z.device).combined(z * self.scale + self.center, self.slopes)


class ChosenTerms(NamedTuple):
    """The terms to balance, with a sentence for each set of columns that the search found."""

    terms: Sequence[Term] = ()
    repairs: Sequence[str] = ()
    log_odds: LogOdds | None = None

    @property
    def size(self) -> int:
        """How many features they give."""
        return len(self.terms) + (0 if self.log_odds is None else self.log_odds.slopes.shape[1])


def term_values(terms: Sequence[Term], columns: Tensor) -> Tensor:
    """(n, terms), from the posterior means and the balanced columns (n, d)."""
    by_column = columns.T.contiguous() if terms else columns.T

    @cache
    def value(column: int, shape: str, knot: float, center: float, scale: float) -> Tensor:
        return (SHAPES[shape](by_column[column], knot) - center) / scale

    values = [reduce(torch.mul, (value(*factor) for factor in term)) for term in terms]
    return torch.stack(values).T if values else columns[:, :0]


def standard_curve(form: str, first: int, second: int) -> Term:
    """For a curve of the logging policy, a term of about unit variance in standard normal columns."""
    if form == "product":
        return tuple(Factor(column, "linear", 0.0, 0.0, 1.0) for column in (first, second))
    return (Factor(first, "sigmoid", 0.0, 0.0, 0.8) if form == "step" else Factor(first, "square", 0.0, 1.0, 2**0.5),)


def bends(
    columns: Tensor, column: int, hinges: int, sigmoids: int, steps: int, mirrored: bool = False
) -> tuple[list[Term], Tensor]:
    """A column's square, and the other shapes at so many evenly spaced quantiles, with their values (n, k).

    The `mirrored` ones are those that the negated column would get.
    """
    values, (sign, side) = columns[:, column, None], (-1, "left ") if mirrored else (1, "")
    ordered = (sign * values[:, 0]).sort().values

    def knots(count: int) -> Tensor:
        chosen = ordered[torch.arange(1, count + 1, device=values.device) * len(values) // (count + 1)].unique()
        return sign * chosen[chosen < ordered[-1]]

    terms: list[Term] = []
    blocks = []
    if ((ordered > ordered[0]) & (ordered < ordered[-1])).any():  # A column of two values cannot bend.
        shapes = {
            "square": values.mean(0),
            f"{side}hinge": knots(hinges),
            "sigmoid": knots(sigmoids),
            f"{side}step": knots(steps),
        }
        for shape, own in shapes.items():
            block = SHAPES[shape](values, own)
            center = block.mean(0)
            scale = (block - center).square().mean(0).sqrt().clamp(min=1e-9)
            blocks.append((block - center) / scale)
            terms += [(Factor(column, shape, *each),) for each in torch.stack([own, center, scale], 1).tolist()]
    return terms, torch.cat([values[:, :0], *blocks], 1)


def columns_of(term: Term) -> tuple[int, ...]:
    return tuple(sorted({column for column, *_ in term}))
