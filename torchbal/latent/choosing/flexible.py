"""The search for a flexible model: its starting values, its number of traits, and its fit to all rows."""

from collections.abc import Iterable, Sequence
from copy import deepcopy
from dataclasses import replace

import torch
from torch import Tensor

from torchbal._internal.seeding import seeded
from torchbal.data import Schema
from torchbal.errors import DataError
from torchbal.latent.choosing.selection import Candidate, ModelSelection
from torchbal.latent.defining.flexible.association import Association
from torchbal.latent.defining.flexible.basis import MOST_TRAITS
from torchbal.latent.defining.flexible.module import FlexibleModule
from torchbal.latent.fitting.information import Information
from torchbal.latent.fitting.lattice import LatticeLikelihood
from torchbal.latent.fitting.smoothing import smooth
from torchbal.latent.posteriors.recipe import Recipe
from torchbal.latent.rows import Part

_MOST_SEARCHED_ROWS, _MOST_STARTING_ROWS = 4000, 2000
# Rounds of `smooth`: to compare numbers of traits, to finish the best, and on more rows than it was found on.
_FIRST_ROUNDS, _LATER_ROUNDS, _ROUNDS_ON_ALL = 2, 2, 2


class FlexibleFit:
    """A fitted model with the figures that compare it with others.

    Attributes:
        scores: (n, P): each row's, whitened by the `information`.
        leverages: (n,). Their sum is the effective number of parameters.
        optimism: (n,): how much of each row's log-likelihood it owes to its cluster's being in the fit.
        left_out: (n,): its log-likelihood under the fit to the other rows, to first order.
    """

    def __init__(self, likelihood: LatticeLikelihood, cluster_effect: float) -> None:
        self.likelihood, self.module, scores = likelihood, likelihood.module, likelihood.scores()
        self.information = likelihood.information_from([scores])
        self.scores, readings = self.information.whiten(scores.T.double()).T, self.module.proxies.readings
        self.leverages = likelihood.all_weights * self.scores.square().sum(1)
        knots = readings.knots[readings.continuous].numel()
        self.optimism = cluster_effect * (self.leverages + knots / likelihood.size)
        self.left_out = likelihood.by_row() - self.optimism


class FlexibleSearch:
    """Fits flexible models to a `part` of a selection's rows."""

    def __init__(self, selection: ModelSelection, part: Part) -> None:
        self.selection, self.schema, self.part = selection, selection.schema, part
        self.association = Association(self.schema.proxies, part)
        self._traits: dict[tuple[int, ...], Tensor] = {}

    def recipe(self, count: int) -> Recipe:
        return Recipe("flexible", {"dimensions": count}, tuning=self.selection.tuning, coding=self.selection.coding)

    def size(self, count: int) -> int:
        """The number of parameters with so many traits."""
        with seeded(0):
            module = self.recipe(count).build(self.selection.raw_schema, torch.device("cpu"))
        return sum(each.numel() for each in module.generative_parameters().values())

    def best(self, counts: Iterable[int]) -> FlexibleFit:
        """Each further trait needs three related proxies, and must gain two standard errors on left-out rows."""
        best = None
        for count in counts:
            self.selection.progress("Fitting the flexible model", count - 1, None)
            groups = self._groups(count)
            if best is not None and not all(map(self.association.identifies_trait, groups)):
                continue
            found = self.following(torch.stack([self._trait(group) for group in groups], 1), _FIRST_ROUNDS)
            if best is not None and not self.part.sampling.z_scores(found.left_out - best.left_out) > 2:
                break
            best = found
        assert best is not None
        return self._smoothed(best.likelihood, _LATER_ROUNDS, best.information)

    def _groups(self, count: int) -> list[tuple[int, ...]]:
        """A trait that no proxy is nearest to starts from one of the weakest proxies."""
        if self.schema.traits:
            names = [column.trait for column in self.schema.proxies]
            return [tuple(j for j, name in enumerate(names) if name == trait) for trait in self.schema.traits]
        groups, weakest = self.association.groups(count), self.association.strengths.sum(0).argsort().tolist()
        return groups + [(j,) for j in weakest[: count - len(groups)]]

    def _trait(self, group: tuple[int, ...]) -> Tensor:
        """(n,): rough values of the trait behind some proxies. A quick fit of one trait picks between two starts."""
        if group not in self._traits:
            best, *others = self.association.scores(group)
            for other in others:
                gains = self._left_out(group, other) - self._left_out(group, best)
                best = other if self.part.sampling.take(slice(len(gains))).z_scores(gains) > 1 else best
            # Its sign follows the rows' order, which does not depend on the signs of the columns.
            self._traits[group] = best if best @ torch.arange(len(best)).to(best).sin() > 0 else -best
        return self._traits[group]

    def _left_out(self, group: Sequence[int], scores: Tensor) -> Tensor:
        columns = tuple(replace(self.schema.proxies[j], trait=None, seen=False) for j in group)
        schema, some = replace(self.schema, proxies=columns, covariates=()), slice(_MOST_STARTING_ROWS)
        rows, sampling = self.part.take(some)
        rows = rows._replace(proxies=rows.proxies[:, list(group)], covariates=rows.covariates[:, :0])
        module = self._started(Recipe("flexible", {"dimensions": 1}), schema, Part(rows, sampling), scores[some, None])
        return self._smoothed(_likelihood(module, Part(rows, sampling)), _FIRST_ROUNDS).left_out

    def _started(self, recipe: Recipe, schema: Schema, part: Part, scores: Tensor) -> FlexibleModule:
        with seeded(self.selection.training_seed, self.selection.device):
            module = replace(recipe, tuning=self.selection.tuning).build(schema, self.selection.device).eval()
        assert isinstance(module, FlexibleModule)
        for each in module.penalized.values():
            each.rescale(each.scales / self.association.design_effect**0.5, self.association.design_effect)
        module.start(part.rows)
        module.follow(part.rows, scores)
        return module

    def following(self, scores: Tensor, rounds: int = _FIRST_ROUNDS + _LATER_ROUNDS) -> FlexibleFit:
        """A model that starts from rough values (n, p) of its traits."""
        module = self._started(self.recipe(scores.shape[1]), self.selection.raw_schema, self.part, scores)
        return self._smoothed(_likelihood(module, self.part), rounds)

    def _smoothed(self, likelihood: LatticeLikelihood, rounds: int, start: Information | None = None) -> FlexibleFit:
        smooth(likelihood, rounds, self.association.design_effect, start)
        return FlexibleFit(likelihood, self.association.cluster_effect)

    def candidate(self, fit: FlexibleFit) -> Candidate:
        """The model with its penalties chosen on all of the selection's rows, and entered in its comparison."""
        selection, module, information = self.selection, fit.module, fit.information
        whole = _likelihood(module, Part(selection.rows, selection.sampling))
        if whole.size > self.part.rows.size:
            selection.progress("Fitting the flexible model to all rows", 0, None)
            information = information.grown(whole.size / self.part.rows.size, selection.tuning.prior_scale)
            information = smooth(whole, _ROUNDS_ON_ALL, self.association.design_effect, information)
        selection.align_guide(module)
        left_out = LatticeLikelihood(module, selection.held_out.rows).leave_one_out(information)
        recipe, start = self.recipe(module.dimensions), self._start_of(whole) if selection.is_variational else {}
        selection.candidates.append(Candidate(recipe, module, left_out, selection.held_out.sampling, True, start=start))
        return selection.candidates[-1]

    @torch.no_grad()
    def _start_of(self, likelihood: LatticeLikelihood) -> dict[str, Tensor]:
        """For Lightning: starting values under the penalties that were chosen."""
        module, rows = deepcopy(likelihood.module), self.selection.rows
        for each in module.penalized.values():
            each.raw.zero_()
        module.start_treatment(rows)
        module.follow(rows, likelihood.posterior_means())
        return {name: value.detach() for name, value in module.generative_parameters().items()}


def _likelihood(module: FlexibleModule, part: Part) -> LatticeLikelihood:
    return LatticeLikelihood(module, part.rows, weights=part.sampling.relative(part.rows.proxies))


def trait_counts(schema: Schema, given: int | None = None) -> range:
    """The numbers of traits to try."""
    named, proxies = len(schema.traits), len(schema.proxies)
    if named and given not in (None, named):
        raise DataError(f"traits={given}, but the proxies come in {named} named groups. Give only one.")
    if named > MOST_TRAITS:
        raise DataError(
            f"The proxies name {named} traits, and the flexible model takes at most {MOST_TRAITS}. Merge some, or use "
            "the default latent model or DeepVAE."
        )
    if (count := named or given) is None:
        return range(1, min(MOST_TRAITS, max(1, proxies // 3)) + 1)
    if count > proxies:
        raise DataError(f"{count} traits cannot be fitted to {proxies} proxies. Ask for fewer.")
    return range(count, count + 1)


def search_part(selection: ModelSelection) -> tuple[Part, Tensor]:
    """The rows that a search looks at, and their positions."""
    index = selection.sampling.positions(selection.rows.size, _MOST_SEARCHED_ROWS, selection.seed, selection.device)
    return Part(selection.rows, selection.sampling).take(index), index
