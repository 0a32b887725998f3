"""A model that has been chosen for a log, and the training and last steps, which the models of many logs can share."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchbal.latent.choosing.in_step import make_fits
from torchbal.latent.choosing.selection import Candidate, ModelSelection
from torchbal.latent.fitting.tasks import Task, Trained
from torchbal.latent.fitting.trainer import train
from torchbal.latent.posteriors.posterior import Posterior
from torchbal.latent.rows import Part


class Draft(NamedTuple):
    """If the selection `defers` its recipe, the posterior's module is at its starting values."""

    selection: ModelSelection
    posterior: Posterior
    whole: Part | None = None
    """The log, if the selection may have only a sample of it."""

    @property
    def tasks(self) -> list[Task]:
        """The model, and then the members of its ensemble."""
        selection, recipe = self.selection, self.posterior.recipe
        if not selection.defers(recipe):
            return []
        first = selection.task(recipe, self.posterior.module)
        return [first, *(_reweighted(first, number) for number in range(recipe.members))]

    def trained(self, results: Sequence[Trained]) -> tuple[Posterior, Candidate | None]:
        """The posterior after the `tasks`, and its candidate if that is yet to be moved to the maximum."""
        if results:
            return self.selection.trained(self.posterior, results[0])
        return self.posterior, self.selection.unfinished

    def finished(self, tasks: Sequence[Task], posterior: Posterior, candidate: Candidate | None) -> Posterior:
        posterior = posterior if candidate is None else self.selection.polished(posterior, candidate)
        if members := tasks[1:]:
            bare = replace(posterior, comparison=[], _history=())
            posterior = replace(posterior, ensemble=tuple(replace(bare, module=each.module) for each in members))
        return posterior if self.whole is None else self.selection.extended(posterior, self.whole)


def _reweighted(task: Task, number: int) -> Task:
    """A replicate of the Bayesian bootstrap, in which a cluster shares its weight."""
    rng, (rows, sampling) = np.random.default_rng([task.seed, number]), task.train
    units = (
        torch.arange(rows.size, device=rows.proxies.device)
        if sampling.clusters is None
        else sampling.clusters.unique(return_inverse=True)[1]
    )
    weights = torch.from_numpy(rng.exponential(size=rows.size)).to(rows.proxies)[units]
    part = Part(rows, sampling._replace(weights=weights * sampling.relative(weights)))
    return task._replace(module=deepcopy(task.module), train=part, seed=int(rng.integers(2**31)))


def completed(drafts: Sequence[Draft], device: torch.device | None = None) -> list[Posterior]:
    """The drafts have the same settings of training. Those of one shape are finished as a stack, on the `device`."""
    first, tasks, results = drafts[0].selection, [each.tasks for each in drafts], iter(list[Trained]())
    if every := [task for own in tasks for task in own]:
        first.progress("Starting Lightning", 0, None)
        stage = f"Training the {drafts[0].posterior.description}"
        results = iter(
            train(every, first.training, device or first.device, lambda done: first.progress(stage, done, None))
        )
    trained = [draft.trained([next(results) for _ in own]) for draft, own in zip(drafts, tasks, strict=True)]
    fits = [draft.selection.last_fit(last) for draft, (_, last) in zip(drafts, trained, strict=True) if last]
    make_fits([each for each in fits if each is not None], device)
    return [draft.finished(own, *after) for draft, own, after in zip(drafts, tasks, trained, strict=True)]
