"""The residuals that a linear smoother would have if it had not seen a row's whole cluster."""

import torch
from torch import Tensor

_CHUNK_ELEMENTS = 4_000_000
_LEAST_FREEDOM = 1e-6


def without_own_cluster(residuals: Tensor, left: Tensor, right: Tensor, clusters: Tensor) -> Tensor:
    """(I − H_cc)⁻¹ e_c for each cluster c, where the hat matrix is H = left · right', both (n, r)."""
    _, members, sizes = clusters.unique(return_inverse=True, return_counts=True)
    order, result, rank = members.argsort(stable=True), torch.empty_like(residuals), left.shape[1]
    for size in sizes.unique().tolist():
        alike = order[sizes[members[order]] == size].view(-1, size)
        for index in alike.split(max(1, _CHUNK_ELEMENTS // (size * rank))):
            own, outer, inner = residuals[index, None], left[index], right[index].mT
            if size <= rank:
                result[index] = _solve_rest(outer @ inner, own)[..., 0]
            else:  # Woodbury's identity keeps the system as small as the features.
                result[index] = (own + outer @ _solve_rest(inner @ outer, inner @ own))[..., 0]
    return result


def _solve_rest(hat: Tensor, values: Tensor) -> Tensor:
    return torch.linalg.solve(torch.full_like(hat[0, 0], 1 + _LEAST_FREEDOM).diag_embed() - hat, values)
