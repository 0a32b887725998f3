"""Many likelihoods moved to their maxima. Those of one shape form a stack, and each ends as it would alone."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbal._internal.grouping import in_groups
from torchbal._internal.stacking import ModuleStack
from torchbal._internal.transfers import stacked_on
from torchbal.latent.fitting.analytic import AnalyticLikelihood
from torchbal.latent.fitting.information import Information
from torchbal.latent.fitting.likelihood import Likelihood
from torchbal.latent.fitting.stacked import StackedLikelihood
from torchbal.latent.rows import rows_of

# Of a member. On a CPU, a larger likelihood already spends its time on arithmetic and not on calls.
_MOST_CHUNKS, _MOST_ACCELERATOR_CHUNKS = 0.15, 2.0


class Maximum(NamedTuple):
    reached: bool
    information: Information | None
    """There, if it was asked for."""
    leave_one_out: Tensor | None = None
    """As `Likelihood.leave_one_out`, if it came with the information at no further cost."""


def maximize_together(
    likelihoods: Sequence[Likelihood],
    shapes: Sequence[Hashable] | None = None,
    *,
    start: Information | None = None,
    tolerance: float | None = None,
    rounds: int | None = None,
    informed: bool = True,
    device: torch.device | None = None,
) -> list[Maximum]:
    """`maximize` for each of the `likelihoods`, whose modules are moved in place.

    Args:
        likelihoods: Each of a module of its own.
        shapes: Each module's `Recipe.shape`. By default they are copies of one module.
        start: The information from which all take their first steps. By default each has its own.
        tolerance, rounds: As in `Likelihood.maximize`.
        informed: Whether to find the information at each maximum.
        device: Where a stack is computed. The default is where its members are.
    """

    def maximize(alike: list[Any]) -> list[Maximum]:
        if len(alike) > 1:
            limits = tolerance or alike[0].tolerance, rounds or alike[0].rounds
            return _as_stack(alike, start, *limits, informed, device or alike[0].tilt.device)
        reached = alike[0].maximize(start, None, tolerance, rounds)
        return [Maximum(reached, alike[0].information() if informed else None)]

    labels = [
        (shape, each.size, each.draws, each.seed, each.prefix)
        if shape is not None and _can_stack(each, device or each.tilt.device)
        else place
        for place, (each, shape) in enumerate(zip(likelihoods, shapes or [()] * len(likelihoods), strict=True))
    ]
    return in_groups(labels, maximize, likelihoods)


def _can_stack(likelihood: Likelihood, device: torch.device) -> bool:
    """Heavy tails and careless rows branch on their data, and an information by blocks has steps of its own."""
    if type(likelihood) is not AnalyticLikelihood or likelihood.module.heavy_tails or not likelihood.tuning.stacks:
        return False
    largest = _MOST_CHUNKS if device.type == "cpu" else _MOST_ACCELERATOR_CHUNKS
    small = len(likelihood.tilt) <= likelihood.tuning.whole_information[0]
    return small and likelihood.size * likelihood.chunks_per_row <= largest


def _as_stack(
    members: list[AnalyticLikelihood],
    start: Information | None,
    tolerance: float,
    rounds: int,
    informed: bool,
    device: torch.device,
) -> list[Maximum]:
    first, home = members[0], members[0].tilt.device
    stack = ModuleStack.of([each.module for each in members], device)
    if len({*(factors := [each.module.noise_factor for each in members])}) > 1:
        stack.state["noise_factor"] = torch.tensor(factors, dtype=torch.float64, device=device)
        stack.module.noise_factor = stack.state["noise_factor"][0]
    fields = zip(*(map(torch.cat, zip(*each.chunks, strict=True)) for each in members), strict=True)
    rows = rows_of(stacked_on(field, device) for field in fields)
    weights = stacked_on([torch.cat(each.weights) for each in members], device)
    likelihood = StackedLikelihood(stack, rows, weights, first.draws, first.seed, first.prefix)
    if start is not None:
        start = Information.of(start.blocks[0].to(device).expand(len(members), -1, -1))
    reached = likelihood.is_close(likelihood.climb(start, tolerance, rounds), tolerance).tolist()
    for member, point, counts in zip(members, likelihood.point.to(home), likelihood.counts.tolist(), strict=True):
        member.move(point)
        member.count_work(*counts)
    if not informed:
        return [Maximum(each, None) for each in reached]
    information, left_out = likelihood.information_and_leave_one_out()
    found = zip(reached, information.blocks[0].to(home), left_out.to(home), strict=True)
    return [Maximum(each, Information.of(block.clone()), by_row) for each, block, by_row in found]
