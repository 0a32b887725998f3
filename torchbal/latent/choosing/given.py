"""A given factor or class model, fitted to many logs as one stack: from its starting values to the maximum.

Nothing is searched and nothing is trained, so all logs of one shape take the same steps on one device.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbal._internal.grouping import places_by_label
from torchbal._internal.seeding import seeded
from torchbal._internal.stacking import ModuleStack
from torchbal._internal.transfers import on_device, stacked_on
from torchbal.data import LoggedData, Schema
from torchbal.latent.choosing.selection import damped
from torchbal.latent.defining.coding import Coding, find_cuts
from torchbal.latent.defining.warp import Warp
from torchbal.latent.fitting.likelihood import few_draws
from torchbal.latent.fitting.stacked import StackedLikelihood
from torchbal.latent.posteriors.recipe import Recipe
from torchbal.latent.rows import Rows, rows_of
from torchbal.latent.settings import CURRENT_LATENT, LatentTuning

# The start and the first information matrix only point the way, so they are rougher than those of a search.
_TUNING = replace(CURRENT_LATENT, axis_steps=4, rough_rows=640)
_START_ROWS = 4000
_SLACK = 4
"""Times the tolerance of a single fit. What is left moves an estimate by a few hundredths of its standard error."""


class StackedFit(NamedTuple):
    places: list[int]
    """Of its members among the logs."""
    likelihood: StackedLikelihood
    """At each member's maximum."""
    converged: Tensor


def fit_given(
    recipe: Recipe,
    logs: Sequence[LoggedData],
    draws: int | None,
    device: torch.device,
    precision: torch.dtype,
    *,
    rough: bool = True,
) -> Iterator[StackedFit]:
    """A stack for each shape that the logs have once their proxies are coded.

    The logs have one length and one `layout`, and either all or none of them have sampling weights. A `rough` fit
    takes fewer than the default draws, unless their number is given. It ends with all of them.
    """
    members = [Rows.of(each, each.proxies.device) for each in logs]
    rows = rows_of(stacked_on(parts, device) for parts in zip(*members, strict=True))
    given = [each.weights for each in logs if each.weights is not None]
    weights = stacked_on(given, device) if given else torch.ones_like(rows.proxies[..., 0])
    weights = weights / weights.mean(-1, keepdim=True)
    codings = [Coding()] * len(logs)
    if recipe.options.get("warp"):
        if suspects := _far_from_normal(rows.proxies, logs[0].schema):
            # Their coding branches on the data, so it is done on the host, with one copy each way.
            chosen = on_device(torch.tensor(suspects, device="cpu"), device)
            proxies = rows.proxies[chosen].cpu()
            for place, own in zip(suspects, proxies, strict=True):
                codings[place] = _recode(own, logs[place].schema)
            rows.proxies[chosen] = on_device(proxies, device)
        recipe = replace(recipe, options=recipe.options | {"warp": False})
    groups = places_by_label(tuple((j, len(cuts)) for j, cuts in coding.cuts) for coding in codings)
    for places in groups:
        index = places if len(groups) > 1 else slice(None)
        own = rows_of(part[index] for part in rows)
        stack = _started(replace(recipe, coding=codings[places[0]]), logs[places[0]].schema, own)
        # The likelihood is mostly smoother than a kernel's features, and so needs fewer draws.
        few = (draws or few_draws(stack.module) or stack.module.draw_count() // 2 + 2) if rough else draws
        likelihood = StackedLikelihood(stack, own, weights[index], few, precision=precision, guided=False)
        likelihood.trusts_last_step, tolerance = True, _SLACK * likelihood.tolerance
        if not rough:  # A climb holds its draws still near its end, so a second one starts from those of the maximum.
            likelihood.climb(None, tolerance, likelihood.rounds)
        converged = likelihood.is_close(likelihood.climb(None, tolerance, likelihood.rounds), tolerance)
        likelihood.use_draws(draws)
        yield StackedFit(places, likelihood, converged)


def _far_from_normal(proxies: Tensor, schema: Schema) -> list[int]:
    """The members whose continuous proxies (R, n, q) may need a warp or ranges, and so a closer look one by one.

    To first order a normal probability plot misses skewness²/18 + excess kurtosis²/96 of the variance. A member is
    suspect at half of what a warp needs, or if values pile up at either end.
    """
    continuous = [j for j, own in enumerate(schema.proxies) if own.kind == "continuous" and own.noise is None]
    if not continuous:
        return []
    values = torch.stack([proxies[..., j] for j in continuous], 1)
    counts = (~values.isnan()).sum(-1)
    ends = values.nan_to_num(torch.inf).amin(-1, True), values.nan_to_num(-torch.inf).amax(-1, True)
    piled = torch.maximum(*((values == end).sum(-1) for end in ends)) >= _TUNING.least_pile * counts
    values = (values - values.nansum(-1, True) / counts[..., None]).nan_to_num_()
    squares = values.square()
    second, third, fourth = (
        torch.linalg.vecdot(*pair) / counts for pair in ((values, values), (squares, values), (squares, squares))
    )
    misfit = third.square() / second**3 / 18 + (fourth / second**2 - 3).square() / 96
    suspect = (piled | (misfit > (0.015 + 5 / counts) / 2)).any(-1)
    return [place for place, flag in enumerate(suspect.tolist()) if flag]


def _recode(proxies: Tensor, schema: Schema) -> Coding:
    """Change the proxies in place to what `FactorModel` takes. A warp has no parameters, so it is applied only once."""
    rows = Rows(proxies, proxies[:, :0], proxies.new_zeros(len(proxies), dtype=torch.long))
    coding = Coding(find_cuts(rows, schema, _TUNING))
    with torch.device("cpu"):
        warp = Warp(coding.schema(schema))
    warp.start(rows := coding.rows(rows), _TUNING.symmetric)
    proxies.copy_(warp(rows).proxies)
    return coding


def _tuning(schema: Schema) -> LatentTuning:
    kinds = {column.kind for column in schema.proxies}
    if kinds == {"continuous"}:
        # A row's posterior is nearly normal, so one Newton step finds its mode and a short grid covers it.
        return replace(_TUNING, mode_steps=2, grid_points=11, grid_radius=4.0)
    if kinds & {"binary", "ordinal"}:
        # The EM that starts classes takes these as normal. Run for long, it makes a class of one proxy's level.
        return replace(_TUNING, class_start=(*_TUNING.class_start[:3], 2))
    return _TUNING


@torch.no_grad()
def _started(recipe: Recipe, schema: Schema, rows: Rows) -> ModuleStack:
    count, size = rows.treatment.shape
    recipe = replace(recipe, tuning=_tuning(recipe.coding.schema(schema)))
    with seeded(0):
        module: Any = damped(recipe, schema).build(schema, rows.proxies.device).eval()
    # Each member has the anchors of its own factors.
    names = [name for name, _ in module.named_parameters() if not name.startswith("encoder.")]
    stack = ModuleStack.copies(module, count, names if module.discrete else [*names, "position"])
    some = rows_of(part[:, :: -(-size // _START_ROWS)] for part in rows)
    with seeded(0):
        stack.map(lambda own: module.start(own) or (), slice(None), some)
    # The floor is added to each noise, which would leave the start several standard errors off on a long log.
    log_noise = stack.state["measurement.log_noise"]
    log_noise.copy_((log_noise.exp() - _TUNING.noise_floor).clamp(min=_TUNING.noise_floor / 3).log())
    return stack
