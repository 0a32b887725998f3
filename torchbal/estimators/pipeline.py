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
from torchbal.estimators.fitting.logs import Log, MemoryLog
from torchbal.estimators.fitting.propensities import with_propensity
from torchbal.estimators.fitting.specification import Specification, WithColumns
from torchbal.estimators.fitting.streaming import StreamedLog
from torchbal.estimators.specify.direct_effects import direct_effects
from torchbal.estimators.specify.latent import with_posterior
from torchbal.estimators.specify.term_search import chosen_terms
from torchbal.estimators.weighting.batch import Batch
from torchbal.estimators.weighting.dose_axis import DoseAxis
from torchbal.estimators.weighting.embedding import Embedding, Standardized
from torchbal.estimators.weighting.kernel_class import check_size
from torchbal.estimators.weighting.layer_class import class_name
from torchbal.latent import Draws, Posterior
from torchbal.roles import ADJUSTMENT, DESIGN, MEASUREMENT

Value = TypeVar("Value")

_MOST_KEPT = 8
_WITH_DRAWS = ADJUSTMENT | MEASUREMENT | (DESIGN - {"counts"}) | {"dose"}
"""Draws list every row, and stand for whatever is known about the proxies."""


def check_parts(latent: object, balance: FunctionClass, data: LoggedData | ShardedLog) -> None:
    """Refuse a role that the function class or the user's draws cannot honour. A latent model checks its own."""
    supports = balance.supports if balance._from_sums else set(balance.supports) - {"dose", "shards"}
    check_support(class_name(balance), supports, data, "Use a KernelClass, which takes any kernel")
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
    if specification.columns:
        log = log.viewed(WithColumns(specification.columns))
    specification = with_posterior(specification, log)
    log.progress("Balancing", 0, log.size)
    kept, most = log.kept, specification.tuning.work.sample_rows
    positions = kept.sampling.positions(kept.rows.size, most, specification.seed, kept.outcome.device)
    with torch.no_grad():
        specification, log = _completed(specification, log, kept.take(positions))
        return (stored and Fit.restored(specification, log, stored)) or _tuned(specification, log, positions)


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


def _tuned(specification: Specification, log: Log, positions: Tensor) -> Fit:
    tuning, arms = specification.tuning, len(specification.schema.treatments)
    if isinstance(posterior := specification.latent, Posterior) and posterior.recipe.options.get("curved"):
        tuning = tuning.changed(linear_variances=(posterior.recipe.tuning.bridge_slope_variance,))
    sample = log.sample(positions)
    specification = replace(specification, effects=specification.effects or direct_effects(specification, sample))
    standard = Standardized.of(source_of(specification, log, sample), sample.batch)
    check_size(specification.kernels, standard.points, arms)
    terms = specification.terms or chosen_terms(specification, standard)
    doses = specification.schema.doses
    axis = specification.axis or (None if doses is None else DoseAxis.of(doses, tuning.dose, specification.device))
    embedding, rows = Embedding.fit(
        standard, specification.kernels, terms, arms, tuning, log.size > tuning.work.sample_rows, axis
    )
    return Fit(replace(specification, terms=terms), log, positions, sample, embedding, standard.points, rows)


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
