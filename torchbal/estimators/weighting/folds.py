"""Holding rows out: random splits that keep every treatment in every part."""

import torch
from torch import Tensor

from torchbal._internal.seeding import shuffled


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
