"""A chosen model fitted again. Each result is the old posterior with its new fit, so nothing else of it is lost."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import cast

from torch import Tensor

from torchbal._internal.progress import Progress
from torchbal.data import Schema
from torchbal.latent.choosing.drafts import Draft, completed
from torchbal.latent.choosing.flexible import FlexibleSearch, search_part
from torchbal.latent.choosing.selection import Candidate, ModelSelection
from torchbal.latent.defining.flexible.module import FlexibleModule
from torchbal.latent.defining.measured import MeasuredModule
from torchbal.latent.fitting.lattice import LatticeLikelihood
from torchbal.latent.fitting.together import maximize_together
from torchbal.latent.posteriors.posterior import Posterior
from torchbal.latent.rows import Part

_OF_THE_FIT = (
    "module",
    "recipe",
    "schema",
    "training",
    "seed",
    "rows",
    "fingerprint",
    "converged",
    "information",
    "ensemble",
)


def _with_fit(posterior: Posterior, fitted: Posterior) -> Posterior:
    return replace(posterior, **{name: getattr(fitted, name) for name in _OF_THE_FIT})


def resampled(posterior: Posterior, whole: Part, indices: Sequence[Tensor], seeds: Sequence[int]) -> list[Posterior]:
    """The model fitted to the rows at each of the `indices`, which may repeat."""
    if posterior.information is None:
        return [_retrained(posterior, whole, index, seed) for index, seed in zip(indices, seeds, strict=True)]
    models = [replace(posterior, module=deepcopy(posterior.module)) for _ in indices]
    likelihoods = [
        model.likelihood(rows, sampling.relative(rows.proxies))
        for model, (rows, sampling) in zip(models, map(whole.take, indices), strict=True)
    ]
    maximize_together(likelihoods, start=posterior.factored, informed=False)
    return models


def _retrained(posterior: Posterior, whole: Part, index: Tensor, seed: int) -> Posterior:
    rows, sampling = whole.take(index)
    # Copies of a row stay on one side of the split.
    sampling = sampling._replace(clusters=index if sampling.clusters is None else sampling.clusters)
    settings = replace(posterior.training, method="auto"), seed, posterior.recipe.tuning
    selection = ModelSelection(rows, posterior.schema, *settings, sampling=sampling, coding=posterior.recipe.coding)
    return _with_fit(posterior, selection.finish(selection.fit_candidate(replace(posterior.recipe, members=0))))


def _flexible_from(selection: ModelSelection, model: Posterior) -> Candidate:
    """It starts from the traits of the `model`, which lacks the selection's last covariates."""
    search, count = FlexibleSearch(selection, search_part(selection)[0]), len(model.schema.covariate_names)
    rows = search.part.rows._replace(covariates=search.part.rows.covariates[:, :count])
    means = LatticeLikelihood(cast(FlexibleModule, model.module), rows).posterior_means()
    return search.candidate(search.following(means))


def with_covariates(posterior: Posterior, whole: Part, schema: Schema, progress: Progress) -> Posterior:
    """The model and its rivals, fitted to a log whose `schema` has further covariates after the earlier ones."""
    settings = replace(posterior.training, method="auto"), posterior.seed, posterior.recipe.tuning
    selection = ModelSelection.on_sample(whole, schema, *settings, progress, lambda rows: posterior.recipe.coding)

    def refitted(model: Posterior) -> Posterior:
        if model.recipe.solved:
            candidate = selection.solve_candidate(model.recipe)
        elif model.module.on_lattice:
            candidate = _flexible_from(selection, model)
        elif posterior.information is None or not isinstance(model.module, MeasuredModule):
            candidate = selection.only_candidate(model.recipe)
        else:
            candidate = selection.continue_from(model)
        return _with_fit(model, completed([Draft(selection, selection.finish(candidate, train_guide=False))])[0])

    result = selection.extended(refitted(posterior), whole)
    rivals = tuple((odds, replace(refitted(rival), information=None)) for odds, rival in posterior.rivals)
    return replace(result, rivals=rivals)
