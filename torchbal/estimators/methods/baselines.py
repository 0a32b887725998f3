"""The paper's methods that train networks: inverse propensity scores, and direct regression on X or on Z.

On a user's log the networks are cross-fitted: each fold's rows are predicted by networks that never saw them.
With `fresh=True` they are trained as for the paper's tables, on an independent simulated log in its own units.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot

from torchbal._internal.checks import check_counts
from torchbal._internal.transfers import on_device, on_host
from torchbal.data import LoggedData, Schema, encode_features
from torchbal.errors import DataError
from torchbal.estimators.methods.networks import Examples, NetworkSettings, mean_outputs, train_networks
from torchbal.estimators.methods.problem import (
    ON_DRAWS,
    ON_PROXIES,
    DirectMethod,
    FreshLog,
    FreshSource,
    Problem,
    WeightingMethod,
    share_fits,
)
from torchbal.estimators.methods.sharing import Cache, digest
from torchbal.estimators.weighting.folds import assign_folds, ranks_in_arm
from torchbal.estimators.weighting.method_inputs import confounder_inputs, proxy_inputs
from torchbal.findings import Finding, warn
from torchbal.latent import Draws

_FRESH_STEPS, _FRESH_ROWS = 2000, 1000
_FEWEST_ROWS = 4
_RARE, _MOST_RARE_SHARE = 0.01, 0.05


class _FreshNetworks(NamedTuple):
    """Networks trained on a fresh log, and the schema that encodes their inputs."""

    schema: Schema
    networks: list[nn.Module]


class _Learner:
    """Predicts a number per row and treatment. By default that is the outcome from X, by a network per treatment."""

    supports: Collection[str] | None = ON_PROXIES
    default_network = NetworkSettings()
    classify = False
    per_treatment = True
    draws = 1

    def __init__(self, *, network: NetworkSettings | None = None, folds: int = 5, fresh: bool = False) -> None:
        check_counts(2, folds=folds)
        self.network, self.folds, self.fresh = network or self.default_network, folds, fresh

    def predict(self, problems: Sequence[Problem]) -> list[Tensor]:
        if not self._trains_fresh(problems[0]):
            return self._cross_fit(problems)
        sources = [problem.fresh for problem in problems if problem.fresh is not None]
        if len(sources) < len(problems):
            raise DataError("fresh=True trains on simulated logs, which only `torchbal run` has. Leave it out.")
        keys = [(self, source) for source in sources]
        fits = sources[0].cache.map(keys, lambda some: self._fit_fresh(some, problems[0].device), sources)
        pairs = zip(problems, fits, strict=True)
        return on_host(
            [mean_outputs(fit.networks, _moved(self._inputs(each, fit.schema), each.device)) for each, fit in pairs]
        )

    def _trains_fresh(self, problem: Problem) -> bool:
        return self.fresh

    def _inputs(self, problem: Problem, schema: Schema | None = None) -> Draws:
        """Return a problem's inputs, encoded by `schema` for networks that were trained on a fresh log."""
        data = problem.data
        if schema is None:
            return proxy_inputs(data.proxies, data.covariates, data.schema, raw=False)
        return proxy_inputs(*encode_features(data.frame, schema), schema, raw=True)

    def _fresh_inputs(self, log: FreshLog) -> Draws:
        return proxy_inputs(log.data.proxies, log.data.covariates, log.data.schema, raw=True)

    def _fresh_plan(self) -> tuple[int, NetworkSettings]:
        return _FRESH_ROWS, self.network

    def _targets(self, data: LoggedData, propensities: Tensor | None = None) -> Tensor:
        return data.outcome[:, None]

    def _fit_fresh(self, sources: Sequence[FreshSource], device: torch.device | str) -> list[_FreshNetworks]:
        rows, settings = self._fresh_plan()
        schemas, groups = [], []
        for source in sources:
            log, rng = source.simulate(rows), np.random.default_rng(source.seed)
            inputs = _resample(self._fresh_inputs(log), self.draws, rng)
            groups.append(self._examples(inputs, self._targets(log.data, log.propensities), log.data.treatment, rng))
            schemas.append(log.data.schema)
        return list(map(_FreshNetworks, schemas, self._train(groups, settings, sources[0].cache, device)))

    def _cross_fit(self, problems: Sequence[Problem]) -> list[Tensor]:
        """Predict each fold's rows by networks that were trained on the other folds."""
        plans, groups = [], []
        every_input = [self._inputs(problem) for problem in problems]
        # The examples are drawn on the host, so that a seed gives the same ones on every device.
        for problem, inputs, copy in zip(problems, every_input, _on_host(every_input), strict=True):
            data, rng = problem.data, np.random.default_rng(problem.seed)
            fold = _assign_folds(data, self.folds, rng)
            points, targets = _resample(copy, self.draws, rng), self._targets(data)
            center, scale = (0.0, 1.0) if self.classify else (float(targets.mean()), float(targets.std()))
            targets = (targets - center) / (scale or 1.0)
            for number in range(self.folds):
                rows = fold != number
                clusters = None if data.clusters is None else data.clusters[rows]
                groups.append(self._examples(points[rows], targets[rows], data.treatment[rows], rng, clusters))
            plans.append((inputs, fold, center, scale))
        trained = iter(self._train(groups, self.network, problems[0].cache, problems[0].device))
        results = []
        for problem, (inputs, fold, center, scale) in zip(problems, plans, strict=True):
            predictions, inputs = (
                torch.empty_like(problem.policy, device=problem.device),
                _moved(inputs, problem.device),
            )
            for number in range(self.folds):
                rows = on_device((fold == number).nonzero()[:, 0], problem.device)
                held_out = Draws(inputs.z[rows], None if inputs.log_weights is None else inputs.log_weights[rows])
                predictions[rows] = center + scale * mean_outputs(next(trained), held_out)
            results.append(predictions)
        return on_host(results)

    def _examples(
        self,
        inputs: Tensor,
        targets: Tensor,
        treatment: Tensor,
        rng: np.random.Generator,
        clusters: Tensor | None = None,
    ) -> list[Examples]:
        # A network takes the seed of its first row, so renaming the treatments changes none of them.
        seeds = rng.integers(2**31, size=len(treatment)).tolist()
        if not self.per_treatment:
            return [Examples(inputs, targets, seeds[0], clusters)]
        arms = [(treatment == arm).nonzero()[:, 0] for arm in treatment.unique()]
        return [
            Examples(inputs[rows], targets[rows], seeds[rows[0]], None if clusters is None else clusters[rows])
            for rows in arms
        ]

    def _train(
        self, groups: list[list[Examples]], settings: NetworkSettings, cache: Cache, device: torch.device | str
    ) -> list[list[nn.Module]]:
        """Train all groups in one stack. Keys are contents, so logs that differ only in Y share their propensities."""
        members = [member for group in groups for member in group]
        keys = [(self, digest(member.inputs, member.targets, member.clusters), member.seed) for member in members]
        networks = iter(
            cache.map(keys, lambda some: train_networks(some, settings, classify=self.classify, device=device), members)
        )
        return [[next(networks) for _ in group] for group in groups]


class IPS(_Learner, WeightingMethod):
    """Self-normalized inverse propensity weights, W ∝ π_T(X) / η_T(X). It assumes that X holds every confounder.

    Args:
        network: The default has two hidden layers of 200 and batches of 32.
        folds: For cross-fitting.
        fresh: Train for 2,000 steps on fresh simulated rows instead.
    """

    default_network = NetworkSettings(hidden=(200, 200), batch_size=32, max_epochs=50, patience=5)
    classify = True
    per_treatment = False

    def find_weights(self, problems: Sequence[Problem]) -> list[Tensor]:
        return list(map(inverse_propensities, problems, self.predict(problems)))

    def _fresh_plan(self) -> tuple[int, NetworkSettings]:
        return _FRESH_STEPS * self.network.batch_size, replace(self.network, max_epochs=1, holdout=0.0)

    def _targets(self, data: LoggedData, propensities: Tensor | None = None) -> Tensor:
        return one_hot(data.treatment, len(data.treatments)).double() if propensities is None else propensities


class DirX(_Learner, DirectMethod):
    """Regresses Y on X with a network per treatment. It assumes that X holds every confounder.

    Args:
        network: The default has one hidden layer of 100, batches of 128 and early stopping on 20% of the rows.
        folds: For cross-fitting.
        fresh: Train on an independent simulated log of 1,000 rows instead.
    """


class DirZ(_Learner, DirectMethod):
    """Regresses Y on 200 posterior draws of Z per row with a network per treatment, as the paper's text describes.

    The draws are not conditioned on Y, so the regression is flattened as by measurement error, and stays biased. An
    epoch visits 4 of each row's draws, in rotation, and the predictions average over the problem's own. Full epochs
    (`network.draws_per_epoch=200`) cost about 20 times as much, and moved the step link's RMSE at n = 2,000 from 0.92
    to 0.89 on 16 logs.

    Args:
        network, folds: As in `DirX`.
        fresh: Likewise, but with a learned posterior it is cross-fitted all the same.
    """

    supports = ON_DRAWS
    default_network = NetworkSettings(max_epochs=1000, draws_per_epoch=4)
    draws = 200

    def predict(self, problems: Sequence[Problem]) -> list[Tensor]:
        share_fits(problems)
        return super().predict(problems)

    def _trains_fresh(self, problem: Problem) -> bool:
        return self.fresh and (problem.fresh is None or problem.fresh.has_oracle)

    def _inputs(self, problem: Problem, schema: Schema | None = None) -> Draws:
        covariates = problem.data.covariates
        if schema is not None and (schema.covariates or covariates.numel()):
            covariates = encode_features(problem.data.frame, schema)[1]
        draws = problem._device_draws
        return confounder_inputs(draws, on_device(covariates, draws.z.device))

    def _fresh_inputs(self, log: FreshLog) -> Draws:
        return confounder_inputs(log.draws(self.draws), log.data.covariates)


class PooledDirZ(DirZ):
    """The DirZ of the paper's tables: one network for all treatments and one draw per row, so it estimates E[Y].

    Args:
        network, folds, fresh: As in `DirZ`.
    """

    per_treatment = False
    draws = 1

    def _inputs(self, problem: Problem, schema: Schema | None = None) -> Draws:
        return Draws(_resample(super()._inputs(problem, schema), 1, np.random.default_rng([1, problem.seed])))

    def predict(self, problems: Sequence[Problem]) -> list[Tensor]:
        pairs = zip(problems, super().predict(problems), strict=True)
        return [predictions.expand_as(problem.policy) for problem, predictions in pairs]


def _moved(inputs: Draws, device: torch.device | str) -> Draws:
    z, log_weights = inputs
    return Draws(on_device(z, device), None if log_weights is None else on_device(log_weights, device))


def _on_host(inputs: Sequence[Draws]) -> list[Draws]:
    parts = iter(on_host([part for each in inputs for part in each if part is not None]))
    return [Draws(next(parts), None if each.log_weights is None else next(parts)) for each in inputs]


def _assign_folds(data: LoggedData, folds: int, rng: np.random.Generator) -> Tensor:
    """Deal each treatment's rows out to the folds, in a random order. A cluster stays whole."""
    for name, count in zip(data.treatments, data.treatment.bincount(minlength=len(data.treatments)), strict=True):
        if count < max(folds, _FEWEST_ROWS):
            raise DataError(
                f"Treatment {name!r} has {count} rows, and cross-fitting needs {max(folds, _FEWEST_ROWS)}. "
                "Use fewer folds, or leave that treatment's rows out."
            )
    if data.clusters is None:
        return ranks_in_arm(data.treatment, torch.from_numpy(rng.permutation(len(data)))) % folds
    fold = assign_folds(data.treatment, data.clusters, folds, int(rng.integers(2**31)))
    for arm, name in enumerate(data.treatments):
        if len(fold[data.treatment == arm].unique()) < 2:
            raise DataError(f"Treatment {name!r} occurs in too few clusters for cross-fitting. Use another method.")
    return fold


def _resample(inputs: Draws, count: int, rng: np.random.Generator) -> Tensor:
    """Return at most `count` equally weighted draws per row, (n, D, d)."""
    if inputs.log_weights is None:
        return inputs.z[:, :count]
    generator = torch.Generator().manual_seed(int(rng.integers(2**31)))
    chosen = torch.multinomial(inputs.log_weights.cpu().softmax(1), count, replacement=True, generator=generator)
    return inputs.z.take_along_dim(on_device(chosen, inputs.z.device)[..., None], dim=1)


def inverse_propensities(problem: Problem, logits: Tensor) -> Tensor:
    """Return weights (n,) of mean 1, W ∝ π_T / η_T, from the logits (n, m) of the propensities η."""
    log_propensities = logits.log_softmax(1)
    log_ratios = (problem.policy.log() - log_propensities).gather(1, problem.data.treatment[:, None])[:, 0]
    if log_ratios.isneginf().all():
        raise DataError("The policy never agrees with the logged treatment, so IPS has no rows. Use another method.")
    rare = float((problem.policy * (log_propensities.exp() < _RARE)).sum(1).mean())
    if rare > _MOST_RARE_SHARE:
        finding = Finding(
            "small_propensities",
            f"Poor overlap: {rare:.0%} of the policy's choices have an estimated propensity below {_RARE:.0%}.",
        )
        warn(finding, stacklevel=2)
    return len(log_ratios) * log_ratios.softmax(0)
