"""Fits candidate models on one split of a log, compares them on the held-out rows, and finishes the best."""

import math
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchbal._internal.progress import Progress, no_progress
from torchbal._internal.seeding import seeded, shuffled
from torchbal.data import Schema
from torchbal.latent.choosing.in_step import Waiting, WantedFit, make_fits
from torchbal.latent.defining.base import Encoder, LatentModule
from torchbal.latent.defining.bridge import BridgeModule
from torchbal.latent.defining.coding import Coding
from torchbal.latent.defining.features import ProxyFeatures
from torchbal.latent.defining.measured import MeasuredModule
from torchbal.latent.defining.spectral import SignalDirections
from torchbal.latent.fitting.analytic import AnalyticLikelihood
from torchbal.latent.fitting.climbing import State
from torchbal.latent.fitting.information import Information
from torchbal.latent.fitting.likelihood import Likelihood, few_draws
from torchbal.latent.fitting.residuals import affordable, mean_square, residual_correlations
from torchbal.latent.fitting.tasks import HISTORY, History, Task, Trained
from torchbal.latent.fitting.together import Maximum
from torchbal.latent.fitting.trainer import train
from torchbal.latent.posteriors.all_rows import on_all_rows
from torchbal.latent.posteriors.posterior import Posterior
from torchbal.latent.posteriors.recipe import Recipe
from torchbal.latent.rows import Part, Rows, Sampling
from torchbal.latent.settings import LatentTuning, Training

_AS_THEY_ARE = Coding()
_SLIGHT_CORRELATION = 0.01
# Work counts rows × draws × columns, so that a seed gives the same answer on any machine.
_SCREENING_WORK = 4_000_000
_FEWEST_SCREENED, _MOST_SCREENED = 1000, 4000
# A fit gains about one squared standard error per parameter from noise alone, so screening stops well within that.
_SCREENING_SHARE, _SMALL_MODEL = 0.1, 200
_FREE_SLOPES, _MOST_DAMPING = 250, 10


def damped(recipe: Recipe, schema: Schema) -> Recipe:
    """A logger with thousands of free slopes can separate a sample's arms, so their prior narrows as they multiply."""
    damping = min(_MOST_DAMPING, len(schema.covariate_names) * len(schema.treatments) // _FREE_SLOPES)
    return replace(recipe, options=recipe.options | {"damping": damping}) if recipe.analytic and damping > 1 else recipe


def _sample_rows(schema: Schema, training: Training, tuning: LatentTuning) -> int:
    """How many rows a model is fitted to. A wide table takes fewer, and the Newton step on all rows does more."""
    width = sum(
        len(each.levels) if each.kind == "categorical" else 1 + (each.kind == "ordinal") for each in schema.proxies
    )
    width += len(schema.covariate_names) * len(schema.treatments) // 20
    return min(training.sample_rows, max(tuning.fewest_sampled, tuning.sample_values // width))


@dataclass(frozen=True, eq=False)
class Candidate:
    recipe: Recipe
    module: LatentModule
    held_out: Tensor
    """The log-likelihood of each held-out row."""
    sampling: Sampling
    """Of those rows."""
    stopped: bool
    rows: float = math.inf
    """How many it was fitted to."""
    start: dict[str, Tensor] = field(default_factory=dict)
    """Its generative parameters before the fit."""
    history: History = ()
    work: int = 0
    """What its fit took, as `Likelihood.work` counts it."""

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
        tuning: LatentTuning,
        progress: Progress = no_progress,
        sampling: Sampling | None = None,
        coding: Coding = _AS_THEY_ARE,
    ) -> None:
        self.raw, self.raw_schema, self.coding, self.training_seed = rows, schema, coding, seed
        rows, schema, seed = coding.rows(rows), coding.schema(schema), 0 if tuning.canonical else seed
        self.rows, self.schema, self.training, self.seed, self.progress = rows, schema, training, seed, progress
        self.tuning, self.device = tuning, rows.proxies.device
        self.candidates: list[Candidate] = []
        self.leads: dict[tuple[Candidate, Candidate], float] = {}
        self._maximized: dict[Candidate, tuple[Information | None, bool]] = {}
        self._left_out: dict[Candidate, Tensor | None] = {}
        self._verdicts: dict[tuple[Candidate, Candidate], Candidate] = {}
        self.in_batch = False
        """Whether its search is run `in_step` with others, and `finish` leaves the last steps to `drafts.completed`."""
        self.unfinished: Candidate | None = None
        """The candidate whose last steps it has left."""
        self._dependences: dict[Candidate, tuple[float, int]] = {}
        self.sampling = sampling = sampling or Sampling()
        self.weights, rank = sampling.relative(rows.proxies), shuffled(rows.size, seed).to(self.device)
        if sampling.clusters is not None:
            rank = rank[sampling.clusters.unique(return_inverse=True)[1]]
        order = rank.argsort(stable=True)
        count = min(max(2, round(training.holdout * rows.size)), tuning.most_held_out, rows.size // 2)
        # The cut moves up to the end of its cluster, unless that leaves too little to train on.
        whole = int((rank <= rank[order[count - 1]]).sum())
        parts = order.tensor_split([whole if whole <= 0.6 * rows.size else count])
        self.held_out, self._train = (Part(rows, sampling).take(part) for part in parts)
        self.train_rows = self._train.rows

    @classmethod
    def on_sample(
        cls,
        whole: Part,
        schema: Schema,
        training: Training,
        seed: int,
        tuning: LatentTuning,
        progress: Progress,
        coding: Callable[[Rows], Coding],
    ) -> "ModelSelection":
        """Of as many of a log's rows as a model is fitted to. The `coding` is found in those."""
        most, own_seed = _sample_rows(schema, training, tuning), 0 if tuning.canonical else seed
        whole = whole.canonical(tuning.symmetric) if tuning.canonical else whole
        sample = whole.take(whole.sampling.positions(whole.rows.size, most, own_seed, whole.rows.proxies.device))
        return cls(sample.rows, schema, training, seed, tuning, progress, sample.sampling, coding(sample.rows))

    @cached_property
    def axes(self) -> SignalDirections:
        return SignalDirections.of(ProxyFeatures.of(self.schema, self.device), self.rows)

    def solve_candidate(self, recipe: Recipe) -> Candidate:
        """A bridge, whose fit to all rows has a closed form, or a calibration, which Newton steps soon finish."""
        recipe = replace(recipe, tuning=self.tuning, coding=self.coding)
        module = recipe.build(self.schema, self.device).eval()
        module.start(self.rows)
        if isinstance(module, BridgeModule):
            module.solve(self.rows, self.weights)
        held_out = Likelihood(module, self.held_out.rows).by_row()
        self.candidates.append(Candidate(recipe, module, held_out, self.held_out.sampling, True))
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

    def extended(self, posterior: Posterior, whole: Part) -> Posterior:
        """From the fit to this selection's rows to that of the `whole` log that they are a sample of."""
        rows, sampling = whole
        if self.rows.size < rows.size and posterior.information is not None:
            weights = sampling.relative(rows.proxies)

            def totals(model: Posterior) -> State:
                return model.likelihood(rows, weights).unpenalized()

            posterior = on_all_rows(posterior, totals, rows.size, self.raw, self.weights)
        return posterior.owning(rows)

    @property
    def is_variational(self) -> bool:
        return self.training.method == "variational"

    def defers(self, recipe: Recipe) -> bool:
        """Whether `finish` leaves this model at its starting values, for `drafts.completed` to train."""
        observed = bool(self.training.logger or self.training.callbacks) and not recipe.quick
        return self.is_variational or recipe.members > 0 or (observed and not recipe.solved)

    def only_candidate(self, recipe: Recipe) -> Candidate:
        """One that has no competitor, and so needs no training before the final one."""
        return self.fit_candidate(recipe, trained=not self.defers(recipe))

    def fit_candidate(self, recipe: Recipe, *, trained: bool = True) -> Candidate:
        """Fit to the training rows: roughly if the likelihood is analytic, and else by Lightning."""
        recipe = damped(replace(recipe, tuning=self.tuning, coding=self.coding), self.schema)
        for earlier in self.candidates:
            if earlier.recipe == recipe:
                return earlier
        self.progress(
            "Comparing latent models" if self.candidates else "Fitting a latent model", len(self.candidates), None
        )
        with seeded(self.seed if recipe.analytic else self.training_seed, self.device):
            module, part = recipe.build(self.schema, self.device).eval(), self._train
            draws = few_draws(module) if recipe.analytic else None
            if recipe.analytic:
                affordable_rows = _SCREENING_WORK // (module.draw_count(draws) * module.width)
                part = part.take(slice(min(_MOST_SCREENED, max(_FEWEST_SCREENED, affordable_rows))))
            module.start(part.rows)
            self.align_guide(module)
        start = {name: value.detach().clone() for name, value in module.named_parameters()}

        def remember(result: Trained, work: int = 0) -> Candidate:
            held_out = self.held_out.rows.proxies[:, 0] * math.nan
            if trained:
                held_out = recipe.likelihood(module, self.held_out.rows, draws).by_row()
            fit = result.stopped, part.rows.size, start, result.history, work
            self.candidates.append(Candidate(recipe, module, held_out, self.held_out.sampling, *fit))
            return self.candidates[-1]

        if not trained:
            return remember(Trained((), True))
        if not recipe.analytic:
            stage = f"Training the {recipe.description}"
            return remember(self._trained(self.task(recipe, module), stage, self.training._unobserved()))
        weights = part.sampling.relative(part.rows.proxies)
        likelihood = recipe.likelihood(module, part.rows, draws, self.seed, weights=weights)
        size, shape = len(likelihood.point), recipe.shape(module, self.raw_schema)
        rough = {"tolerance": max(1.0, _SCREENING_SHARE * size), "rounds": 1 + (size < _SMALL_MODEL), "informed": False}
        self._make(WantedFit(likelihood, shape, rough, lambda _: remember(Trained((), True), likelihood.work)))
        return self.candidates[-1]

    def _make(self, fit: WantedFit) -> None:
        if self.in_batch:
            raise Waiting(fit)
        make_fits([fit])

    def align_guide(self, module: LatentModule) -> None:
        """For a guide that has just been given random weights."""
        if self.tuning.symmetric and isinstance(module.encoder, Encoder):
            module.encoder._align(self.train_rows.take(slice(_MOST_SCREENED)))

    def task(self, recipe: Recipe, module: LatentModule) -> Task:
        return Task(module, self._train, self.held_out, self.training_seed, recipe.shape(module, self.schema))

    def _trained(self, task: Task, stage: str, settings: Training, guide_only: bool = False) -> Trained:
        self.progress("Starting Lightning", 0, None)
        return train(
            [task], settings, self.device, lambda epoch: self.progress(stage, epoch, None), guide_only=guide_only
        )[0]

    def _trained_guide(self, winner: Candidate) -> Trained:
        """The guide starts as a Laplace approximation, which often leaves it nothing to learn."""
        module, tuning, held_out = winner.module, self.tuning, self.held_out.take(slice(self.tuning.guide_rows))
        log_weights = AnalyticLikelihood(module, held_out.rows, tuning.held_out_draws).weighted_draws().log_weights
        assert log_weights is not None
        log_mass = module._standard_nodes(tuning.held_out_draws, 0)[1].to(log_weights)
        evenness = float(held_out.sampling.mean((2 * log_weights - log_mass).exp().sum(-1).reciprocal()))
        if evenness > tuning.good_guide:
            return Trained((), True)
        task = self.task(winner.recipe, module)._replace(held_out=held_out, seed=self.seed, start_score=evenness)
        return self._trained(task, "Training the posterior", self.training, guide_only=True)

    def _draws(self, candidate: Candidate) -> int | None:
        """A large log takes fewer draws per row than the default, since their errors average out over the rows."""
        module, draws, tuning = candidate.module, self.training.draws, self.tuning
        if draws is None and module.linear and module.dimensions > 1:
            # Only the means are balanced, and the fewest draws already get those and their gradients exactly.
            return tuning.fewest_draws
        if draws is not None or not candidate.recipe.analytic or (fewest := few_draws(module)) is None:
            return draws
        draws, columns = module.draw_count(), module.width + len(self.schema.covariate_names)
        while draws > fewest and self.rows.size * draws * columns > tuning.final_work:
            draws = max(fewest, draws // 2)
        if draws == tuning.few_draws and self.rows.size * draws * module.width > 3 * tuning.final_work:
            draws //= 2
        return draws if draws < module.draw_count() else None

    def _likelihood(self, candidate: Candidate) -> Likelihood:
        return candidate.recipe.likelihood(
            candidate.module.eval(), self.rows, self._draws(candidate), self.seed, weights=self.weights
        )

    def maximize(self, candidate: Candidate) -> tuple[Information | None, bool]:
        """Fit to all rows, the held-out ones included. Returns the information, and whether the fit converged."""
        if (fit := self.last_fit(candidate)) is not None:
            make_fits([fit])
        elif candidate not in self._maximized:
            likelihood = self._likelihood(candidate)
            self._maximized[candidate] = None, candidate.stopped
            if candidate.module.identified and len(likelihood.point) <= self.tuning.most_parameters:
                self.progress("Maximizing the likelihood", 0, None)
                # A bridge starts at its maximum, but for the priors on its noise.
                solved = likelihood.information() if candidate.module.observes_z else None
                reached = likelihood.maximize(solved)
                self._maximized[candidate] = solved or likelihood.information(), reached and candidate.stopped
        return self._maximized[candidate]

    def is_at_maximum(self, candidate: Candidate) -> bool:
        """Whether it has been fitted to all rows, and with the same draws by which models are compared."""
        reached = candidate in self._maximized and self._maximized[candidate][1]
        return reached and self._draws(candidate) is None and few_draws(candidate.module) is None

    def last_fit(self, candidate: Candidate) -> WantedFit | None:
        """What `maximize` has yet to do for a candidate, if that is the fit of an analytic likelihood."""
        if candidate in self._maximized or not (candidate.recipe.analytic and candidate.module.identified):
            return None

        def remember(found: Maximum) -> None:
            self._maximized[candidate] = found.information, found.reached and candidate.stopped
            self._left_out[candidate] = found.leave_one_out

        self.progress("Maximizing the likelihood", 0, None)
        likelihood, shape = self._likelihood(candidate), candidate.recipe.shape(candidate.module, self.raw_schema)
        work = likelihood.size * likelihood.row_work if isinstance(likelihood, AnalyticLikelihood) else 0
        slack = self.tuning.costly_slack if work > self.tuning.costly_work else 1
        return WantedFit(likelihood, shape, {"tolerance": likelihood.tolerance * slack}, remember)

    def is_worth_its_size(self, larger: Candidate, smaller: Candidate) -> bool:
        """Whether it `clearly_beats` a smaller model of its family, for a reason that the training rows show too.

        Rough fits of hundreds of parameters stop at different distances from their maxima. The one that stops sooner
        overfits less, and can lead on the held-out rows without having found anything.
        """
        if not larger.clearly_beats(smaller):
            return False
        size = sum(each.numel() for each in larger.module.generative_parameters().values())
        comparable = larger.recipe.analytic and larger.rows == smaller.rows
        if not (self.tuning.caps_leads and comparable and size >= _SMALL_MODEL):
            return True
        rows, sampling = self._train.take(slice(int(larger.rows)))
        first, second = (
            each.recipe.likelihood(each.module, rows, few_draws(each.module)).by_row() for each in (larger, smaller)
        )
        return larger.lead(smaller) * float(sampling.mean(first - second)) / (larger.score - smaller.score) > 2

    def better(self, current: Candidate, challenger: Candidate) -> Candidate:
        """Where the held-out rows leave a doubt, every row is held out in turn. Ties keep the current model.

        A model can gain likelihood from the shape of single columns, such as a pile of zeros, while it explains less
        of their dependence. Only that dependence reveals a confounder, so such a challenger loses.
        """
        if (current, challenger) not in self._verdicts:
            self._verdicts[current, challenger] = self._compared(current, challenger)
        return self._verdicts[current, challenger]

    def _compared(self, current: Candidate, challenger: Candidate) -> Candidate:
        if (lead := challenger.lead(current)) < -3:
            return current
        if lead < 3 and (further := self._lead_on_unused_rows(challenger, current)) < -3:
            self.leads[challenger, current], self.leads[current, challenger] = further, -further
            return current
        for each in (challenger, current):
            if lead < 3 and (fit := self.last_fit(each)) is not None:
                self._make(fit)
        first, second = (self.maximize(each)[0] if lead < 3 else None for each in (challenger, current))
        if first is not None and second is not None:
            gains = self._leave_one_out(challenger, first) - self._leave_one_out(current, second)
            lead = float(self.sampling.z_scores(gains))
            self.leads[challenger, current], self.leads[current, challenger] = lead, -lead
        if lead <= 1 or self._leaves_more(challenger, current):
            return current
        return challenger

    def _leave_one_out(self, candidate: Candidate, information: Information) -> Tensor:
        known = self._left_out.get(candidate)
        return self._likelihood(candidate).leave_one_out(information) if known is None else known

    def _lead_on_unused_rows(self, challenger: Candidate, current: Candidate) -> float:
        """On a large log, rows that neither rough fit saw can settle a doubt far sooner than two fits to all rows.

        The challenger gets back what its further parameters cost a fit to few rows. Without such rows the lead is 0.
        """
        pair, used = (challenger, current), max(challenger.rows, current.rows)
        if used + _FEWEST_SCREENED > self.train_rows.size or any(each in self._maximized for each in pair):
            return 0.0
        unused = self._train.take(slice(int(used), int(used) + 2 * _MOST_SCREENED))
        first, second = (each.recipe.likelihood(each.module, unused.rows, few_draws(each.module)) for each in pair)
        handicap = max(0.0, len(first.point) / challenger.rows - len(second.point) / current.rows) / 2
        return float(unused.sampling.z_scores(first.by_row() - second.by_row() + handicap))

    def _dependence(self, candidate: Candidate) -> tuple[float, int]:
        """The mean squared correlation that a model leaves, and the number of rows that it was measured on."""
        if candidate not in self._dependences:
            module = candidate.module.eval()
            rows = affordable(self.rows, module.width, self.tuning.few_draws, _MOST_SCREENED)
            correlations = residual_correlations(
                candidate.recipe.likelihood(module, rows, few_draws(module), self.seed)
            )
            assert isinstance(module, MeasuredModule)
            assert correlations is not None
            self._dependences[candidate] = mean_square(correlations, module.measurement.features.owner), rows.size
        return self._dependences[candidate]

    def _leaves_more(self, candidate: Candidate, other: Candidate) -> bool:
        (left, rows), (others, _) = self._dependence(candidate), self._dependence(other)
        return left > others + 1 / rows

    def leaves_dependence(self, candidate: Candidate) -> bool:
        """Whether the proxies stay far more correlated than by chance, so that a larger model may be found."""
        left, rows = self._dependence(candidate)
        return left > max(3 / min(rows, candidate.rows), _SLIGHT_CORRELATION**2)

    def finish(self, winner: Candidate, *, train_guide: bool = True) -> Posterior:
        """The posterior of a candidate, with a trained guide and its likelihood at the maximum, unless it `defers`."""
        module, result = winner.module, Trained(winner.history, True)
        if self.defers(winner.recipe):
            module, information, converged = _restarted(winner), None, False
        else:
            if train_guide and winner.recipe.analytic and not module.discrete:
                result = self._trained_guide(winner)
            self.unfinished = winner if self.in_batch and winner.recipe.analytic else None
            information, converged = (None, True) if self.unfinished else self.maximize(winner)
        module.zero_grad()
        comparison = [
            {
                "model": entry.recipe.description,
                "held_out_likelihood": entry.score,
                "chosen": entry.held_out is winner.held_out,
            }
            for entry in self.candidates
        ]
        return Posterior(
            module=module,
            recipe=winner.recipe,
            schema=self.raw_schema,
            training=self.training._unobserved(draws=self._draws(winner)),
            seed=self.training_seed,
            rows=self.rows.size,
            fingerprint=self.raw.fingerprint(),
            converged=converged and result.stopped,
            information=None if information is None else information.plain,
            comparison=comparison,
            _history=result.history,
        )

    def trained(self, draft: Posterior, result: Trained) -> tuple[Posterior, Candidate]:
        """A deferred model that has been trained, and the candidate that is yet to be moved to the maximum."""
        if isinstance(module := draft.module, BridgeModule):
            module.solve(self.rows, self.weights)
        module.zero_grad()
        comparison = draft.comparison
        if result.history and (len(comparison) == 1 or not draft.recipe.analytic):
            best = max(row[HISTORY.index("held_out_bound")] for row in result.history)
            comparison = [each | {"held_out_likelihood": best} if each["chosen"] else each for each in comparison]
        candidate = Candidate(draft.recipe, module, self.weights[:0], Sampling(), result.stopped)
        return replace(draft, converged=True, comparison=comparison, _history=result.history), candidate

    def polished(self, draft: Posterior, candidate: Candidate) -> Posterior:
        """The posterior of a candidate whose last steps were left open, at the maximum."""
        information, converged = self.maximize(candidate)
        plain = None if information is None else information.plain
        return replace(draft, information=plain, converged=converged and draft.converged)


@torch.no_grad()
def _restarted(winner: Candidate) -> LatentModule:
    """A copy at its starting values. Repairs keep theirs from the search, since zero is a saddle point of most."""
    module: Any = deepcopy(winner.module)
    if isinstance(module, BridgeModule):
        for value in module.parameters():
            value.zero_()
    for name, value in module.named_parameters():
        # A nuisance factor has brought a new guide, which is still untrained.
        if name in winner.start and not (module.nuisance and name.startswith("encoder.")):
            value.copy_(winner.start[name])
    return module
