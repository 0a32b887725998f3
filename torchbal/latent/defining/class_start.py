"""Starting memberships for class models: k-means, then EM on a plain mixture of the proxies."""

import torch
from torch import Tensor

from torchbal.latent.defining.features import ProxyFeatures
from torchbal.latent.defining.spectral import correlations, principal_axes, standardized
from torchbal.latent.rows import Rows
from torchbal.latent.settings import LatentTuning


def memberships(features: ProxyFeatures, rows: Rows, count: int, tuning: LatentTuning) -> Tensor:
    """Soft memberships (n, count). It draws from torch's default generator."""
    raw = features(rows.proxies)
    values, seen = standardized(raw), (~raw.isnan()).to(raw.dtype)
    axes = principal_axes(correlations(features, rows), min(count - 1, values.shape[1]), tuning.axis_steps)
    members = _cluster(values @ torch.nn.functional.normalize(axes, dim=0), count, *tuning.class_start[:3])
    # Indicators of categories are multinomial, and all other features are taken as normal.
    counted, indicators = features.level >= 0, raw.nan_to_num()
    for _ in range(tuning.class_start[3]):
        sizes = members.T @ seen + 1
        chances, means = (members.T @ indicators + indicators.mean(0)) / sizes, members.T @ values / sizes
        variances = (1 - (sizes * means.square()).sum(0) / len(values)).clamp(min=tuning.least_class_variance)
        slopes = means / variances * ~counted
        logits = indicators @ (chances.clamp(min=1e-6).log() * counted).T + values @ slopes.T
        members = (logits - seen @ (slopes * means).T / 2 + (members.sum(0) + 1).log()).clamp(min=-1e4).softmax(-1)
        members = members.clamp(min=1e-12)
    return members


def _cluster(values: Tensor, count: int, restarts: int, steps: int, spare: int) -> Tensor:
    """The best of a few k-means runs. Each starts from spare clusters and merges them, so that it seldom misses one."""
    picks = torch.stack([torch.randperm(len(values), device="cpu")[: spare * count] for _ in range(restarts)])
    members = _means_steps(values, values[picks.to(values.device)], steps // 2)[1]
    centers = _merged(members.mT @ values, members.sum(1) + 1e-9, count)
    distances, memberships = _means_steps(values, centers, steps)
    return memberships[distances.argmin(0, keepdim=True)][0]


def _means_steps(values: Tensor, centers: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """From the centres (runs, k, d) of each run to its distance, up to a constant, and its members (runs, n, k)."""
    numbers = torch.arange(centers.shape[1], device=values.device)
    for _ in range(steps):
        distances, nearest = (centers.square().sum(-1)[:, None] - 2 * values @ centers.mT).min(-1)
        members = (nearest[..., None] == numbers).to(values.dtype)
        centers = members.mT @ values / members.sum(1).clamp(min=1)[..., None]
    return distances.sum(1), members


def _merged(sums: Tensor, sizes: Tensor, count: int) -> Tensor:
    """Each run's centres when Ward's method has merged its clusters, with these sums and sizes, down to `count`."""
    totals = torch.cat([sums, sizes[..., None]], -1)
    while (left := totals.shape[1]) > count:
        sizes, numbers = totals[..., -1:], torch.arange(left, device=sums.device)
        centers = totals[..., :-1] / sizes
        costs = torch.cdist(centers, centers).square() * (sizes * sizes.mT) / (sizes + sizes.mT)
        pair = costs.masked_fill(numbers[:, None] == numbers, torch.inf).flatten(1).argmin(1)[:, None, None]
        first, second, places = pair // left, pair % left, numbers[:, None]
        totals = totals + (places == first) * totals.take_along_dim(second, 1)
        totals = totals.take_along_dim(places[:-1] + (places[:-1] >= second), 1)
    return totals[..., :-1] / totals[..., -1:]
