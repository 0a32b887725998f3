"""Checks of the tensors that callers pass in, and the flattening of their batch dimensions."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchbal._internal.checks import check_counts
from torchbal._internal.status import fixed_shapes, refuse
from torchbal.errors import DataError


def check_draws(z: Tensor, log_weights: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Check draws (..., n, B, p) and their log weights (..., n, B), and give both the same batch dimensions."""
    check_real(z, "z", "(..., n, B, p)", 3, hint=" For one draw per row pass z[..., None, :].")
    if log_weights is None:
        return z, None
    _check_tensor(log_weights, "log_weights", z.device)
    if log_weights.shape[-2:] != z.shape[-3:-1] or not log_weights.is_floating_point():
        raise DataError(
            f"log_weights must hold a float for each draw, (..., {z.shape[-3]}, {z.shape[-2]}), but is "
            f"{log_weights.dtype} of shape {tuple(log_weights.shape)}."
        )
    refuse(
        ~log_weights.detach().amax(-1).isfinite(),
        "log_weights{} holds NaN or +inf, or is -inf throughout. Each row needs a draw with a finite log weight.",
    )
    batch = broadcast_batches(z=z.shape[:-3], log_weights=log_weights.shape[:-2])
    return z.expand(*batch, *z.shape[-3:]), log_weights.expand(*batch, *log_weights.shape[-2:])


def check_assignment(treatment: Tensor, policy: Tensor, n: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Check treatments (..., n) and a policy (..., n, m), and return them as int64 and float64."""
    _check_tensor(treatment, "treatment", device)
    _check_tensor(policy, "policy", device)
    policy = policy.double()
    check_real(policy, "policy", "(..., n, m)", 2, hint=" For one label per row use torch.nn.functional.one_hot.")
    if treatment.shape[-1:] != (n,) or policy.shape[-2] != n or not treatment.numel():
        raise DataError(
            f"There are {n} rows, so treatment must be (..., {n}) and policy (..., {n}, m), but they are "
            f"{tuple(treatment.shape)} and {tuple(policy.shape)}."
        )
    codes, arms = treatment.long(), policy.shape[-1]
    refuse(
        (codes != treatment) | (codes < 0) | (codes >= arms),
        f"treatment{{}} is {{}}, but the policy has {arms} columns. "
        f"Code the treatments as 0 to {arms - 1}, in the order of those columns.",
        treatment,
    )
    return codes, policy


class Log(NamedTuple):
    """The inputs of `PolicyValueLayer`, with one batch shape."""

    z: Tensor
    treatment: Tensor
    outcome: Tensor
    wanted: Tensor
    """The policy times the sampling weights, whose mean is 1. It may have leading dimensions of its own."""
    log_weights: Tensor
    weights: Tensor
    clusters: Tensor | None
    shares: Tensor | None
    features: Tensor | None


def check_log(inputs: tuple, settings: Callable[[int], tuple[int, int, int]]) -> Log:
    """Check its arguments. The `settings` count the kernels, linear variances and γs for draws of p dimensions."""
    z, treatment, outcome, policy, log_weights, weights, clusters, shares, features = inputs
    z, log_weights = check_draws(z, log_weights)
    treatment, policy = check_assignment(treatment, policy, z.shape[-3], z.device)
    outcome, arms = check_rows("outcome", outcome, z), policy.shape[-1]
    weights = outcome.new_ones(z.shape[-3]) if weights is None else check_rows("sampling_weights", weights, z)
    refuse((weights < 0) | ~weights.any(-1, True), "sampling_weights{} is wrong. Give weights of 0 or more, not all 0.")
    rows = {"z": z[..., 0, 0], "treatment": treatment, "outcome": outcome, "sampling_weights": weights}
    if clusters is not None:
        rows["clusters"] = check_rows("clusters", clusters, z)
        refuse(clusters != clusters.long(), "clusters{} is no whole number. Give each cluster a code.")
        refuse((clusters == clusters[..., :1]).all(-1), "clusters{} has one value, and a standard error needs two.")
    batches = {name: each.shape[:-1] for name, each in rows.items()}
    whole = broadcast_batches(**batches, policy=policy.shape[:-2])
    shape = *whole[len(whole) - max(map(len, batches.values())) :], z.shape[-3]
    treatment, weights = treatment.expand(shape), (weights / weights.mean(-1, keepdim=True)).expand(shape)
    logged = (treatment.where(weights > 0, -1)[..., None, :] == torch.arange(arms, device=z.device)[:, None]).any(-1)
    unlogged = (wanted := policy * weights[..., None]).any(-2) & ~logged
    refuse(unlogged, "The policy uses treatment {}, which no row with any weight received. Give it probability 0.")
    if features is not None:
        features = check_shape("features", features, shape[:-1], (-1, shape[-1], -1))
    if shares is not None:
        kernels, *others = settings(z.shape[-1])
        shares = check_shape(
            "shares", shares, shape[:-1], (arms, kernels if features is None else features.shape[-3], *others)
        )
        sums = shares.detach().sum((-3, -2, -1), keepdim=True)
        refuse((shares < 0) | ((sums - 1).abs() > 1e-4), "shares{} is wrong. Each arm's are 0 or more, with the sum 1.")
        shares = shares / sums
    logs = (torch.zeros_like(z[..., 0]) if log_weights is None else log_weights).expand(*shape, -1)
    clusters = None if clusters is None else clusters.expand(shape)
    return Log(
        z.expand(*shape, -1, -1), treatment, outcome.expand(shape), wanted, logs, weights, clusters, shares, features
    )


def check_moments(scatter: Tensor, gaps: Tensor, gammas: int) -> None:
    check_real(scatter, "scatter", "(..., r, r)", 2)
    check_real(gaps, "gaps", "(..., 1, r)", 2)
    _check_tensor(gaps, "gaps", scatter.device)
    *batch, count, rank = gaps.shape
    if scatter.shape != (*batch, rank, rank) or count not in (1, gammas):
        raise DataError(
            f"scatter must be (..., r, r) and gaps (..., 1, r) or (..., {gammas}, r), with the same leading "
            f"dimensions, but they are {tuple(scatter.shape)} and {tuple(gaps.shape)}."
        )


def check_module(**modules: Any) -> None:
    for name, module in modules.items():
        if not isinstance(module, nn.Module | None):
            example = "RBF(1.0)" if name == "kernel" else "KernelBalanceLayer()"
            raise DataError(f"{name} must be a torch.nn.Module instance such as {example}, not {module!r}.")


def check_rows(name: str, values: Tensor, z: Tensor) -> Tensor:
    """Check a finite number (..., n) for each row of the draws z, and return them as float64."""
    _check_tensor(values, name, z.device)
    if values.shape[-1:] != (n := z.shape[-3],):
        raise DataError(f"There are {n} rows, so {name} must be (..., {n}), but it is {tuple(values.shape)}.")
    check_real(values.double(), name, "(..., n)", 1)
    return values.double()


def check_shape(name: str, values: Tensor, batch: tuple[int, ...], tail: tuple[int, ...]) -> Tensor:
    """Check finite floats that end in the sizes `tail`, where -1 is any. Return them for the batch, in float64."""
    wanted = f"({', '.join('any' if size < 0 else str(size) for size in (*batch, *tail))})"
    check_real(values, name, wanted, len(tail))
    with suppress(RuntimeError):
        if all(size in (-1, given) for size, given in zip(tail, values.shape[-len(tail) :], strict=True)):
            return values.double().expand(*batch, *tail)
    raise DataError(f"{name} must have shape {wanted}, not {tuple(values.shape)}.")


def check_target(target: Tensor, arms: int, rank: int, device: torch.device) -> None:
    _check_tensor(target, "target", device)
    check_real(target, "target", "(..., m, r)", 2)
    if target.shape[-2:] != (arms, rank):
        raise DataError(
            f"target must hold the {rank} features for each of the {arms} treatments, (..., {arms}, {rank}), but is "
            f"{tuple(target.shape)}."
        )


def check_real(values: Tensor, name: str, shape: str, ndim: int, hint: str = "") -> None:
    """Check that `values` is a non-empty tensor of finite floats with at least `ndim` dimensions."""
    _check_tensor(values, name, None)
    if values.ndim < ndim:
        raise DataError(f"{name} must have shape {shape}, not {tuple(values.shape)}.{hint}")
    if not values.numel():
        raise DataError(f"{name} is empty: its shape is {tuple(values.shape)}. Every dimension needs an entry.")
    if not values.is_floating_point():
        raise DataError(f"{name} must hold floats, not {values.dtype}. Convert it with {name}.double().")
    # The sum is a fast first test that allocates nothing. It can overflow, so it does not have the last word.
    if fixed_shapes() or not values.detach().sum().isfinite():
        refuse(~values.isfinite(), name + "{} is NaN or infinite. Repair or remove that row.")


def check_approximation(tolerance: float, max_rank: int) -> None:
    """Check the two settings of the low-rank approximation."""
    if not 0 <= tolerance < 1:
        raise DataError(f"tolerance must be at least 0 and below 1, not {tolerance!r}.")
    check_counts(1, max_rank=max_rank)


def broadcast_batches(**batches: tuple[int, ...]) -> tuple[int, ...]:
    """The common batch shape of the named inputs."""
    try:
        if torch.compiler.is_compiling():
            return tuple(torch.broadcast_shapes(*batches.values()))
        # torch.broadcast_shapes imports SymPy on its first call, which takes longer than most solves.
        return np.broadcast_shapes(*batches.values())
    except ValueError as error:
        listed = ", ".join(f"{name} {tuple(batch)}" for name, batch in batches.items() if batch)
        raise DataError(f"The batch dimensions do not broadcast: {listed}. Make them equal, or 1.") from error


def flatten_batch(values: Tensor, batch: tuple[int, ...], ndim: int) -> Tensor:
    """Broadcast all but the last `ndim` dimensions to `batch`, and merge them into one."""
    tail = values.shape[values.ndim - ndim :]
    return values.expand((*batch, *tail)).reshape(math.prod(batch), *tail)


def _check_tensor(values: Any, name: str, device: torch.device | None) -> None:
    if not isinstance(values, Tensor):
        raise DataError(f"{name} must be a tensor, not {type(values).__name__}. Convert it with torch.as_tensor.")
    if device is not None and values.device != device:
        raise DataError(f"{name} is on {values.device}, but the other inputs are on {device}. Move it there.")
