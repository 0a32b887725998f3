"""A surrogate's terms at each row's draws: the log joint, and the moments that its gradient needs.

Nothing large has a graph. Large tensors have the rows last, along which every operation is vectorized.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.func import functional_call, vmap
from torch.nn.functional import hardshrink

from torchbal._internal.stacking import add_product, stacked
from torchbal.latent.fitting.surrogate import Logistic, LogJointTerms, Softmax, Student, Surrogate, linearized
from torchbal.latent.rows import Rows, rows_of

_Cross = Callable[[Tensor, int, bool], Tensor]
# A term's moments, and its derivatives (T, B, n) in loadings·z unless it needs none.
_Found = tuple[list[Tensor], Tensor | None]
# These are given `_cross`, since holding it would make a cycle that keeps the large tensors alive.
_Moments = Callable[[Tensor, _Cross, bool], _Found]
# Smaller factors count as zero in float32, where their products would be denormal and a hundred times as slow.
_NEGLIGIBLE = 1e-18
# Of odds, so that their sums and quotients stay within float32.
_MOST_LOG2 = 115


class AtDraws:
    """For rows that the module has `prepared`, and their draws z (B, n, p).

    Attributes:
        log_joint: log p(z, x, t) of those rows, (B, n). The terms that need every draw are computed in `precision`.
    """

    @torch.no_grad()
    def __init__(self, module: Any, rows: Rows, z: Tensor, terms: LogJointTerms, precision: torch.dtype) -> None:
        self.rows, self.terms, self._discrete, self._dimensions = rows, terms, module.discrete, module.dimensions
        self._module, self._z = module, z
        constant, linear, matrix = terms.quadratic
        if self._discrete:  # The classes are the same points in every row.
            self._points, total = z[:, 0], constant + linear.T
            total -= 0 if matrix is None else 0.5 * matrix.diagonal(dim1=1, dim2=2).T
        else:
            self._points = module.with_curves(z, rows).permute(2, 0, 1).contiguous()
            total = self._quadratic(linear, matrix).add_(constant)
        total += 0 if terms.prior is None else terms.prior
        self._small, self._moments = self._points.to(precision), list[_Moments]()
        evaluate: dict[type, Any] = {Logistic: self._logistic, Softmax: self._softmax, Student: self._student}
        for factor, term in terms.drawn:
            values, moments = evaluate[type(term)](term)
            # In a stack, each member may have its own factor.
            total.add_(factor * values.double()) if isinstance(factor, Tensor) else total.add_(values, alpha=factor)
            self._moments.append(moments)
        self.log_joint = total

    def marginal(self, log_volume: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Σ weights · log p(x, t), and the factors (B, n) of its gradient. It overwrites `log_joint`."""
        joint = self.log_joint.add_(log_volume)
        peaks = joint.amax(0)
        sums = (mass := joint.sub_(peaks).exp_()).sum(0)
        return weights @ (peaks + sums.log()), mass.mul_(weights / sums)

    def linearized(self, factors: Tensor) -> Tensor:
        """A number with the gradient of Σ factors · `log_joint` in the parameters."""
        return linearized(self.terms, factors, self.moments(factors, by_row=False))

    @torch.no_grad()
    def by_row(self, surrogate: Surrogate, log_volume: Tensor) -> Callable[[dict[str, Tensor]], Tensor]:
        """A function (n,) of each row's own copy of the parameters, whose gradient in that copy is the row's score."""

        def one(parameters: dict[str, Tensor], row: Rows, z: Tensor, factors: Tensor, moments: list[Tensor]) -> Tensor:
            arguments = rows_of(part[None] for part in row), z[:, None], factors[:, None], [m[None] for m in moments]
            return functional_call(surrogate, {f"module.{name}": each for name, each in parameters.items()}, arguments)

        mass = (self.log_joint + log_volume).softmax(0)
        arguments = self.rows, self._z, mass, self.moments(mass, by_row=True)
        return lambda copies: vmap(one, in_dims=(0, 0, 1, 1, 0))(copies, *arguments)

    def _quadratic(self, linear: Tensor, matrix: Tensor | None) -> Tensor:
        """linear·z − ½ z'·matrix·z, (B, n), a dimension at a time, which needs no large temporaries."""
        points, total = self._points, torch.zeros_like(self._points[0])
        halves = None if matrix is None else (matrix.tril(-1) + matrix.tril()).permute(1, 2, 0).contiguous() / -2
        for place, (own, slope) in enumerate(zip(points, linear.T.contiguous(), strict=True)):
            if halves is not None and place < len(halves):
                slope = torch.addcmul(slope, halves[place, place], own)
                for half, other in zip(halves[place, :place], points, strict=False):
                    add_product(slope, half, other)
            add_product(total, slope, own)
        return total

    def _by_column(self, values: Tensor) -> Tensor:
        """From (n, T) to (T, 1, n)."""
        return values.to(self._small).T.contiguous()[:, None]

    def _predictors(self, loadings: Tensor) -> Tensor:
        """(T, B, n), or (T, B, 1) for classes."""
        loadings = loadings.to(self._small)
        if self._discrete:
            return loadings[..., None]
        return (loadings @ self._small[: loadings.shape[1]].flatten(1)).unflatten(1, self._small.shape[1:])

    def _affine(self, offset: Tensor, loadings: Tensor) -> Tensor:
        """offset + loadings·z, (T, B, n)."""
        predictors, offset = self._predictors(loadings), self._by_column(offset)
        return predictors + offset if self._discrete else predictors.add_(offset)

    def _cross(self, slopes: Tensor, width: int, by_row: bool) -> Tensor:
        """The products of slopes (T, B, n) with the draws: (n, T, p), or their sum over the rows."""
        if self._discrete:
            return slopes.permute(2, 0, 1) if by_row else slopes.sum(-1)
        if by_row:
            return _products_by_row(slopes, self._small[:width])
        return _summed_products(slopes.flatten(1), self._small[:width].flatten(1), self._module._tuning.longest_sum)

    def _logistic(self, term: Logistic) -> tuple[Tensor, _Moments]:
        if (sign := term.sign) is None:
            chances = self._affine(term.offset, term.loadings).sigmoid_()
        else:
            sign = self._by_column(sign)
            chances = torch.addcmul(self._by_column(term.offset), self._predictors(term.loadings), sign).sigmoid_()

        def moments(factors: Tensor, cross: _Cross, by_row: bool) -> _Found:
            slopes = torch.addcmul(factors, chances, factors, value=-1)
            sums = slopes.sum(1).T
            slopes = slopes if sign is None else slopes.mul_(sign)
            return [sums, cross(slopes, term.loadings.shape[1], by_row)], slopes

        return _sum_of_logs(chances), moments

    def _softmax(self, term: Softmax) -> tuple[Tensor, _Moments]:
        seen, width = self._by_column(term.seen), term.loadings.shape[1]
        # To the base 2 of the faster exp2. Without paths from covariates, all rows share their offsets.
        offset, loadings, shared = term.offset / math.log(2), term.loadings / math.log(2), len(term.offset) == 1
        points, longest = self._small[:width].flatten(1), self._module._tuning.longest_sum
        one_table, folded = shared and self._discrete, shared and not self._discrete
        if folded:
            points = torch.cat([points, torch.ones_like(points[:1])])
            logs = (torch.cat([loadings, offset.T], 1).to(points) @ points).unflatten(1, self._small.shape[1:])
        else:
            logs = self._affine(offset, loadings)
        if not folded or stacked() or (offset.abs() + points.abs().max() * loadings.abs().sum(1)).max() > _MOST_LOG2:
            logs.clamp_min_(-_MOST_LOG2).clamp_max_(_MOST_LOG2)
        odds = logs.exp2_().unflatten(0, (-1, len(seen)))
        sums = odds.sum(0)

        def moments(factors: Tensor, cross: _Cross, by_row: bool) -> _Found:
            if one_table and not by_row:
                counts = ((odds / sums)[..., 0] * -(seen[:, 0] @ factors.T)).flatten(0, 1)
                return [counts.sum(1)[None], counts], None
            slopes = (odds * (-factors / sums).mul_(seen)).flatten(0, 1)
            if folded and not by_row:
                products = _summed_products(slopes.flatten(1), points, longest)
                return [products[None, :, -1], products[:, :-1]], slopes
            return [slopes.sum(1).T, cross(slopes, width, by_row)], slopes

        if one_table:
            return -(sums[..., 0].log().T @ seen[:, 0]), moments
        return -sums.log().mul_(seen).sum(0), moments

    def _student(self, term: Student) -> tuple[Tensor, _Moments]:
        freedom, width = float(term.freedom), term.loadings.shape[1]
        residuals = self._affine(term.offset / freedom**0.5, term.loadings / -(freedom**0.5))
        residuals = residuals if term.seen.all() else residuals.mul_(self._by_column(term.seen))
        # A value that is missing has a residual of zero, so it counts only where it would share a scale.
        power = freedom + (term.seen.sum(1).to(residuals) if term.joint else 1)
        squares = residuals.square().sum(0, keepdim=True) if term.joint else residuals.square()
        logs = squares.log1p().sum(0)
        shares = squares.add_(1).reciprocal_()
        in_freedom = (power / freedom * (len(shares) - shares.sum(0)) - logs) / 2
        pulls = residuals.mul_(shares)

        def moments(factors: Tensor, cross: _Cross, by_row: bool) -> _Found:
            slopes = pulls * (factors * (power / freedom**0.5))
            return [-slopes.sum(1).T, cross(slopes, width, by_row), (in_freedom * factors).sum(0)], slopes

        return -power / 2 * logs, moments

    @torch.no_grad()
    def moments(self, factors: Tensor, by_row: bool) -> list[Tensor]:
        """What `linearized` needs for factors (B, n): each with the rows first, or summed over them where it can be."""
        return self._all_moments(factors, by_row, None)

    @torch.no_grad()
    def moments_and_pulls(self, factors: Tensor) -> tuple[list[Tensor], Tensor]:
        """The summed `moments`, and the gradient (p, B, n) of Σ factors · `log_joint` in a factor model's draws."""
        _, linear, matrix = self.terms.quadratic
        pulls = linear.T.to(self._small)[:, None].repeat(1, len(factors), 1)
        if matrix is not None:
            columns = matrix.permute(2, 1, 0).to(pulls).contiguous()
            for column, own in zip(columns, self._small, strict=False):
                pulls[: len(column)].addcmul_(column[:, None], own, value=-1)
        pulls *= hardshrink(factors, _NEGLIGIBLE).to(pulls)
        moments = self._all_moments(factors, False, pulls)
        straight, curved = pulls.tensor_split([self._dimensions])
        if len(curved) or self.terms.prior is not None:
            with torch.enable_grad():
                z = self._z.detach().requires_grad_()
                total = (self._module.with_curves(z, self.rows)[..., len(straight) :] * curved.permute(1, 2, 0)).sum()
                if self.terms.prior is not None:
                    total = total + (factors * self._module.prior(self.rows).log_prob(z)).sum()
            straight += torch.autograd.grad(total, z)[0].permute(2, 0, 1)
        return moments, straight

    def _all_moments(self, factors: Tensor, by_row: bool, pulls: Tensor | None) -> list[Tensor]:
        """It adds the drawn terms' gradients to any `pulls` (e, B, n)."""
        matrix = self.terms.quadratic.matrix
        weighted = factors if self._discrete else factors * self._points
        result = [factors.T if self._discrete else weighted.sum(1).T]
        if matrix is not None:
            own, shared = self._points[: self._dimensions], len(matrix) == 1 and not by_row
            if self._discrete:
                result.append((factors.sum(1) if shared else factors.T).diag_embed())
            elif shared:
                result.append(weighted[: len(own)].flatten(1) @ own.flatten(1).T)
            else:
                result.append(_products_by_row(weighted[: len(own)], own))
        low = hardshrink(factors, _NEGLIGIBLE).to(self._small)
        for (factor, term), moments in zip(self.terms.drawn, self._moments, strict=True):
            parts, slopes = moments(low, self._cross, by_row)
            result += [part.double() for part in parts]
            if pulls is not None and slopes is not None:
                loadings = term.loadings.to(pulls)
                pulls[: loadings.shape[1]].flatten(1).addmm_(loadings.T, slopes.flatten(1), alpha=factor)
            del slopes
        return result


def _sum_of_logs(values: Tensor) -> Tensor:
    """The sum of log probabilities over axis 0. Logarithms are slow, so four share one unless that underflows."""
    limits, count = torch.finfo(values.dtype), len(values) // 4
    if count > 1:
        first, second, third, fourth, rest = values.split([count] * 4 + [len(values) % 4])
        products = (first * second).mul_(third).mul_(fourth)
        products[0] *= rest.prod(0)
        if stacked():  # A product that underflows belongs to a draw without weight, or to a step that is refused.
            return products.clamp_min_(limits.tiny).log_().sum(0)
        if limits.tiny < products.min():
            return products.log_().sum(0)
    return values.clamp(min=limits.tiny).log_().sum(0)


def _summed_products(first: Tensor, second: Tensor, longest: int | None) -> Tensor:
    """(a, c): the sums of the products of values (a, N) and (c, N). No sum in float32 has over the `longest` terms."""
    if longest is None or first.dtype == torch.float64 or first.shape[1] <= longest:
        return (second @ first.T).T  # BLAS is a third faster with the few rows of `second` on the left.
    parts = zip(first.split(longest, 1), second.split(longest, 1), strict=True)
    return torch.stack([right @ left.T for left, right in parts]).double().sum(0).T


def _products_by_row(first: Tensor, second: Tensor) -> Tensor:
    """(n, a, c): the sums over the draws of the products of values (a, B, n) and (c, B, n)."""
    total = first.new_zeros(len(second), len(first), first.shape[2])
    for one, other in zip(first.unbind(1), second.unbind(1), strict=True):
        add_product(total, one, other[:, None])
    return total.permute(2, 1, 0).contiguous()
