"""The one way from a specification and a log to a fit. Every refit takes it too."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchbal._internal.progress import Progress
from torchbal.balance import FunctionClass
from torchbal.data import LoggedData, ShardedLog
from torchbal.data.support import check_support
from torchbal.errors import DataError
from torchbal.estimators.fitting.censoring import Censoring, Transformed
from torchbal.estimators.fitting.engines import Engine, LocalEngine
from torchbal.estimators.fitting.fit import Fit, StoredFit, source_of
from torchbal.estimators.fitting.imputing import fit_imputation
from torchbal.estimators.fitting.logs import Chunk, Log, MemoryLog
from torchbal.estimators.fitting.propensities import with_propensity
from torchbal.estimators.fitting.specification import Specification, WithColumns, works_from_sums
from torchbal.estimators.fitting.streaming import StreamedLog
from torchbal.estimators.specify.direct_effects import direct_effects
from torchbal.estimators.specify.latent import with_posterior
from torchbal.estimators.specify.networks import (
    kernels_miss_confounding,
    may_need_networks,
    network_task,
    sample_residuals,
)
from torchbal.estimators.specify.term_search import chosen_terms
from torchbal.estimators.weighting.batch import Batch
from torchbal.estimators.weighting.deep.deep_kernel import DeepKernelClass
from torchbal.estimators.weighting.deep.neural_class import NeuralClass
from torchbal.estimators.weighting.deep.training import Task, train_features
from torchbal.estimators.weighting.dose_axis import DoseAxis
from torchbal.estimators.weighting.embedding import Embedding, Standardized
from torchbal.estimators.weighting.kernel_class import check_size
from torchbal.estimators.weighting.layer_class import class_name
from torchbal.estimators.weighting.tuning import CURRENT, Tuning
from torchbal.latent import Draws, Posterior
from torchbal.roles import ADJUSTMENT, DESIGN, MEASUREMENT

Value = TypeVar("Value")

_MOST_KEPT = 8
_WITH_DRAWS = ADJUSTMENT | MEASUREMENT | (DESIGN - {"counts"}) | {"dose"}
"""Draws list every row, and stand for whatever is known about the proxies."""


def check_parts(
    latent: object, balance: FunctionClass, data: LoggedData | ShardedLog, tuning: Tuning = CURRENT
) -> None:
    """Refuse a role that the function class or the user's draws cannot honour. A latent model checks its own."""
    supports = balance.supports if works_from_sums(balance, tuning) else set(balance.supports) - {"dose", "shards"}
    check_support(class_name(balance), supports, data, "Use a KernelClass or a NeuralClass")
    if isinstance(latent, Draws):
        check_support("A fit on your own draws", _WITH_DRAWS, data, "Draws list every row once, so use a latent model")


def log_of(
    specification: Specification, data: LoggedData | ShardedLog, progress: Progress, engine: Engine | None = None
) -> Log:
    if isinstance(data, LoggedData):
        if engine is not None:
            raise DataError("An engine works on Parquet shards. Open them with ShardedLog.open, or leave it out.")
        draws = specification.latent if isinstance(specification.latent, Draws) else None
        log: Log = MemoryLog(Batch.of(data, specification.device, draws), data, progress)
    else:
        log = StreamedLog(data, engine or LocalEngine(), specification.device, progress)
    return with_propensity(log, specification.tuning) if specification.calibrated else log


def fit(specification: Specification, log: Log, stored: StoredFit | None = None) -> Fit:
    """Choose what the specification leaves open, and fit it. A `stored` fit of the same log saves that work."""
    specification, log, positions = _prepared(specification, log)
    with torch.no_grad():
        return (stored and Fit.restored(specification, log, stored)) or _chosen(specification, log, positions)


def training_task(specification: Specification, log: Log) -> Task | None:
    """What `fit` would train a neural class on, so that many logs can be trained together and given as `learned`."""
    specification, log, positions = _prepared(specification, log)
    with torch.no_grad():
        specification, _, standard = _sampled(specification, log, positions)
        return network_task(specification, standard) if standard.points.dimensions else None


def _prepared(specification: Specification, log: Log) -> tuple[Specification, Log, Tensor]:
    """With the latent model fitted and the outcome in its final form, and with the positions of the sample."""
    if specification.columns:
        log = log.viewed(WithColumns(specification.columns))
    specification = with_posterior(specification, log)
    log.progress("Balancing", 0, log.size)
    kept, most = log.kept, specification.tuning.work.sample_rows
    positions = kept.sampling.positions(kept.rows.size, most, specification.seed, kept.outcome.device)
    with torch.no_grad():
        return *_completed(specification, log, kept.take(positions)), positions


def _completed(specification: Specification, log: Log, sample: Batch) -> tuple[Specification, Log]:
    """The log with its missing covariates inferred, and with the outcome that the specification asks about."""
    schema, tuning, censoring = specification.schema, specification.tuning, specification.censoring
    if imputation := specification.imputation or fit_imputation(
        schema, specification.latent, tuning.imputation, sample
    ):
        log = log.viewed(imputation)
    if "event" in schema.design:
        censoring = censoring or Censoring.fit(schema, tuning.censoring, sample, coarse=log.size > sample.rows.size)
    if censoring is not None or specification.beyond is not None:
        log = log.viewed(Transformed(censoring, specification.beyond))
    return replace(specification, imputation=imputation, censoring=censoring), log


def _sampled(specification: Specification, log: Log, positions: Tensor) -> tuple[Specification, Chunk, Standardized]:
    sample = log.sample(positions)
    specification = replace(specification, effects=specification.effects or direct_effects(specification, sample))
    return specification, sample, Standardized.of(source_of(specification, log, sample), sample.batch)


def _chosen(specification: Specification, log: Log, positions: Tensor) -> Fit:
    """With a neural class's features, or else with the kernels, unless the default finds that they miss something."""
    is_open = specification.terms is None
    specification, sample, standard = _sampled(specification, log, positions)
    check_size(specification.kernels, standard.points, len(specification.schema.treatments))
    specification = replace(specification, terms=specification.terms or chosen_terms(specification, standard))
    if (neural := specification.neural) is not None and specification.learned is None and standard.points.dimensions:
        specification = _trained(specification, neural, log, standard)
    first = _tuned(specification, log, positions, sample, standard)
    if not (is_open and may_need_networks(first)):
        return first
    if not kernels_miss_confounding(first, standard, residuals := sample_residuals(first)):
        return first
    first.specification, log = replace(specification, missed=True), log.viewed()
    specification = _trained(first.specification, DeepKernelClass(), log, standard)
    second = _tuned(specification, log, positions, log.sample(positions), standard)
    return second if first.embedded.evidence @ (sample_residuals(second).square() - residuals.square()) < 0 else first


def _trained(specification: Specification, neural: NeuralClass, log: Log, standard: Standardized) -> Specification:
    log.progress("Training the function class's networks", 0, None)
    (learned,) = train_features(neural, [network_task(specification, standard)], specification.tuning.networks)
    return replace(specification, learned=learned)


def _tuned(specification: Specification, log: Log, positions: Tensor, sample: Chunk, standard: Standardized) -> Fit:
    tuning, arms, doses = specification.tuning, len(specification.schema.treatments), specification.schema.doses
    if isinstance(posterior := specification.latent, Posterior) and posterior.recipe.options.get("curved"):
        tuning = tuning.changed(linear_variances=(posterior.recipe.tuning.bridge_slope_variance,))
    axis = specification.axis or (None if doses is None else DoseAxis.of(doses, tuning.dose, specification.device))
    assert specification.terms is not None
    settings = specification.kernels, specification.terms, arms, tuning, log.size > tuning.work.sample_rows
    embedding, rows, points = Embedding.fit(standard, *settings, axis, specification.learned)
    return Fit(replace(specification, learned=embedding.basis.learned), log, positions, sample, embedding, points, rows)


class Refits:
    """The last few refits of one log, since each may hold the features of all rows."""

    def __init__(self, most: int = _MOST_KEPT) -> None:
        self._kept: dict[Hashable, Any] = {}
        self._most = most

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        self._kept[key] = found = self._kept.pop(key) if key in self._kept else make()
        if len(self._kept) > self._most:
            del self._kept[next(iter(self._kept))]
        return found
