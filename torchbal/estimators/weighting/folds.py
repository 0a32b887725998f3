"""Holding rows out: random splits that keep every treatment in every part, and the residuals of a held-out cluster."""

import torch
from torch import Tensor

from torchbal._internal.seeding import shuffled

_CHUNK_ELEMENTS = 4_000_000
_LEAST_FREEDOM = 1e-6


def ranks_in_arm(treatment: Tensor, order: Tensor) -> Tensor:
    """Each row's place (n,), from 0, among its arm's rows in `order`. Renaming the arms changes none of them."""
    order = order.to(treatment.device)
    order = order[treatment[order].argsort(stable=True)]
    counts = treatment.bincount()
    places = torch.arange(len(order), device=order.device) - (counts.cumsum(0) - counts)[treatment[order]]
    return torch.empty_like(order).index_copy_(0, order, places)


def assign_folds(treatment: Tensor, clusters: Tensor | None, folds: int, seed: int) -> Tensor:
    """Each row's fold (n,). A cluster stays whole, and is dealt with the others that share its rarest treatment."""
    if clusters is None:
        return ranks_in_arm(treatment, shuffled(len(treatment), seed)) % folds
    codes, members = clusters.unique(return_inverse=True)
    present = treatment.new_zeros(len(codes), int(treatment.max()) + 1)
    present[members, treatment] = 1
    rarest = torch.where(present > 0, present.sum(0), len(codes) + 1).argmin(1)
    return (ranks_in_arm(rarest, shuffled(len(codes), seed)) % folds)[members]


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
