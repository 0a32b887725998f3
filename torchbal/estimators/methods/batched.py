"""Many logs from their rows to their intervals as one batch: a given latent model, and then `PolicyValueLayer`."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbal._internal.cores import computing
from torchbal._internal.grouping import in_groups, places_by_label
from torchbal._internal.regression import totals_and_sizes
from torchbal._internal.transfers import stacked_on
from torchbal.balance import PolicyValueLayer
from torchbal.balance.value.steps import error_terms
from torchbal.data import LoggedData
from torchbal.errors import DataError, SolverError
from torchbal.estimators.checks.model import NOT_CONVERGED, too_few_proxies
from torchbal.estimators.checks.weights import few_effective_rows
from torchbal.estimators.fitting.first_stage import split_model_error
from torchbal.estimators.methods.problem import Method, Problem, Result, fit_together
from torchbal.estimators.results.intervals import quantile
from torchbal.latent import Draws, LatentModel, Posterior, Rows, Training
from torchbal.latent.fitting.stacked import FitInfluence
from torchbal.latent.posteriors.recipe import Recipe, layout
from torchbal.latent.rows import Sampling

_PRECISIONS = {"float64": torch.float64, "float32": torch.float32}
_NO_ERROR = "The latent model is not identified and has no ensemble, so the interval leaves its error out."


class _Fitted(NamedTuple):
    """The latent side of some problems. Every tensor has those first."""

    places: list[int]
    draws: Draws
    converged: Tensor
    influence: Callable[[Tensor], FitInfluence] | None = None
    """As `StackedLikelihood.influence`."""
    ensemble: Sequence[Draws] = ()
    learned: bool = True
    rough: bool = False
    """Whether the model was fitted with fewer draws than these."""


class Batched(Method):
    """The evaluator's estimate and interval for a given latent model, for many logs at once on one device.

    It chooses no repairs, and does not test the model. The interval includes the error of the model's fit, and assumes
    that the model is right. So it suits simulation studies, while a table of real data needs `PolicyEvaluator`.

    `FactorModel` and `LatentClasses` of a given size are fitted as one stack. Any other model goes through its
    `fit_batch`, which stacks the training of a `DeepVAE` and its ensemble, and searches log by log for a size that is
    left open. A log's result does not depend on the others, beyond rounding.

    Args:
        latent: A latent model to fit, in place of the problem's posterior.
        training: How `latent` is trained.
        precision: With "float32" the products over the draws are rounded to that, and the solves stay in "float64".

    Example:
        >>> from torchbal.latent import FactorModel
        >>> from torchbal.scenarios import PaperScenario
        >>> logs = [PaperScenario("linear").sample(500, seed).data for seed in range(4)]
        >>> effects = Batched(FactorModel(1)).evaluate_batch(logs, 1, reference=0)
        >>> [0 < each.stderr < 1 for each in effects]
        [True, True, True, True]
    """

    subtracts = True
    supports = frozenset(
        {"covariates", "missing_covariates", "cluster", "weights", "seen_by_logger", "reliability", "error_sd"}
    )
    _caveat = "chooses no repairs and does not test its latent model, so its intervals assume that the model is right."
    _resident = True
    _batch_size = 128

    def __init__(
        self, latent: LatentModel | None = None, training: Training | None = None, precision: str = "float64"
    ) -> None:
        if not isinstance(latent, LatentModel | None):
            raise DataError(f"latent must be a latent model such as FactorModel(1), not {latent!r}.")
        if precision not in _PRECISIONS:
            raise DataError(f"precision is {precision!r}. Choose 'float64' or 'float32'.")
        self.latent, self.training, self.precision = latent, training, _PRECISIONS[precision]
        self.layer = PolicyValueLayer(precision=self.precision)

    @computing()
    @torch.no_grad()
    def solve_batch(self, problems: Sequence[Problem]) -> list[Result]:
        return in_groups([(self._model(each), _shape(each.data)) for each in problems], self._solve_alike, problems)

    def _solve_alike(self, problems: list[Problem], *, rough: bool = True) -> list[Result]:
        """Steep proxies can leave a rough fit far from the maximum. Those logs are fitted again with all draws."""
        results, again = dict[int, Result](), list[int]()
        for fitted in self._fitted(problems, rough):
            estimates = self._estimates([problems[place] for place in fitted.places], fitted)
            results.update(zip(fitted.places, estimates, strict=True))
            again += [
                each for each in fitted.places if fitted.rough and NOT_CONVERGED.message in results[each].warnings
            ]
        if again:
            results.update(zip(again, self._solve_alike([problems[each] for each in again], rough=False), strict=True))
        return [results[place] for place in range(len(problems))]

    def _model(self, problem: Problem) -> tuple[LatentModel | None, Training | None]:
        model, training = (self.latent, self.training) if self.latent else problem.learned or (None, None)
        return model and model.without_repairs(), training

    def _fitted(self, problems: list[Problem], rough: bool) -> Iterator[_Fitted]:
        (model, training), device = self._model(problems[0]), torch.device(problems[0].device)
        logs, settings = [each.data for each in problems], training or Training()
        if model is not None and (recipe := model._given(logs[0], settings)) is not None:
            return self._stacked(recipe, logs, settings.draws, device, rough)
        found = [each.latent for each in problems] if model is None else fit_together(problems, model, training)
        return _separate(found, logs, device)

    def _stacked(
        self, recipe: Recipe, logs: list[LoggedData], count: int | None, device: torch.device, rough: bool
    ) -> Iterator[_Fitted]:
        # Pyro is slow to import.
        from torchbal.latent.choosing.given import fit_given

        for places, likelihood, converged in fit_given(recipe, logs, count, device, self.precision, rough=rough):
            draws = likelihood.weighted_draws()
            if draws.log_weights is None or draws.log_weights.sum().isnan():
                raise SolverError("The latent model gives some rows no finite likelihood. Look for extreme proxies.")
            yield _Fitted(places, draws, converged, likelihood.influence, rough=rough and count is None)

    def _estimates(self, problems: list[Problem], fitted: _Fitted) -> list[Result]:
        converged, device = fitted.converged, fitted.converged.device

        def stacked(name: str) -> Tensor | None:
            parts = [getattr(each.data, name) for each in problems]
            return None if parts[0] is None else stacked_on(parts, device)

        policies = [each.policy if each.reference is None else each.policy - each.reference for each in problems]
        policy, covariates = stacked_on(policies, device), stacked("covariates")
        logged, sampling = (stacked("treatment"), stacked("outcome"), policy), (stacked("weights"), stacked("clusters"))

        def arguments(draws: Draws) -> tuple:
            z, log_weights = draws
            if covariates is not None and covariates.numel():
                z = torch.cat([z, covariates[:, :, None].expand(*z.shape[:-1], -1)], -1)
            return z, *logged, log_weights, *sampling

        if fitted.influence is None:
            found = self.layer(*arguments(fitted.draws))
            influence, variance = found.influence, found.bias.square()
        else:
            found, slopes = self.layer._with_draw_slopes(*arguments(fitted.draws))
            of_model, of_prior, at_maximum = fitted.influence(slopes)
            converged = converged & at_maximum
            influence, variance = found.influence + slopes.shape[1] * of_model, found.bias.square() + of_prior
        if fitted.ensemble:
            variance = variance + torch.stack([self.layer(*arguments(each)).value for each in fitted.ensemble]).var(0)
        totals, sizes = totals_and_sizes(influence, sampling[1])
        stderr = (error_terms(totals, sizes).square().sum(-1) + variance).sqrt()
        freedom = torch.full_like(stderr, math.inf) if sizes is None else sizes.sign().sum(-1) - 1
        effective = policy.abs().sum((1, 2)).square() / found.weights.square().sum(-1)
        # One copy to the host serves the whole batch.
        table = torch.column_stack([found.value, stderr, freedom, effective, converged, found.weights]).cpu()
        schema, shared = problems[0].data.schema, list[str]()
        if fitted.learned:
            shared = [each.message for trait in schema.traits or (None,) for each in too_few_proxies(schema, trait)]
            shared += [_NO_ERROR] * (fitted.influence is None and not fitted.ensemble)
        return [_result(each.data, row, shared) for each, row in zip(problems, table.numpy(), strict=True)]


def _shape(data: LoggedData) -> Hashable:
    """Equal for logs that one stack can hold. A known noise is part of the model."""
    schema, noises = data.schema, tuple(column.noise for column in data.schema.proxies)
    errors = schema.covariates if any(column.noise_column is not None for column in schema.proxies) else None
    return len(data), layout(schema), noises, errors, data.weights is None, data.clusters is None


def _separate(found: Sequence[Posterior | Draws], logs: list[LoggedData], device: torch.device) -> Iterator[_Fitted]:
    """For posteriors that were fitted each on its own, or for given draws. Those of one shape are balanced together."""
    if any(isinstance(each, Posterior) and each.recipe.solved for each in found):
        raise DataError("Batched balances a model of the confounder, and not a bridge. Use the evaluator.")
    sources = [each.to(device) if isinstance(each, Posterior) else each for each in found]
    draws = [each.draws(log) if isinstance(each, Posterior) else each for each, log in zip(sources, logs, strict=True)]
    kinds = [
        (each.information is None, len(each.ensemble)) if isinstance(each, Posterior) else None for each in sources
    ]
    shapes = [(each.z.shape, each.log_weights is None) for each in draws]
    for places in places_by_label(zip(shapes, kinds, strict=True)):
        stacked = _stacked_draws([draws[place] for place in places], device)
        pairs = [(fit, logs[place]) for place in places if isinstance(fit := sources[place], Posterior)]
        converged = torch.tensor([own.converged for own, _ in pairs] or [True] * len(places), device=device)
        copies = zip(*([copy.draws(log) for copy in own.ensemble] for own, log in pairs), strict=True)
        influence = partial(_influence, pairs) if pairs and pairs[0][0].information is not None else None
        ensemble = [_stacked_draws(each, device) for each in copies]
        yield _Fitted(places, stacked, converged, influence, ensemble, learned=bool(pairs))


def _stacked_draws(draws: Sequence[Draws], device: torch.device) -> Draws:
    z, logs = zip(*draws, strict=True)
    return Draws(stacked_on(z, device).double(), None if logs[0] is None else stacked_on(logs, device))


def _influence(fits: Sequence[tuple[Posterior, LoggedData]], slopes: Tensor) -> FitInfluence:
    """`StackedLikelihood.influence`, one model at a time."""
    parts = []
    for (posterior, log), own in zip(fits, slopes, strict=True):
        rows, weights = Rows.of(log, own.device), Sampling.of(log, own.device).relative(own)
        trained_here = posterior.fingerprint == rows.fingerprint()
        influence_of, rest = split_model_error(posterior, rows, own, trained_here=trained_here)
        parts.append((weights * influence_of(rows), rest @ rest))
    influence, variance = map(torch.stack, zip(*parts, strict=True))
    return FitInfluence(influence, variance, torch.ones_like(variance, dtype=torch.bool))


def _result(data: LoggedData, row: np.ndarray, shared: list[str]) -> Result:
    value, stderr, freedom, effective, converged = row[:5].tolist()
    texts = [*shared, *[NOT_CONVERGED.message] * (not converged)]
    texts += [each.message[0].upper() + each.message[1:] for each in few_effective_rows(effective)]
    half, weights = quantile(0.95, freedom) * stderr, pd.Series(row[5:], index=data._index, name="weight")
    return Result(value, stderr, (value - half, value + half), weights, tuple(texts))
