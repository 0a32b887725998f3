"""From the winner of a selection to a posterior that has been tested and repaired, with its rivals."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch

from torchbal.latent.choosing.challenge import Challenger, challenger, may_be_flexible
from torchbal.latent.choosing.repair_search import LEAST_ODDS, Repaired, Search, odds, retried, search_rows
from torchbal.latent.choosing.selection import Candidate, ModelSelection
from torchbal.latent.defining.base import LatentModule
from torchbal.latent.defining.measured import MeasuredModule
from torchbal.latent.defining.sides import first_stage
from torchbal.latent.posteriors.posterior import Posterior
from torchbal.latent.posteriors.recipe import Recipe

_MOST_SHORTFALL = 1.5

_Rival = tuple[float, Recipe, LatentModule]
"""Its odds against the chosen model, and what it is."""


def finish_with_repairs(selection: ModelSelection, winner: Candidate) -> Posterior:
    if not isinstance(winner.module, MeasuredModule):
        return selection.finish(winner)
    index = selection.sampling.positions(
        selection.rows.size, search_rows(winner.module), selection.seed, selection.device
    )
    search = Search(selection.rows.take(index), selection.sampling.take(index), selection.seed, selection.progress)
    at_maximum = len(index) == selection.rows.size and selection.is_at_maximum(winner)
    seeks_curves = may_be_flexible(selection.schema, selection.rows.size)
    found = search.run(winner.module, at_maximum=at_maximum, seeks_curves=seeks_curves)
    flexible = challenger(selection, found, index)
    if flexible is not None and flexible.wins:
        return _finish_flexible(selection, flexible, (winner.recipe.of(found.module), found))
    if found.rivals and selection.rows.size >= 2 * len(index):
        unseen = index.new_ones(selection.rows.size, dtype=torch.bool).index_fill(0, index, False).nonzero()[:, 0]
        found = retried(found, selection.rows.take(unseen), selection.sampling.take(unseen), selection.seed)
    others: list[_Rival] = [(own, winner.recipe.of(other), other) for own, other in found.rivals]
    if found.confounding and not found.module.repairs:
        others += _close_to(selection, winner)
    if flexible is not None:
        module = flexible.fit.module
        others.append((odds(flexible.lead), flexible.search.recipe(module.dimensions), module))
    if found.module.nuisance:  # It has brought a new guide.
        selection.align_guide(found.module)
    posterior = selection.finish(replace(winner, recipe=winner.recipe.of(found.module), module=found.module))
    return _tested(posterior, others, found.misfit, found.confounding)


def _finish_flexible(selection: ModelSelection, flexible: Challenger, beaten: tuple[Recipe, Repaired]) -> Posterior:
    """The repaired model stays as a rival, if it lost narrowly."""
    (recipe, found), search, own = beaten, flexible.search, odds(-flexible.lead)
    others = [(own, recipe, found.module)] if own > LEAST_ODDS else []
    posterior = selection.finish(search.candidate(flexible.fit))
    return _tested(posterior, others, flexible.allowed_misfit(found), found.confounding or 1.0)


def _tested(posterior: Posterior, others: Sequence[_Rival], misfit: float, confounding: float) -> Posterior:
    bare = replace(posterior, information=None, comparison=[])
    rivals = tuple((own, replace(bare, recipe=recipe, module=other)) for own, recipe, other in others)
    return replace(posterior, tested=True, rivals=rivals, misfit=misfit, confounding=confounding)


def finish_bridge(selection: ModelSelection, winner: Candidate) -> Posterior:
    """A bridge with one more dimension is a rival, if that dimension failed its test narrowly."""
    posterior, stage = selection.finish(winner), first_stage(selection.schema, selection.rows, selection.tuning)
    if stage.shortfall > _MOST_SHORTFALL:
        return posterior
    larger = selection.solve_candidate(Recipe("bridge", {**winner.recipe.options, "dimensions": stage.rank + 1}))
    rival = replace(posterior, recipe=larger.recipe, module=larger.module, information=None, comparison=[])
    return replace(posterior, rivals=((odds(-stage.shortfall), rival),))


def _close_to(selection: ModelSelection, winner: Candidate) -> list[_Rival]:
    """The candidates that lost narrowly: those of another family, and larger ones that led, but not clearly."""
    close = []
    for other in selection.candidates:
        larger = other.recipe.kind == winner.recipe.kind and other.module.dimensions > winner.module.dimensions
        lead = selection.leads.get((other, winner), other.lead(winner) - 2 if larger else -math.inf)
        if lead > -1:
            selection.maximize(other)
            close.append((odds(lead), other.recipe, other.module))
    return close
