"""Random splits of a log's rows that keep every treatment in every part."""

import torch
from torch import Tensor


def ranks_in_arm(treatment: Tensor, order: Tensor) -> Tensor:
    """Each row's place (n,), from 0, among its arm's rows in `order`. Renaming the arms changes none of them."""
    order = order.to(treatment.device)
    order = order[treatment[order].argsort(stable=True)]
    counts = treatment.bincount()
    places = torch.arange(len(order), device=order.device) - (counts.cumsum(0) - counts)[treatment[order]]
    return torch.empty_like(order).index_copy_(0, order, places)
