"""Checks of what `PolicyValueLayer` is given beyond the draws."""

from torch import Tensor

from torchbal.balance.inputs import broadcast_batches, check_assignment, check_rows, check_shape, refuse
from torchbal.balance.value.records import SettingsGrid


def check_log(
    z: Tensor, treatment: Tensor, outcome: Tensor, policy: Tensor, weights: Tensor | None, clusters: Tensor | None
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor | None]:
    """The same, with one batch shape for all but the policy, and with sampling weights of mean 1."""
    treatment, policy = check_assignment(treatment, policy, z.shape[-3], z.device)
    outcome = check_rows("outcome", outcome, z)
    weights = outcome.new_ones(z.shape[-3]) if weights is None else check_rows("sampling_weights", weights, z)
    refuse((weights < 0) | ~weights.any(-1, True), "sampling_weights{} is wrong. Give weights of 0 or more, not all 0.")
    rows = {"z": z[..., 0, 0], "treatment": treatment, "outcome": outcome, "sampling_weights": weights}
    if clusters is not None:
        rows["clusters"] = check_rows("clusters", clusters, z)
        refuse(clusters != clusters.long(), "clusters{} is no whole number. Give each cluster a code.")
        refuse((clusters == clusters[..., :1]).all(-1), "clusters{} has one value, and a standard error needs two.")
    batches = {name: each.shape[:-1] for name, each in rows.items()}
    whole = broadcast_batches(**batches, policy=policy.shape[:-2])
    shape = *whole[len(whole) - max(map(len, batches.values())) :], -1
    treatment, weights = treatment.expand(shape), (weights / weights.mean(-1, keepdim=True)).expand(shape)
    logged = weights.new_zeros(*shape[:-1], policy.shape[-1]).scatter_add(-1, treatment, weights) > 0
    unlogged = (policy * weights[..., None]).any(-2) & ~logged
    refuse(unlogged, "The policy uses treatment {}, which no row with any weight received. Give it probability 0.")
    return treatment, outcome.expand(shape), policy, weights, None if clusters is None else clusters.expand(shape)


def check_shares(shares: Tensor, batch: tuple[int, ...], arms: int, grid: SettingsGrid) -> Tensor:
    settings = len(grid.blocks), len(grid.linear_variances), len(grid.gammas)
    shares = check_shape("shares", shares, batch, (arms, *settings))
    totals = shares.detach().sum((-3, -2, -1), keepdim=True)
    refuse((shares < 0) | ((totals - 1).abs() > 1e-4), "shares{} is wrong. Each arm's are 0 or more, with the sum 1.")
    return shares / totals
