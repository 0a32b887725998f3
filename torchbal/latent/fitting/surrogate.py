"""The log joint of the factor and class models, and its gradient, without a graph over draws × rows × proxies.

The predictors are linear in Z, so a weighted sum of gradients over the draws needs only a few moments for each row and
proxy. `at_draws` takes them without gradients, and they enter a small surrogate that has the same gradient.
The Pyro model remains the definition.
"""

import math
from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchbal._internal.linalg import weighted_outer
from torchbal._internal.stacking import product
from torchbal.latent.defining.nodes import LOG_ROOT_2PI
from torchbal.latent.rows import Rows


class Quadratic(NamedTuple):
    """constant + linear·z − ½ z'·matrix·z, of shapes (n,), (n, e) and (n or 1, p, p)."""

    constant: Tensor
    linear: Tensor
    matrix: Tensor | None = None


class Logistic(NamedTuple):
    """Σ log σ(offset + sign · loadings·z), with offsets (n, T), and signs (n, T) unless all are 1."""

    offset: Tensor
    loadings: Tensor
    sign: Tensor | None = None


class Softmax(NamedTuple):
    """−Σ seen · logsumexp(offset + loadings·z) over J columns of L levels: offsets (n or 1, L·J), and seen (n, J)."""

    offset: Tensor
    loadings: Tensor
    seen: Tensor


class Student(NamedTuple):
    """−Σ (ν + count)/2 · log(1 + S/ν), with the squares of seen · (offset − loadings·z) summed into S.

    Offsets and `seen` are (n, J). If `joint`, S and the count are sums over a row, and else each value has its own.
    """

    offset: Tensor
    loadings: Tensor
    seen: Tensor
    freedom: Tensor
    joint: bool


Drawn = Logistic | Softmax | Student
_Term = Quadratic | Drawn


class LogJointTerms(NamedTuple):
    """A model's log joint in some rows, as functions of its parameters that carry a graph if gradients are on."""

    quadratic: Quadratic
    drawn: list[tuple[float, Drawn]]
    """The terms that need every draw, each with its factor."""
    prior: Tensor | None
    """(B, n), where the prior has no linear form."""


def _bernoulli(offset: Tensor, loadings: Tensor, values: Tensor) -> Iterator[_Term]:
    sign = (2 * values - 1).nan_to_num()
    yield Logistic(sign * offset, loadings, sign)
    yield Quadratic(math.log(2) * (1 - sign.abs()).sum(-1), sign[:, :0])


def _categorical(offset: Tensor, loadings: Tensor, chosen: Tensor, seen: Tensor) -> Iterator[_Term]:
    constant = chosen @ offset[0] if len(offset) == 1 < len(chosen) else (chosen * offset).sum(-1)
    yield Quadratic(constant, product(chosen, loadings))
    yield Softmax(offset, loadings, seen)


class Surrogate(nn.Module):
    """Of a `MeasuredModule` with linear predictors."""

    def __init__(self, module: Any) -> None:
        super().__init__()
        self.module: Any = module
        self.heavy_tails, self.reshaped = module.heavy_tails, any(each.kind == "shape" for each in module.repairs)
        self.by_size = list(module.measurement.by_size())

    def _proxy_terms(self, rows: Rows, complete: bool) -> Iterator[_Term]:
        module, measurement = self.module, self.module.measurement
        offsets = module.repaired("predictors", measurement.intercept[None], rows).split(measurement.widths, -1)
        loadings = module.loadings.split(measurement.widths)
        values = measurement.by_kind(rows)
        if measurement.counts[0] and self.heavy_tails:
            block, seen = module.tails(measurement.normal(offsets[0], rows)), (~values[0].isnan()).to(values[0].dtype)
            yield Quadratic(block.log_normalizer(seen), seen[:, :0])
            residuals = (values[0].nan_to_num() - offsets[0]) / block.scale
            yield Student(residuals, loadings[0] / block.scale[:, None], seen, block.freedom, block.joint)
        elif measurement.counts[0]:
            seen = (~values[0][: 1 if complete else None].isnan()).to(values[0].dtype)
            noise, residuals = measurement.noise(rows), values[0].nan_to_num() - offsets[0]
            precision = seen / noise.square()
            pull = precision * residuals
            constant = -0.5 * (pull * residuals).sum(-1) - (seen * (noise.log() + LOG_ROOT_2PI)).sum(-1)
            yield Quadratic(constant, product(pull, loadings[0]), weighted_outer(precision, loadings[0]))
        if measurement.counts[1]:
            yield from _bernoulli(offsets[1], loadings[1], values[1])
        if measurement.counts[2]:
            low, high = measurement.ordinal(offsets[2]).bounds(values[2])
            yield Quadratic(torch.log(-torch.expm1(low - high)).sum(-1), low[:, :0])
            yield Logistic(offsets[2] - low, loadings[2])
            yield Logistic(high - offsets[2], -loadings[2])
        for proxies, levels, features in self.by_size:
            own = values[3].index_select(1, proxies)
            chosen, seen = (own[:, None] == levels).flatten(1).to(own.dtype), (~own.isnan()).to(own.dtype)
            offset, slopes = offsets[3].index_select(1, features), loadings[3].index_select(0, features)
            yield from _categorical(offset, slopes, chosen, seen)

    def _other_terms(self, rows: Rows) -> Iterator[_Term]:
        module = self.module
        offset, slopes, chosen = module.log_odds(rows)
        yield from _categorical(offset, slopes, chosen, torch.ones_like(chosen[:, :1]))
        for indicators in module.repaired("indicators", [], rows):
            yield from _bernoulli(*indicators)
        if module.discrete:
            yield Quadratic(torch.zeros_like(offset[:, 0]), module.log_chances(rows))
        elif not self.reshaped and module.dimensions == 1:  # One trait has no correlation to learn.
            means = module.trait_means(rows)
            yield Quadratic(-0.5 * means[:, 0].square() - LOG_ROOT_2PI, means, means.new_ones(1, 1, 1))
        elif not self.reshaped:
            means, root = module.normal_prior(rows)
            inverse = torch.linalg.inv_ex(root).inverse
            constant = -0.5 * (means @ inverse.T).square().sum(-1) - (root.diagonal().log() + LOG_ROOT_2PI).sum()
            yield Quadratic(constant, means @ inverse.T @ inverse, (inverse.T @ inverse)[None])

    def terms(self, rows: Rows, z: Tensor, complete: bool) -> LogJointTerms:
        """Of `prepared` rows. If they are `complete` in the continuous proxies, all share one quadratic's matrix."""
        width = self.module.dimensions + len(self.module.curves)
        scaled = [(1 / self.module.noise_factor, term) for term in self._proxy_terms(rows, complete)]
        scaled += [(1.0, term) for term in self._other_terms(rows)]
        parts = [(factor, term) for factor, term in scaled if isinstance(term, Quadratic)]
        total: Any = (
            sum(factor * term.constant for factor, term in parts),
            sum(factor * pad(term.linear, (0, width - term.linear.shape[1])) for factor, term in parts),
            [factor * term.matrix for factor, term in parts if term.matrix is not None],
        )
        return LogJointTerms(
            Quadratic(total[0], total[1], reduce(torch.add, total[2]) if total[2] else None),
            [(factor, term) for factor, term in scaled if not isinstance(term, Quadratic)],
            self.module.prior(rows).log_prob(z) if self.reshaped else None,
        )

    def forward(self, rows: Rows, z: Tensor, factors: Tensor, moments: list[Tensor]) -> Tensor:
        return linearized(self.terms(rows, z, complete=False), factors, moments)


def linearized(terms: LogJointTerms, factors: Tensor, moments: list[Tensor]) -> Tensor:
    """A number with the gradient of Σ factors · log p(z, x, t), given the moments that go with those factors."""
    (constant, linear, matrix), remaining = terms.quadratic, iter(moments)
    total = factors.sum(0) @ constant + (next(remaining) * linear).sum()
    if matrix is not None:
        total = total - 0.5 * (next(remaining) * matrix).sum()
    if terms.prior is not None:
        total = total + (factors * terms.prior).sum()
    for factor, term in terms.drawn:
        for part in (term.offset, term.loadings, *([term.freedom] if isinstance(term, Student) else [])):
            total = total + factor * (next(remaining) * part).sum()
    return total
