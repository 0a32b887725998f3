"""Weighted least squares, and the sums by cluster that its errors need. Leading dimensions are a batch."""

from itertools import groupby

import torch
from torch import Tensor

from torchbal._internal.linalg import added_by_index, constant, safe_sqrt
from torchbal._internal.status import fixed_shapes, refuse

_CHUNK_ELEMENTS = 4_000_000
_LEAST_FREEDOM = 1e-6
_SINGULAR = "A regression could not be solved. Look for extreme outcomes, weights, proxies or covariates."


class WeightedRegression:
    """Least squares on a design X (..., n, k), whose rows have `weights` w (..., n). It serves any responses.

    The slopes are (X′wX + P)⁻¹X′w·y. The ridge `penalty` P is a number, a value per column, or a matrix. Without one,
    collinear columns get the smallest slopes that fit, and a direction below `rtol` of the largest counts as collinear.
    Responses are (..., n), or (..., n, c) for several.
    """

    def __init__(
        self,
        design: Tensor,
        weights: Tensor | None = None,
        penalty: Tensor | float | None = None,
        *,
        rtol: float | None = None,
    ) -> None:
        self.design, self.weights = design, design.new_ones(design.shape[:-1]) if weights is None else weights
        self.weighted = design if weights is None else design * weights[..., None]
        gram = self.weighted.mT @ design
        self.root: Tensor | None = None
        """With a penalty: the Cholesky factor of X′wX + P."""
        if penalty is None:
            self._inverse = torch.linalg.pinv(gram, hermitian=True, rtol=rtol)
        else:
            penalty = penalty.to(gram) if isinstance(penalty, Tensor) else constant(penalty, gram)
            matrix = penalty if penalty.ndim > 1 else penalty.expand(gram.shape[-1]).diag_embed()
            self.root, failed = torch.linalg.cholesky_ex(gram + matrix, check_errors=not fixed_shapes())
            if fixed_shapes():
                refuse(failed > 0, _SINGULAR, of_solver=True)

    @property
    def inverse(self) -> Tensor:
        """(X′wX + P)⁻¹."""
        return self._inverse if self.root is None else torch.cholesky_inverse(self.root)

    def solve(self, sums: Tensor) -> Tensor:
        """(X′wX + P)⁻¹ times a vector (..., k) or a matrix (..., k, c)."""
        if sums.ndim < self.design.ndim:
            return self.solve(sums[..., None])[..., 0]
        return self._inverse @ sums if self.root is None else torch.cholesky_solve(sums, self.root)

    def slopes(self, response: Tensor) -> Tensor:
        return self.solve(times(self.weighted.mT, response))

    def fitted(self, response: Tensor) -> Tensor:
        return times(self.design, self.slopes(response))

    def residuals(self, response: Tensor) -> Tensor:
        return response - self.fitted(response)

    def row_weights(self, contrast: Tensor) -> Tensor:
        """(..., n): the weight of each row's response in contrast′·slopes, for a contrast (..., k)."""
        return times(self.weighted, self.solve(contrast))


def times(matrix: Tensor, values: Tensor) -> Tensor:
    """The product of matrices (..., a, b) with vectors (..., b), or with matrices (..., b, c)."""
    if values.ndim >= matrix.ndim:
        return matrix @ values
    # In a batch, a row times a matrix is about four times as fast as a matrix times a column.
    return (matrix @ values[:, None])[:, 0] if matrix.ndim == 2 else (values[..., None, :] @ matrix.mT)[..., 0, :]


def row_mean(values: Tensor, weights: Tensor | None) -> Tensor:
    """The mean over the rows of values (..., n) or (..., n, k), under weights (..., n). It is 0 if they are all 0."""
    if weights is None:
        return values.mean(0)
    total = weights.sum(-1, keepdim=True)
    shares = (weights / torch.where(total > 0, total, 1)).to(values)
    if values.ndim == weights.ndim:
        return torch.linalg.vecdot(shares, values)
    return (shares[..., None, :] @ values)[..., 0, :]


def standardize(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Values (..., n, k) with the mean 0 and the variance 1 under weights (..., n), and their origin and unit.

    A column that does not vary keeps the unit 1. A row without weight may hold any finite value.
    """
    # Shifting first keeps a constant exactly constant, and dividing first keeps huge values from overflowing.
    anchor = values.detach().take_along_dim(weights.argmax(-1)[..., None, None], -2)
    shifted = torch.where(weights[..., None] > 0, values - anchor, 0)
    size = shifted.detach().abs().amax(-2, keepdim=True)
    size = torch.where(size > 0, size, 1)
    mean = row_mean(shifted / size, weights)[..., None, :]
    deviation = size * safe_sqrt(row_mean((shifted / size - mean).square(), weights))[..., None, :]
    origin = anchor + size * mean
    unit = torch.where(deviation > 1e-15 * origin.abs(), deviation, 1)
    return (values - origin) / unit, origin[..., 0, :], unit[..., 0, :]


def cluster_codes(clusters: Tensor) -> Tensor:
    """Labels (..., n), numbered from 0 in their sorted order."""
    ordered, order = clusters.sort(-1)
    starts = ordered != torch.cat([ordered[..., :1], ordered[..., :-1]], -1)
    return torch.empty_like(order).scatter_(-1, order, starts.cumsum(-1))


def cluster_sums(values: Tensor, clusters: Tensor | None) -> Tensor:
    """Values (..., n, k), added up within each cluster. A member of a batch with fewer clusters ends in zeros."""
    if clusters is None:
        return values
    codes = cluster_codes(clusters).expand(values.shape[:-1])
    count = codes.shape[-1] if fixed_shapes() else int(codes.max()) + 1
    totals = added_by_index(values.flatten(0, -2), _flat_codes(codes, count), codes.shape[:-1].numel() * count)
    return totals.unflatten(0, (*codes.shape[:-1], count))


def totals_and_sizes(values: Tensor, clusters: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Each cluster's sum of the values (..., n), and its number of rows. Without clusters, the values and None."""
    if clusters is None:
        return values, None
    totals, sizes = cluster_sums(torch.stack([values, torch.ones_like(values)], -1), clusters).unbind(-1)
    return totals, sizes


def _flat_codes(codes: Tensor, count: int) -> Tensor:
    """Codes (..., n) below `count`, numbered on through the batch."""
    rows = codes.reshape(-1, codes.shape[-1])
    return (rows + count * torch.arange(len(rows), device=codes.device)[:, None]).flatten()


def without_own_cluster(residuals: Tensor, left: Tensor, right: Tensor, clusters: Tensor) -> Tensor:
    """The residuals (..., n) if each cluster c were left out of the fit in turn: (I − H_cc)⁻¹ e_c.

    The hat matrix is H = left · right′, where both are (..., n, r).
    """
    shape, rank = residuals.shape, left.shape[-1]
    codes, order = _flat_codes(cluster_codes(clusters), shape[-1]).sort(stable=True)
    residuals, left, right = residuals.flatten(), left.flatten(0, -2), right.flatten(0, -2)
    sizes, by_size = (torch.searchsorted(codes, codes, right=True) - torch.searchsorted(codes, codes)).sort(stable=True)
    counts, result = {size: len(list(rows)) for size, rows in groupby(sizes.tolist())}, torch.empty_like(residuals)
    for size, rows in zip(counts, order[by_size].split(list(counts.values())), strict=True):
        for index in rows.view(-1, size).split(max(1, _CHUNK_ELEMENTS // (size * rank))):
            errors, outer, inner = residuals[index, None], left[index], right[index].mT
            if size <= rank:
                result[index] = _solve_rest(outer @ inner, errors)[..., 0]
            else:  # Woodbury's identity keeps the system as small as the features.
                result[index] = (errors + outer @ _solve_rest(inner @ outer, inner @ errors))[..., 0]
    return result.view(shape)


def _solve_rest(hat: Tensor, values: Tensor) -> Tensor:
    rest = torch.full_like(hat[0, 0], 1 + _LEAST_FREEDOM).diag_embed() - hat
    solved, failed = torch.linalg.solve_ex(rest, values, check_errors=not fixed_shapes())
    if fixed_shapes():
        refuse(failed > 0, _SINGULAR, of_solver=True)
    return solved
