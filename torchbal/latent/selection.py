"""Trains candidate models on one split of a log, compares them on the held-out rows, and finishes the best."""

from copy import deepcopy
from dataclasses import dataclass, replace

from torch import Tensor

from torchbal.data import Schema
from torchbal.latent.dependence import mean_square, residual_correlations
from torchbal.latent.module import LatentModule
from torchbal.latent.modules.measured import MeasuredModule
from torchbal.latent.posterior import Posterior
from torchbal.latent.recipe import Recipe
from torchbal.latent.rows import Rows, Sampling
from torchbal.latent.scoring import MOST_PARAMETERS, Likelihood
from torchbal.latent.settings import Training
from torchbal.latent.training import Part, held_out_likelihood, train
from torchbal.progress import Progress, no_progress
from torchbal.seeding import seeded, shuffled

_MOST_HELD_OUT = 2000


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
        first, second = self._maximize(challenger)[0], self._maximize(current)[0]
        if lead < 3 and first is not None and second is not None:
            gains = self._likelihood(challenger).leave_one_out(first) - self._likelihood(current).leave_one_out(second)
            lead = float(self.sampling.z_scores(gains))
        if lead <= 1 or self._dependence(challenger) > self._dependence(current) + 1 / self.rows.size:
            return current
        return challenger

    def _dependence(self, candidate: Candidate) -> float:
        module = candidate.module
        correlations = residual_correlations(module, self.rows, self.training.draws, self.seed)
        assert isinstance(module, MeasuredModule)
        assert correlations is not None
        return mean_square(correlations, module.measurement.features.owner)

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
