"""Trains candidate models on one split of a log, compares them on the held-out rows, and finishes the best."""

import math
from copy import deepcopy
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchbal.data import LoggedData, Schema
from torchbal.latent.dependence import mean_square, residual_correlations
from torchbal.latent.module import LatentModule
from torchbal.latent.modules.measured import MeasuredModule
from torchbal.latent.posterior import Posterior
from torchbal.latent.recipe import Recipe
from torchbal.latent.repairs.search import Search, odds, search_rows
from torchbal.latent.rows import Rows, Sampling
from torchbal.latent.scoring import MOST_PARAMETERS, Likelihood
from torchbal.latent.settings import Training
from torchbal.latent.training import Part, held_out_likelihood, train
from torchbal.progress import Progress, no_progress
from torchbal.seeding import seeded, shuffled

_MOST_HELD_OUT = 2000
_SLIGHT_CORRELATION = 0.01
_CHECKED_DRAWS, _GOOD_GUIDE = 32, 0.85


@dataclass(frozen=True, eq=False)
class Candidate:
    recipe: Recipe
    module: LatentModule
    held_out: Tensor
    """The log-likelihood of each held-out row."""
    sampling: Sampling
    """Of those rows."""
    stopped: bool

    @property
    def score(self) -> float:
        return float(self.sampling.mean(self.held_out))

    def lead(self, other: "Candidate") -> float:
        """The mean of paired differences, in standard errors."""
        return float(self.sampling.z_scores(self.held_out - other.held_out))

    def clearly_beats(self, other: "Candidate") -> bool:
        """By two standard errors: a trait that is not there would add variance to every estimate."""
        return self.lead(other) > 2


class ModelSelection:
    """One split of some rows. A cluster stays on one side of it."""

    def __init__(
        self,
        rows: Rows,
        schema: Schema,
        training: Training,
        seed: int,
        progress: Progress = no_progress,
        sampling: Sampling | None = None,
    ) -> None:
        self.rows, self.schema, self.training, self.seed, self.progress = rows, schema, training, seed, progress
        self.device = rows.proxies.device
        self.candidates: list[Candidate] = []
        self._leads: dict[tuple[Candidate, Candidate], float] = {}
        self._maximized: dict[Candidate, tuple[Tensor | None, bool]] = {}
        self.sampling = sampling = sampling or Sampling()
        self.weights, rank = sampling.relative(rows.proxies), shuffled(rows.size, seed).to(self.device)
        if sampling.clusters is not None:
            rank = rank[sampling.clusters.unique(return_inverse=True)[1]]
        order = rank.argsort(stable=True)
        count = min(max(2, round(training.holdout * rows.size)), _MOST_HELD_OUT, rows.size // 2)
        # The cut moves up to the end of its cluster, unless that leaves too little to train on.
        whole = int((rank <= rank[order[count - 1]]).sum())
        parts = order.tensor_split([whole if whole <= 0.6 * rows.size else count])
        self._held_out, self._train = (Part(rows.take(part), sampling.take(part)) for part in parts)
        self.train_rows = self._train.rows

    def solve_candidate(self, recipe: Recipe) -> Candidate:
        """A model whose starting values on all rows are already its fit."""
        module = recipe.build(self.schema, self.device).eval()
        module.start(self.rows)
        held_out = Likelihood(module, self._held_out.rows).by_row()
        self.candidates.append(Candidate(recipe, module, held_out, self._held_out.sampling, True))
        return self.candidates[-1]

    @torch.no_grad()
    def continue_from(self, posterior: Posterior) -> Candidate:
        """A fitted model, to which this schema's further covariates are added with slopes of zero."""
        with seeded(self.seed, self.device):
            module = posterior.recipe.build(self.schema, self.device).eval()
        before, state = len(posterior.schema.covariate_names), posterior.module.state_dict()
        for name, value in module.state_dict().items():
            if added := value.shape[-1] - state[name].shape[-1] if value.ndim else 0:
                # The guide's first layer ends with the covariates and the arms, and all other slopes start with them.
                place = state[name].shape[-1] - len(self.schema.treatments) if name.startswith("encoder.") else before
                first, last = state[name].tensor_split([place], -1)
                state[name] = torch.cat([first, first.new_zeros(len(first), added), last], -1)
        module.load_state_dict(state)
        return Candidate(posterior.recipe, module, self.weights[:0], Sampling(), posterior.converged)

    def extended(self, posterior: Posterior, rows: Rows, sampling: Sampling) -> Posterior:
        """From the fit to this selection's rows to that of all the `rows` that they are a sample of."""
        if self.rows.size == rows.size:
            return posterior
        if posterior.information is not None:
            score = posterior.score(rows, sampling.relative(rows.proxies))
            posterior = posterior.extended(score, rows.size, self.rows, self.weights)
        return posterior.owning(rows)

    def fit_candidate(self, recipe: Recipe) -> Candidate:
        stage = f"Training the {recipe.description}"
        with seeded(self.seed, self.device):
            module = recipe.build(self.schema, self.device)
            module.start(self.train_rows)
            stopped = train(
                module, self._train, self._held_out, self.training, lambda epoch: self.progress(stage, epoch, None)
            )
        held_out = held_out_likelihood(module, self._held_out.rows)
        self.candidates.append(Candidate(recipe, module, held_out, self._held_out.sampling, stopped))
        return self.candidates[-1]

    def _likelihood(self, candidate: Candidate) -> Likelihood:
        return Likelihood(candidate.module.eval(), self.rows, self.training.draws, self.seed, weights=self.weights)

    def _maximize(self, candidate: Candidate) -> tuple[Tensor | None, bool]:
        """Fit to all rows, the held-out ones included. Returns the information, and whether the fit converged."""
        if candidate not in self._maximized:
            likelihood = self._likelihood(candidate)
            self._maximized[candidate] = None, candidate.stopped
            if candidate.module.identified and len(likelihood.point) <= MOST_PARAMETERS:
                self.progress("Maximizing the likelihood", 0, None)
                reached = likelihood.maximize()
                self._maximized[candidate] = likelihood.information(), reached and candidate.stopped
        return self._maximized[candidate]

    def better(self, current: Candidate, challenger: Candidate) -> Candidate:
        """Where the held-out rows leave a doubt, every row is held out in turn. Ties keep the current model.

        A model can gain likelihood from the shape of single columns, such as a pile of zeros, while it explains less
        of their dependence. Only that dependence reveals a confounder, so such a challenger loses.
        """
        if (lead := challenger.lead(current)) < -3:
            return current
        first, second = (self._maximize(each)[0] if lead < 3 else None for each in (challenger, current))
        if first is not None and second is not None:
            gains = self._likelihood(challenger).leave_one_out(first) - self._likelihood(current).leave_one_out(second)
            lead = float(self.sampling.z_scores(gains))
            self._leads[challenger, current], self._leads[current, challenger] = lead, -lead
        if lead <= 1 or self._dependence(challenger) > self._dependence(current) + 1 / self.rows.size:
            return current
        return challenger

    def _dependence(self, candidate: Candidate) -> float:
        module = candidate.module.eval()
        correlations = residual_correlations(module, self.rows, self.training.draws, self.seed)
        assert isinstance(module, MeasuredModule)
        assert correlations is not None
        return mean_square(correlations, module.measurement.features.owner)

    def leaves_dependence(self, candidate: Candidate) -> bool:
        """Whether the proxies stay far more correlated than by chance, so that a larger model may be found."""
        return self._dependence(candidate) > max(3 / self.rows.size, _SLIGHT_CORRELATION**2)

    def finish_with_repairs(self, winner: Candidate) -> Posterior:
        """As `finish`, once the winner has been tested, and has grown what the data call for."""
        posterior, module = self.finish(winner), winner.module
        if posterior.information is None or not isinstance(module, MeasuredModule):
            return posterior
        index = self.sampling.positions(self.rows.size, search_rows(module), self.seed, self.device)
        search = Search(self.rows.take(index), self.sampling.take(index), self.seed, self.progress)
        found = search.run(module, at_maximum=len(index) == self.rows.size)
        others = [(odds, winner.recipe.of(other), other) for odds, other in found.rivals]
        if found.module.repairs:
            repaired = replace(winner, recipe=winner.recipe.of(found.module), module=found.module)
            self._train_guide(repaired)
            posterior = replace(self.finish(repaired), comparison=posterior.comparison)
        else:
            others += self._close_to(winner)
        bare = replace(posterior, information=None, comparison=[])
        rivals = tuple((odds, replace(bare, recipe=recipe, module=other)) for odds, recipe, other in others)
        return replace(posterior, tested=True, rivals=rivals, misfit=found.misfit)

    def _close_to(self, winner: Candidate) -> list[tuple[float, Recipe, MeasuredModule]]:
        """The candidates that lost narrowly: those of another family, and larger ones that led, but not clearly."""
        close = []
        for other in self.candidates:
            larger = other.recipe.kind == winner.recipe.kind and other.module.dimensions > winner.module.dimensions
            lead = self._leads.get((other, winner), other.lead(winner) - 2 if larger else -math.inf)
            if lead > -1 and isinstance(other.module, MeasuredModule):
                self._maximize(other)
                close.append((odds(lead), other.recipe, other.module))
        return close

    def _train_guide(self, candidate: Candidate) -> None:
        """A repaired model starts from Laplace's approximation, which one trait's grid of draws corrects by itself."""
        module, rows = candidate.module, self._held_out.rows
        if module.discrete or module.dimensions == 1:
            return
        with torch.no_grad():
            nodes = module.nodes(rows, _CHECKED_DRAWS, self.seed)
            mass = (module(rows, nodes.z) + nodes.log_volume).softmax(0)
        if (1 / mass.square().sum(0)).mean() < _GOOD_GUIDE * len(mass):
            with seeded(self.seed, self.device):
                train(
                    module,
                    self._train,
                    self._held_out,
                    self.training,
                    lambda epoch: self.progress("Training the guide", epoch, None),
                    guide_only=True,
                )

    def finish(self, winner: Candidate) -> Posterior:
        information, converged = self._maximize(winner)
        module = winner.module
        module.zero_grad()
        comparison = [
            {"model": entry.recipe.description, "held_out_likelihood": entry.score, "chosen": entry is winner}
            for entry in self.candidates
        ]
        return Posterior(
            module=module,
            recipe=winner.recipe,
            schema=self.schema,
            training=self.training,
            seed=self.seed,
            rows=self.rows.size,
            fingerprint=self.rows.fingerprint(),
            converged=converged,
            information=information,
            comparison=comparison,
        )


def refit(posterior: Posterior, rows: Rows, sampling: Sampling, index: Tensor, seed: int) -> Posterior:
    """The same kind of model, fitted to the resampled rows `index`."""
    resampled, sampling = rows.take(index), sampling.take(index)
    if posterior.information is None:
        # Copies of a row stay on one side of the split.
        sampling = sampling._replace(clusters=index if sampling.clusters is None else sampling.clusters)
        selection = ModelSelection(resampled, posterior.schema, posterior.training, seed, sampling=sampling)
        return selection.finish(selection.fit_candidate(posterior.recipe))
    result = replace(posterior, module=deepcopy(posterior.module))
    result.likelihood(resampled, sampling.relative(resampled.proxies)).maximize(information=posterior.information)
    return result


def with_covariates(posterior: Posterior, data: LoggedData, progress: Progress = no_progress) -> Posterior:
    """The same model, with its repairs, fitted to a log whose schema has further covariates after the earlier ones."""
    rows, sampling = Rows.of(data, posterior.device), Sampling.of(data, posterior.device)
    index = sampling.positions(rows.size, posterior.training.sample_rows, posterior.seed, posterior.device)
    selection = ModelSelection(
        rows.take(index), data.schema, posterior.training, posterior.seed, progress, sampling.take(index)
    )
    if posterior.module.observes_z:
        candidate = selection.solve_candidate(posterior.recipe)
    elif posterior.information is None or not isinstance(posterior.module, MeasuredModule):
        candidate = selection.fit_candidate(posterior.recipe)
    else:
        candidate = selection.continue_from(posterior)
    result = selection.extended(selection.finish(candidate), rows, sampling)
    return replace(result, tested=posterior.tested, misfit=posterior.misfit, comparison=posterior.comparison)
