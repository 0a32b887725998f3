"""The log joint of the factor and class models, and its gradient, without a graph over draws × rows × proxies.

The predictors are linear in Z, so a weighted sum of gradients over the draws needs only a few moments for each row and
proxy. They are taken in one pass without gradients, and enter a small surrogate that has the same gradient. Large
tensors have the rows last, along which every operation is vectorized. The Pyro model remains the definition.
"""

import math
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchbal.latent.rows import Rows

_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


class _Quadratic(NamedTuple):
    """constant + linear·z − ½ z'·matrix·z, of shapes (n,), (n, e) and (n or 1, p, p)."""

    constant: Tensor
    linear: Tensor
    matrix: Tensor | None = None


class _Logistic(NamedTuple):
    """Σ log σ(offset + sign · loadings·z), with offsets and signs (n, T)."""

    offset: Tensor
    loadings: Tensor
    sign: Tensor


class _Softmax(NamedTuple):
    """−Σ seen · logsumexp(offset + loadings·z) over J columns of L levels: offsets (n or 1, L·J), and seen (n, J)."""

    offset: Tensor
    loadings: Tensor
    seen: Tensor


_Term = _Quadratic | _Logistic | _Softmax


def _bernoulli(offset: Tensor, loadings: Tensor, values: Tensor) -> Iterator[_Term]:
    sign = (2 * values - 1).nan_to_num()
    yield _Logistic(sign * offset, loadings, sign)
    yield _Quadratic(math.log(2) * (1 - sign.abs()).sum(-1), sign[:, :0])


def _categorical(offset: Tensor, loadings: Tensor, chosen: Tensor, seen: Tensor) -> Iterator[_Term]:
    yield _Quadratic((chosen * offset).sum(-1), chosen @ loadings)
    yield _Softmax(offset, loadings, seen)


class Surrogate(nn.Module):
    """Of a `MeasuredModule` with linear predictors."""

    def __init__(self, module: Any) -> None:
        super().__init__()
        self.module: Any = module
        kinds = {each.kind for each in module.repairs}
        self.heavy_tails, self.reshaped = "tails" in kinds, "shape" in kinds
        self.by_size = list(module.measurement.by_size())

    def _proxy_terms(self, rows: Rows, complete: bool) -> Iterator[_Term]:
        module, measurement = self.module, self.module.measurement
        offsets = module.repaired("predictors", measurement.intercept[None], rows).split(measurement.widths, -1)
        loadings = module.loadings.split(measurement.widths)
        values = rows.proxies[:, measurement.order].split(measurement.counts, -1)
        if measurement.counts[0] and not self.heavy_tails:
            seen = (~values[0][: 1 if complete else None].isnan()).to(values[0].dtype)
            noise, residuals = measurement.noise(), values[0].nan_to_num() - offsets[0]
            precision, squares = seen / noise.square(), (loadings[0][:, :, None] * loadings[0][:, None]).flatten(1)
            constant = -0.5 * (precision * residuals.square()).sum(-1) - seen @ (noise.log() + _LOG_ROOT_2PI)
            yield _Quadratic(
                constant,
                (precision * residuals) @ loadings[0],
                (precision @ squares).unflatten(-1, (module.dimensions,) * 2),
            )
        if measurement.counts[1]:
            yield from _bernoulli(offsets[1], loadings[1], values[1])
        if measurement.counts[2]:
            low, high = measurement.ordinal(offsets[2]).bounds(values[2])
            yield _Quadratic(torch.log(-torch.expm1(low - high)).sum(-1), low[:, :0])
            yield _Logistic(offsets[2] - low, loadings[2], torch.ones_like(low))
            yield _Logistic(high - offsets[2], loadings[2], -torch.ones_like(low))
        for proxies, levels, features in self.by_size:
            own = values[3][:, proxies]
            chosen, seen = ((own[:, None] == levels).flatten(1).to(own.dtype), (~own.isnan()).to(own.dtype))
            yield from _categorical(offsets[3][:, features], loadings[3][features], chosen, seen)

    def _other_terms(self, rows: Rows) -> Iterator[_Term]:
        module = self.module
        offset, slopes = module.logger(rows)
        chosen = (rows.treatment[:, None] == torch.arange(len(slopes), device=slopes.device)).to(slopes.dtype)
        yield from _categorical(offset, slopes, chosen, torch.ones_like(chosen[:, :1]))
        for indicators in module.repaired("indicators", [], rows):
            yield from _bernoulli(*indicators)
        if module.discrete:
            yield _Quadratic(torch.zeros_like(offset[:, 0]), module.prior(rows).logits)
        elif not self.reshaped:
            means, root = module.normal_prior(rows)
            inverse = torch.linalg.inv(root)
            constant = -0.5 * (means @ inverse.T).square().sum(-1) - (root.diagonal().log() + _LOG_ROOT_2PI).sum()
            yield _Quadratic(constant, means @ inverse.T @ inverse, (inverse.T @ inverse)[None])

    def _terms(
        self, rows: Rows, width: int, complete: bool
    ) -> tuple[_Quadratic, list[tuple[float, _Logistic | _Softmax]]]:
        """One quadratic in `width` dimensions, and the terms that need every draw, each with its factor."""
        scaled = [(1 / self.module.noise_factor, term) for term in self._proxy_terms(rows, complete)]
        scaled += [(1.0, term) for term in self._other_terms(rows)]
        parts = [(factor, term) for factor, term in scaled if isinstance(term, _Quadratic)]
        total: Any = (
            sum(factor * term.constant for factor, term in parts),
            sum(factor * pad(term.linear, (0, width - term.linear.shape[1])) for factor, term in parts),
            [factor * term.matrix for factor, term in parts if term.matrix is not None],
        )
        rest = [(factor, term) for factor, term in scaled if not isinstance(term, _Quadratic)]
        return _Quadratic(total[0], total[1], reduce(torch.add, total[2]) if total[2] else None), rest

    def _by_graph(self, rows: Rows, z: Tensor) -> Tensor | float:
        """(B, n): the terms of those repairs that have no linear form."""
        module, total = self.module, self.module.prior(rows).log_prob(z) if self.reshaped else 0.0
        if self.heavy_tails:
            measurement, count = module.measurement, module.measurement.counts[0]
            offsets = module.repaired("predictors", measurement.intercept[None], rows)[:, :count]
            block = module.tails(measurement.normal(z @ module.loadings[:count].T + offsets))
            total = total + block.log_prob(rows.proxies[:, measurement.order[:count]]) / module.noise_factor
        return total

    @torch.no_grad()
    def log_joint(
        self, raw: Rows, z: Tensor, precision: torch.dtype
    ) -> tuple[Tensor, Callable[[Tensor, bool], list[Tensor]]]:
        """log p(z, x, t) (B, n), and a function from factors (B, n) to their moments, by row or over all rows."""
        module, rows = self.module, self.module.prepared(raw)
        points = module.with_curves(z, rows).permute(2, 0, 1).contiguous()
        complete = not rows.proxies[:, module.measurement.order[: module.measurement.counts[0]]].isnan().any()
        (constant, linear, matrix), rest = self._terms(rows, len(points), complete)
        total = constant + module.log_jacobian(raw) + (linear.T[:, None] * points).sum(0) + self._by_graph(rows, z)
        own, small, tiny, kept = (
            points[: module.dimensions],
            points.to(precision),
            torch.finfo(precision).tiny,
            list[Any](),
        )
        if matrix is not None:
            products = (
                (matrix[0] @ own.flatten(1)).view_as(own)
                if len(matrix) == 1
                else torch.einsum("npq,qbn->pbn", matrix, own)
            )
            total -= 0.5 * (products * own).sum(0)
        for factor, term in rest:
            offset, loadings, third = (part.to(precision) for part in term)
            offset, third = offset.T.contiguous()[:, None], third.T.contiguous()[:, None]
            if module.discrete:  # The classes are the same points in every row.
                predictors = loadings[..., None].clone()
            else:
                predictors = (loadings @ small[: loadings.shape[1]].flatten(1)).unflatten(1, small.shape[1:])
            if isinstance(term, _Logistic):
                chances = torch.addcmul(offset, predictors, third).sigmoid_()
                total += factor * chances.clamp(min=tiny).log_().sum(0)
                kept.append((chances, -1.0, third))
            else:
                odds = (predictors + offset).clamp_(-80, 80).exp_().unflatten(0, (-1, len(third)))
                sums = odds.sum(0)
                total -= factor * (third * sums.log()).sum(0)
                kept.append(((odds.div_(sums) * third).flatten(0, 1), 0.0, None))

        @torch.no_grad()
        def moments(factors: Tensor, by_row: bool) -> list[Tensor]:
            weighted, low = factors * points, factors.to(precision)
            shared = matrix is not None and len(matrix) == 1 and not by_row
            second = (
                weighted[: len(own)].flatten(1) @ own.flatten(1).T
                if shared
                else torch.einsum("pbn,qbn->npq", weighted[: len(own)], own)
            )
            result = [weighted.sum(1).T, second]
            for (chances, shift, sign), (_, term) in zip(kept, rest, strict=True):
                # Each term's derivative in its offset is −(chances + shift).
                slopes, width = (chances + shift).mul_(-low), term.loadings.shape[1]
                result.append(slopes.sum(1).T.double())
                slopes = slopes if sign is None else slopes.mul_(sign)
                if module.discrete:
                    cross = slopes.permute(2, 0, 1) if by_row else slopes.sum(-1)
                elif by_row:
                    cross = slopes.permute(2, 0, 1).contiguous() @ small[:width].permute(2, 1, 0).contiguous()
                else:
                    cross = slopes.flatten(1) @ small[:width].flatten(1).T
                result.append(cross.double())
            return result

        return total, moments

    def forward(self, raw: Rows, z: Tensor, factors: Tensor, moments: list[Tensor]) -> Tensor:
        """A number with the gradient of Σ factors · log p(z, x, t), given the `moments` that go with those factors."""
        rows, (first, second, *others) = self.module.prepared(raw), moments
        (constant, linear, matrix), rest = self._terms(rows, first.shape[1], complete=second.ndim == 2)
        total = factors.sum(0) @ constant + (first * linear).sum() + (factors * self._by_graph(rows, z)).sum()
        if matrix is not None:
            total = total - 0.5 * (second * matrix).sum()
        for (factor, term), slopes, cross in zip(rest, others[::2], others[1::2], strict=True):
            total = total + factor * ((slopes * term.offset).sum() + (cross * term.loadings).sum())
        return total
