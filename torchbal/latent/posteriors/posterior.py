"""A fitted latent model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import Tensor

from torchbal._internal.cores import full_precision
from torchbal.data import LoggedData, Schema
from torchbal.data.labels import show_all
from torchbal.errors import DataError, SolverError
from torchbal.findings import Finding, repair, sentences
from torchbal.latent.defining.nodes import Nodes
from torchbal.latent.fitting.information import Information
from torchbal.latent.fitting.likelihood import Likelihood
from torchbal.latent.fitting.tasks import HISTORY, History
from torchbal.latent.fitting.together import maximize_together
from torchbal.latent.posteriors.recipe import Recipe
from torchbal.latent.rows import Draws, Rows, slices
from torchbal.latent.settings import Training

if TYPE_CHECKING:
    from torchbal.latent.defining.base import LatentModule


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """The distribution of the hidden confounders given a row, as learned from one log.

    Attributes:
        module: The fitted Pyro model and guide.
        recipe: How to build that module again.
        schema: That of the log.
        training, seed: The settings of the fit.
        rows: How many rows the information comes from.
        fingerprint: Of the log that it was fitted to.
        converged: Whether training stopped in time, and the likelihood's maximum was found.
        information: Of the generative parameters. None if the model is not identified. A factor or class model with
            over 500 parameters, or 1,500 on a long log, has it by blocks: one for each proxy, or for each arm's
            covariate slopes, and one for the rest. Any other model has none beyond 3,000.
        comparison: For each model that was tried: its name, its mean held-out log-likelihood, and whether it was
            chosen.
        tested: Whether the model was tested and repaired. If so, an evaluator tests it against the outcome too.
        rivals: Other models that fit about as well, each with its odds against this one.
        misfit: The overdispersion of this model's residual score tests, per row that they were made on.
        confounding: For a tested model, the share of its misfit that can become bias. It is 0 where the proxies do not
            predict the treatment.
        ensemble: For a model that is not identified, copies that were trained on reweighted rows. Their spread is its
            error.
    """

    module: LatentModule
    recipe: Recipe
    schema: Schema
    training: Training
    seed: int
    rows: int
    fingerprint: str
    converged: bool
    information: Tensor | Information | None
    comparison: list[dict[str, Any]] = field(default_factory=list)
    tested: bool = False
    rivals: tuple[tuple[float, Posterior], ...] = ()
    misfit: float = 0.0
    confounding: float | None = None
    ensemble: tuple[Posterior, ...] = ()
    _history: History = ()

    @property
    def history(self) -> pd.DataFrame:
        """A row for each epoch that Lightning trained, with figures per row of the log.

        `train_bound` and `held_out_bound` are importance-weighted bounds on the log-likelihood. On the held-out rows,
        `reconstruction` and `treatment_likelihood` are the expected log-likelihoods of the proxies and the treatment,
        `kl` is the guide's divergence from the prior, and `evenness` is the effective share of the draws, which is 1
        for an exact guide. The last column is the `learning_rate`.
        """
        epochs = pd.RangeIndex(len(self._history), name="epoch")
        return pd.DataFrame(list(self._history), epochs, list(HISTORY), dtype=float)

    @property
    def description(self) -> str:
        return self.recipe.description

    @property
    def traits(self) -> tuple[str, ...]:
        return self.module.traits

    @property
    def repairs(self) -> list[str]:
        """A sentence for each change that the data forced on the model."""
        return sentences(self._findings, "repair")

    @property
    def _findings(self) -> list[Finding]:
        module: Any = self.module
        made = getattr(module, "repairs", ()) if self.tested else ()
        found = [repair(each.code, each.sentence(module), each.subject(module)) for each in made]
        if self.tested and module.on_lattice:
            text = (
                "Smooth curves for the proxies, the traits and the treatment predict held-out rows better than "
                "straight lines, so the flexible model is used."
            )
            found.append(repair("flexible_model", text))
        if self.tested and (names := [self.schema.proxies[j].name for j, _ in self.recipe.coding.cuts]):
            text = f"Many values of {show_all(names)} lie at a limit, such as zero, so the model takes ordered ranges."
            found.insert(0, repair("piled_values", text))
        return found

    @property
    def _draw_seed(self) -> int:
        return 0 if self.recipe.tuning.canonical else self.seed

    def _coded(self, rows: Rows) -> Rows:
        """The rows as the module takes them."""
        return self.recipe.coding.rows(rows)

    @property
    def device(self) -> torch.device:
        return next(self.module.parameters()).device

    def __repr__(self) -> str:
        return f"Posterior({self.description})"

    def to(self, device: torch.device) -> Posterior:
        """The same posterior on a `device`."""
        if device == self.device:
            return self
        information = None if self.information is None else self.information.to(device)
        rivals = tuple((odds, rival.to(device)) for odds, rival in self.rivals)
        module, ensemble = deepcopy(self.module).to(device), tuple(each.to(device) for each in self.ensemble)
        return replace(self, module=module, information=information, rivals=rivals, ensemble=ensemble)

    def owning(self, rows: Rows) -> Posterior:
        """The same posterior, marked as fitted to these `rows`."""
        return replace(self, fingerprint=rows.fingerprint())

    def check(self, data: LoggedData) -> None:
        """Refuse a log, `data`, that is encoded with another schema."""
        if _measured(data.schema) != _measured(self.schema):
            raise DataError(
                "This log was not encoded like the one that the latent model was fitted to. "
                "Build it with the from_schema of LoggedData or ShardedLog, and posterior.schema."
            )

    def chunks(self, rows: Rows) -> Iterator[tuple[slice, Rows, Nodes]]:
        """Consecutive parts of the `rows` that fit in the cache: each one's place, its rows and the guide's draws."""
        for part in slices(rows.size, self.module.chunk_rows(self.training.draws)):
            with torch.no_grad():
                nodes = self.module.nodes(self._coded(rows.take(part)), self.training.draws, self._draw_seed)
            yield part, rows.take(part), nodes

    def draws(self, data: LoggedData | Rows) -> Draws:
        """Draws (n, B, p) from the guide, weighted by p/q so that the guide's error does not become bias.

        They are quasi-random, and depend on the row alone.

        Args:
            data: A log of n rows that is encoded with this `schema`.
        """
        if isinstance(data, LoggedData):
            self.check(data)
            data = Rows.of(data, self.device)
        z, log_weights = self.draws_with_nuisance(data)
        return Draws(z[..., : z.shape[-1] - self.module.nuisance], log_weights)

    @torch.no_grad()
    @full_precision()
    def draws_with_nuisance(self, data: Rows) -> Draws:
        """For the rows `data`, the draws of the traits and then of any nuisance factors."""
        z, log_weights = self.likelihood(data).weighted_draws()
        if log_weights is None or log_weights.isnan().any():
            raise SolverError("The latent model gives some rows no finite likelihood. Look for extreme proxy values.")
        return Draws(z, log_weights.clamp(min=-700))

    @torch.no_grad()
    def before_treatment(self, rows: Rows) -> Tensor:
        """(n, classes): a built-in class model's posterior, given only the `rows`' proxies and covariates."""
        module: Any = self.module
        z, log_weights = self.likelihood(rows).weighted_draws()
        features = module.treatment.features
        chances = module.treatment.at_levels(module.logits(z.transpose(0, 1), self._coded(rows))).log_softmax(-1)
        return (log_weights - (chances * features.chosen(rows)).sum(-1).T).softmax(-1)

    def likelihood(self, rows: Rows, weights: Tensor | None = None) -> Likelihood:
        """The likelihood of some `rows` with sampling `weights` (n,)."""
        return self.recipe.likelihood(
            self.module, self._coded(rows), self.training.draws, self._draw_seed, weights=weights
        )

    @cached_property
    def factored(self) -> Information:
        assert self.information is not None
        return Information.of(self.information)

    def pull_back(
        self, rows: Rows, slopes: Tensor, scores: Tensor | None, draws: Draws | None = None
    ) -> tuple[Tensor, Tensor]:
        """Carry an estimate's dependence on the `rows`' draws back to the model's parameters.

        `slopes` (n, B) is the estimate's gradient in the normalized log weights' inputs, and `scores` (n,) its error
        per row. Returns g, its gradient in the parameters, and c = Σ scores[i] · s_i with s_i the row's likelihood
        score. Both are whitened by the information, so the estimate's variance is ‖scores‖² + 2 g·c + ‖g‖².
        The rows' `draws` with all nuisance factors save some time, if they are at hand.
        """
        whitened = self.factored.whiten(self.likelihood(rows).pull_back(slopes, scores, draws))
        return whitened[:, 0], whitened[:, 1]

    @property
    def row_work(self) -> int:
        """About how many values one row's likelihood passes over."""
        return self.module.draw_count(self.training.draws) * self.module.width + 10 * self.module.width

    def score(self, rows: Rows, weights: Tensor | None = None) -> Tensor:
        """The gradient of the `rows`' log-likelihood under sampling `weights`. It adds up over the chunks of a log."""
        return self.likelihood(rows, weights).unpenalized()[1]

    def extended(self, score: Tensor, rows: int, sample: Rows, weights: Tensor | None = None) -> Posterior:
        """One Newton step from the fit on a `sample`, given the `score` of all `rows` of the log.

        To first order this is the fit on all rows, whichever sample it starts from. Sampling weights have mean 1,
        over the log in `score` and over the sample in `weights`.
        """
        tuning = self.recipe.tuning
        information = self.factored.grown(rows / self.rows, tuning.prior_scale)
        result = replace(self, module=deepcopy(self.module), information=information.plain, rows=rows)
        likelihood = result.likelihood(sample, weights)
        gradient = score - likelihood.point / tuning.prior_scale**2
        # Under misspecification the squared scores are not the curvature, so the step is found on the sample's own
        # likelihood, tilted to have the gradient of the whole log.
        scale, tolerance = sample.size / rows, max(Likelihood.close, likelihood.tolerance / 4)
        start, (value, own), step = likelihood.point, likelihood(), information.solve(gradient)
        tilt = scale * gradient - own
        if likelihood.maximize(information.scaled(scale), tilt, tolerance * scale, tuning.extending_rounds):
            return result
        # Along a direction that the sample hardly pins down, a tilted likelihood can rise without end. It then comes
        # no nearer to a maximum, or gains far more than the plain step promises, and that step is safer.
        if likelihood.remaining == torch.inf or not likelihood()[0] - value - tilt @ start < scale * step @ gradient:
            likelihood.move(start + step)
        return replace(result, converged=False)

    @property
    def _scores(self) -> dict[int, float]:
        """The proxies whose noise is given or assumed, each with its standard deviation as the module has it."""
        given = {j: 1.0 for j, column in enumerate(self.schema.proxies) if column.noise is not None}
        return given | dict(self.recipe.coding.assumed) if hasattr(self.module, "measurement") else {}

    def _with_reliabilities(self, reliabilities: Sequence[float], rows: Rows, weights: Tensor) -> list[Posterior]:
        """The model fitted again for each reliability, which all of its `_scores` then have."""
        models = [replace(self, module=deepcopy(self.module), rivals=(), ensemble=()) for _ in reliabilities]
        for model, reliability in zip(models, reliabilities, strict=True):
            noises = {j: own * (1 - reliability) ** 0.5 for j, own in self._scores.items()}
            model.module.measurement.set_noise(noises)  # type: ignore[union-attr,operator]
        likelihoods = [model.likelihood(rows, weights) for model in models]
        maxima = maximize_together(likelihoods, informed=self.information is not None)
        return [
            replace(model, information=found and found.plain, converged=reached, rows=rows.size).owning(rows)
            for model, (reached, found, _) in zip(models, maxima, strict=True)
        ]

    def with_noise(self, factor: float, rows: Rows, weights: Tensor | None = None) -> Posterior:
        """The same model with noisier proxies, and its logging policy fitted again.

        Args:
            factor: Multiplies each proxy's noise variance.
            rows, weights: To fit it to, and their sampling weights (n,).
        """
        return self._with_noises([factor], rows, weights)[0]

    def _with_noises(self, factors: Sequence[float], rows: Rows, weights: Tensor | None) -> list[Posterior]:
        modules = [deepcopy(self.module) for _ in factors]
        for module, factor in zip(modules, factors, strict=True):
            module.noise_factor = factor
        if self.module.generative_parameters("treatment."):
            settings = self._coded(rows), self.training.draws, self._draw_seed, "treatment.", weights
            maximize_together([self.recipe.likelihood(module, *settings) for module in modules], informed=False)
        return [replace(self, module=module, information=None) for module in modules]


def _measured(schema: Schema) -> tuple:
    """The part of a schema that a latent model depends on."""
    return schema.treatment, schema.treatments, schema.doses, schema.proxies, schema.covariates
