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
    runs = []
    for own in picks.to(values.device):
        members = _means_steps(values, values[own], steps // 2)[1]
        centers = _merged(members.T @ values, members.sum(0) + 1e-9, count)
        runs.append(_means_steps(values, centers, steps))
    distances, memberships = map(torch.stack, zip(*runs, strict=True))
    return memberships[distances.argmin(0, keepdim=True)][0]


def _means_steps(values: Tensor, centers: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    numbers = torch.arange(len(centers), device=values.device)
    for _ in range(steps):
        distances, nearest = torch.addmm(centers.square().sum(-1), values, centers.T, alpha=-2).min(-1)
        members = (nearest[:, None] == numbers).to(values.dtype)
        centers = members.T @ values / members.sum(0).clamp(min=1)[:, None]
    return distances.sum(), members


def _merged(sums: Tensor, sizes: Tensor, count: int) -> Tensor:
    """The centres that are left when Ward's method has merged clusters with these sums and sizes down to `count`."""
    while (left := len(sizes)) > count:
        centers, numbers = sums / sizes[:, None], torch.arange(left, device=sums.device)
        costs = torch.cdist(centers, centers).square() * sizes.outer(sizes) / (sizes[:, None] + sizes)
        pair = costs.masked_fill(numbers[:, None] == numbers, torch.inf).flatten().argmin(0, keepdim=True)
        first, second = pair // left, pair % left
        joins, kept = numbers == first, numbers[:-1] + (numbers[:-1] >= second)
        sums, sizes = (sums + joins[:, None] * sums[second])[kept], (sizes + joins * sizes[second])[kept]
    return sums / sizes[:, None]
