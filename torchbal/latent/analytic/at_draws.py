"""A surrogate's terms at each row's draws: the log joint, and the moments that its gradient needs.

Nothing here has a graph. Large tensors have the rows last, along which every operation is vectorized.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import hardshrink

from torchbal.latent.analytic.surrogate import Logistic, Softmax, Student, Terms
from torchbal.latent.rows import Rows

_Cross = Callable[[Tensor, int, bool], Tensor]
# These are given `_cross`, since holding it would make a cycle that keeps the large tensors alive.
_Moments = Callable[[Tensor, _Cross, bool], list[Tensor]]
# Smaller factors count as zero in float32, where their products would be denormal and a hundred times as slow.
_NEGLIGIBLE = 1e-18


class AtDraws:
    """For `raw` rows, which the module has prepared as `rows`, and their draws z (B, n, p).

    Attributes:
        log_joint: log p(z, x, t), (B, n). The terms that need every draw are computed in `precision`.
    """

    @torch.no_grad()
    def __init__(self, module: Any, raw: Rows, rows: Rows, z: Tensor, terms: Terms, precision: torch.dtype) -> None:
        self.rows, self.terms, self._discrete, self._dimensions = rows, terms, module.discrete, module.dimensions
        constant, linear, matrix = terms.quadratic
        total = constant + module.log_jacobian(raw) + (0 if terms.prior is None else terms.prior)
        if self._discrete:  # The classes are the same points in every row.
            self._points, total = z[:, 0], total + linear.T
        else:
            self._points = module.with_curves(z, rows).permute(2, 0, 1).contiguous()
            total = total + (linear.T[:, None] * self._points).sum(0)
        if matrix is not None:
            total -= 0.5 * self._squares(matrix)
        self._small, self._moments = self._points.to(precision), list[_Moments]()
        evaluate: dict[type, Any] = {Logistic: self._logistic, Softmax: self._softmax, Student: self._student}
        for factor, term in terms.drawn:
            values, moments = evaluate[type(term)](term)
            total.add_(values, alpha=factor)
            self._moments.append(moments)
        self.log_joint = total

    def _squares(self, matrix: Tensor) -> Tensor:
        if self._discrete:
            return matrix.diagonal(dim1=1, dim2=2).T
        own = self._points[: self._dimensions]
        if len(matrix) == 1:
            return ((matrix[0] @ own.flatten(1)).view_as(own) * own).sum(0)
        return (torch.einsum("npq,qbn->pbn", matrix, own) * own).sum(0)

    def _by_column(self, values: Tensor) -> Tensor:
        """From (n, T) to (T, 1, n)."""
        return values.to(self._small).T.contiguous()[:, None]

    def _predictors(self, loadings: Tensor) -> Tensor:
        """(T, B, n), or (T, B, 1) for classes."""
        loadings = loadings.to(self._small)
        if self._discrete:
            return loadings[..., None]
        return (loadings @ self._small[: loadings.shape[1]].flatten(1)).unflatten(1, self._small.shape[1:])

    def _cross(self, slopes: Tensor, width: int, by_row: bool) -> Tensor:
        """The products of slopes (T, B, n) with the draws: (n, T, p), or their sum over the rows."""
        if self._discrete:
            return slopes.permute(2, 0, 1) if by_row else slopes.sum(-1)
        if by_row:
            return slopes.permute(2, 0, 1).contiguous() @ self._small[:width].permute(2, 1, 0).contiguous()
        return slopes.flatten(1) @ self._small[:width].flatten(1).T

    def _logistic(self, term: Logistic) -> tuple[Tensor, _Moments]:
        sign = self._by_column(term.sign)
        chances = torch.addcmul(self._by_column(term.offset), self._predictors(term.loadings), sign).sigmoid_()

        def moments(factors: Tensor, cross: _Cross, by_row: bool) -> list[Tensor]:
            slopes = torch.addcmul(factors, chances, factors, value=-1)
            return [slopes.sum(1).T, cross(slopes.mul_(sign), term.loadings.shape[1], by_row)]

        return chances.clamp(min=torch.finfo(chances.dtype).tiny).log_().sum(0), moments

    def _softmax(self, term: Softmax) -> tuple[Tensor, _Moments]:
        seen, width = self._by_column(term.seen), term.loadings.shape[1]
        odds = (self._predictors(term.loadings) + self._by_column(term.offset)).clamp_(-80, 80).exp_()
        sums = odds.unflatten(0, (-1, len(seen))).sum(0)
        chances = odds.unflatten(0, (-1, len(seen))).div_(sums)
        # In a class model without paths from covariates, all rows share one table of chances.
        shared = self._discrete and len(term.offset) == 1

        def moments(factors: Tensor, cross: _Cross, by_row: bool) -> list[Tensor]:
            if shared and not by_row:
                counts = (chances[..., 0] * -(seen[:, 0] @ factors.T)).flatten(0, 1)
                return [counts.sum(1)[None], counts]
            slopes = (chances * (seen * -factors)).flatten(0, 1)
            return [slopes.sum(1).T, cross(slopes, width, by_row)]

        return -(sums[..., 0].log().T @ seen[:, 0] if shared else (seen * sums.log()).sum(0)), moments

    def _student(self, term: Student) -> tuple[Tensor, _Moments]:
        seen, freedom = self._by_column(term.seen), float(term.freedom)
        residuals = (self._by_column(term.offset) - self._predictors(term.loadings)).mul_(seen)
        squares, count = residuals.square(), seen
        if term.joint:
            squares, count = squares.sum(0, keepdim=True), seen.sum(0, keepdim=True)
        logs = (squares / freedom).log1p_()

        def moments(factors: Tensor, cross: _Cross, by_row: bool) -> list[Tensor]:
            weights = (freedom + count) / (freedom + squares)
            slopes = residuals * (weights * factors)
            in_freedom = ((weights * squares / freedom - logs).sum(0) * factors).sum(0) / 2
            return [-slopes.sum(1).T, cross(slopes, term.loadings.shape[1], by_row), in_freedom]

        return -((freedom + count) / 2 * logs).sum(0), moments

    @torch.no_grad()
    def moments(self, factors: Tensor, by_row: bool) -> list[Tensor]:
        """What `linearized` needs for factors (B, n): each with the rows first, or summed over them where it can be."""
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
                result.append(torch.einsum("pbn,qbn->npq", weighted[: len(own)], own))
        low = hardshrink(factors, _NEGLIGIBLE).to(self._small)
        return result + [part.double() for moments in self._moments for part in moments(low, self._cross, by_row)]
