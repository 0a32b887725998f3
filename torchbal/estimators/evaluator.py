"""The one call that joins the latent model, the balancing and the diagnostics."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Number
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import nn

from torchbal.balance import FunctionClass
from torchbal.checks import check_counts
from torchbal.data import LoggedData, Schema
from torchbal.data.shards import ShardedLog
from torchbal.errors import DataError, TorchbalWarning
from torchbal.estimators.fitting.bootstrap import bootstrap
from torchbal.estimators.fitting.engines import Engine, LocalEngine
from torchbal.estimators.fitting.estimation import estimate
from torchbal.estimators.fitting.fit import Fit
from torchbal.estimators.fitting.logs import Log, MemoryLog
from torchbal.estimators.fitting.model_checks import ModelChecks
from torchbal.estimators.fitting.passes import ScorePass
from torchbal.estimators.fitting.sensitivity import Alternatives
from torchbal.estimators.fitting.streaming import StreamedLog
from torchbal.estimators.results.estimate import Estimate
from torchbal.estimators.results.model_diagnostics import ModelDiagnostics
from torchbal.estimators.saved import model as saved_model
from torchbal.estimators.weighting.batch import Batch
from torchbal.estimators.weighting.kernel_class import KernelClass
from torchbal.estimators.weighting.layer_class import LayerClass
from torchbal.estimators.weighting.sources import source_of
from torchbal.estimators.weighting.tuning import CURRENT
from torchbal.latent import AutoModel, Draws, LatentModel, Posterior, PyroModel, Training
from torchbal.progress import Progress, no_progress


@dataclass(frozen=True, eq=False)
class _Analysis:
    data: LoggedData
    fit: Fit
    checks: ModelChecks
    alternatives: Alternatives


class PolicyEvaluator:
    """Estimates what policies would have achieved, from a log whose confounders show only through proxies.

    Args:
        seed: The only source of randomness.
        latent: A model from `torchbal.latent` (default `AutoModel()`), a fitted `Posterior`, or your own `Draws`.
        balance: A `FunctionClass` (default `KernelClass()`), or a balancing layer to use with its settings as they are.
        training: How the latent model is trained.
        device: Where to compute. The default is the CPU, or the device of the given draws or posterior.

    Example:
        >>> evaluator = PolicyEvaluator(seed=0).fit(data)
        >>> gain = evaluator.evaluate("math") - evaluator.evaluate("vocab")
        >>> gain.value, gain.interval(0.95)
    """

    seed: int
    latent: LatentModel | Posterior | Draws
    balance: FunctionClass
    training: Training
    device: torch.device

    def __init__(
        self,
        seed: int = 0,
        *,
        latent: LatentModel | Posterior | Draws | None = None,
        balance: FunctionClass | nn.Module | None = None,
        training: Training | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        check_counts(0, 2**63 - 1, seed=seed)
        _expect("latent", latent, LatentModel | Posterior | Draws, "a model such as torchbal.latent.FactorModel()")
        _expect("balance", balance, FunctionClass | nn.Module, "a function class such as estimators.KernelClass()")
        _expect("training", training, Training, "a torchbal.latent.Training")
        self.seed, self.training = int(seed), training or Training()
        self.latent = AutoModel() if latent is None else latent
        if isinstance(balance, FunctionClass):
            self.balance = balance
        else:
            self.balance = KernelClass() if balance is None else LayerClass(balance)
        self.device = _device(device, self.latent)
        self._tuning = CURRENT
        self._analysis: _Analysis | None = None

    def fit(
        self, data: LoggedData | ShardedLog, *, progress: Progress | None = None, engine: Engine | None = None
    ) -> Self:
        """Learn the latent model and tune the balancing. One fit serves any number of policies.

        Args:
            data: The log, in memory or in Parquet shards.
            progress: Called with the stage, the steps done and their total, here and in later long calls.
            engine: Where the shards are processed. The default is this process.
        """
        if not isinstance(data, LoggedData | ShardedLog):
            raise DataError(f"fit takes a LoggedData, not a {type(data).__name__}. Use LoggedData.from_frame.")
        return self._fit(data, progress or no_progress, engine)

    @torch.inference_mode(False)
    def _fit(
        self,
        data: LoggedData | ShardedLog,
        progress: Progress,
        engine: Engine | None = None,
        stored: saved_model.StoredFit | None = None,
    ) -> Self:
        self._progress = progress
        log, table = self._log(data, engine), data.sample if isinstance(data, ShardedLog) else data
        posterior, trained = posterior_for(self, table, progress), isinstance(self.latent, LatentModel)
        if trained and posterior is not None and posterior.information is not None and len(table) < log.size:
            score = log.sum("Fitting to all rows", ScorePass(posterior))["score"]
            posterior = posterior.extended(score, log.size, log.kept.rows)
        trained = trained or (posterior is not None and posterior.fingerprint == log.kept.rows.fingerprint())
        progress("Balancing", 0, len(data))
        with torch.no_grad():
            source = source_of(posterior, log.kept, trained)
            fit = Fit(table.schema, log, source, self.balance, self._tuning, self.seed, stored)
        self._analysis = _Analysis(table, fit, ModelChecks(fit), Alternatives(fit))
        return self

    def _log(self, data: LoggedData | ShardedLog, engine: Engine | None) -> Log:
        if isinstance(data, LoggedData):
            if engine is not None:
                raise DataError("An engine works on Parquet shards. Open them with ShardedLog.open, or leave it out.")
            draws = self.latent if isinstance(self.latent, Draws) else None
            return MemoryLog(Batch.of(data, self.device, draws), data, self._progress)
        if isinstance(self.latent, Draws):
            raise DataError("Your own draws cannot be sharded: they list every row. Use a latent model.")
        if not self.balance._from_sums:
            raise DataError(
                f"{type(self.balance).__name__} cannot be sharded: it needs all rows at once, where the default "
                "kernel class needs only sums over them. Use that class, or load the log into memory."
            )
        return StreamedLog(data, engine or LocalEngine(), self.device, self._progress)

    @property
    def _fitted(self) -> _Analysis:
        if self._analysis is None:
            remedy = "apply(frame)" if isinstance(self.latent, Posterior) else "fit(data)"
            raise DataError(f"This evaluator holds no log yet. Call {remedy} first, or give the command a table.")
        return self._analysis

    @property
    def data(self) -> LoggedData:
        """The fitted log, or the sample of a sharded one."""
        return self._fitted.data

    @property
    def rows(self) -> int:
        """How many rows the estimates describe."""
        return self._fitted.fit.size

    @property
    def posterior(self) -> Posterior | None:
        """The fitted latent model. None if the draws were given."""
        if self._analysis is None and isinstance(self.latent, Posterior):
            return self.latent
        return self._fitted.checks.posterior

    @property
    def schema(self) -> Schema:
        """The roles and types of the log's columns."""
        return self.latent.schema if self._analysis is None and isinstance(self.latent, Posterior) else self.data.schema

    @property
    @torch.inference_mode(False)
    @torch.no_grad()
    def diagnostics(self) -> ModelDiagnostics:
        """Diagnostics of the latent model. Each estimate has diagnostics of its own."""
        return self._fitted.checks.diagnostics()

    def evaluate(self, policy: Any, name: str | None = None) -> Estimate:
        """Estimate one policy's value.

        Args:
            policy: A treatment label; a Series of labels or a DataFrame of probabilities with a column per label,
                both aligned on the index; an (n, m) array in the order of `data.treatments`; or a function from the
                frame to any of these.
            name: For summaries and warnings.
        """
        return _announced(self._evaluate({_name(policy) if name is None else name: policy}, None))[0]

    def evaluate_all(
        self, policies: Mapping[str, Any], *, weights_folder: str | os.PathLike[str] | None = None
    ) -> list[Estimate]:
        """Estimate several named policies. On a sharded log they share two passes, and can be subtracted.

        Args:
            policies: By name.
            weights_folder: For a sharded log, where to write the weights as Parquet shards keyed by `row`.
        """
        return _announced(self._evaluate(policies, None if weights_folder is None else Path(weights_folder)))

    @torch.inference_mode(False)
    def _evaluate(self, policies: Mapping[str, Any], folder: Path | None) -> list[Estimate]:
        analysis, log = self._fitted, self._fitted.fit.log
        if not isinstance(policies, Mapping) or not policies:
            raise DataError("Give the policies as a mapping from their names, such as {'all maths': 'math'}.")
        policies = {str(name): policy for name, policy in policies.items()}
        if folder is not None and not log.streamed:
            raise DataError("weights_folder is for sharded logs. Here each estimate has its `weights`.")
        if folder is not None and "row" in policies:
            raise DataError("The weights' files use the column 'row' as their key. Give the policy another name.")
        with torch.no_grad():
            estimates = [each for group in log.estimands(policies) for each in estimate(analysis.fit, group, folder)]
        shared = [*analysis.data.warnings, *analysis.checks.warnings]
        return [replace(each, warnings=[*shared, *each.warnings]) for each in estimates]

    @torch.inference_mode(False)
    def bootstrap(self, policies: Mapping[str, Any], replicates: int = 100) -> list[Estimate]:
        """As `evaluate_all`, with standard errors from fitting everything again on resampled rows.

        Use it for latent models that are not identified, and for other function classes.
        """
        check_counts(2, replicates=replicates)
        if (fit := self._fitted.fit).log.streamed:
            raise DataError("The bootstrap cannot be sharded: it refits on all rows. Load the log into memory.")
        if (source := self._fitted.checks.source) is not None and not source.trained_here:
            raise DataError("The bootstrap refits the latent model, which came from another log. Fit it to this one.")
        estimates = self._evaluate(policies, None)
        with torch.no_grad():
            matrices = [self.data.policy_matrix(policy).to(self.device) for policy in policies.values()]
            results = bootstrap(fit, estimates, matrices, replicates, self.seed, self._progress)
        return _announced(results)

    def _alternatives(self, estimate: Estimate) -> Alternatives:
        if estimate._trace.fit != self._fitted.fit.identity:
            raise DataError(f"{estimate.name!r} comes from another fit. Ask the evaluator that made it.")
        return self._fitted.alternatives

    @torch.inference_mode(False)
    @torch.no_grad()
    def sensitivity(self, estimate: Estimate) -> pd.DataFrame:
        """The `value` if a `setting`, "proxy noise" or "gamma", were `factor` times as large. Differences work too."""
        return self._alternatives(estimate).sensitivity(estimate)

    @torch.inference_mode(False)
    @torch.no_grad()
    def baselines(self, estimate: Estimate) -> pd.DataFrame:
        """The `value` and `stderr` by methods that ignore hidden confounding: no adjustment, and the proxies alone."""
        return self._alternatives(estimate).baselines(estimate)

    def apply(self, data: Any, *, progress: Progress | None = None, engine: Engine | None = None) -> "PolicyEvaluator":
        """An evaluator of a new log, given as a table or as `fit` takes it, under the latent model fitted here."""
        if (posterior := self.posterior) is None:
            raise DataError("Your own draws belong to the rows that they were drawn for, and not to a new log.")
        if not isinstance(data, LoggedData | ShardedLog):
            data = LoggedData.from_schema(data, posterior.schema)
        elif isinstance(data, LoggedData) and data.schema != posterior.schema:
            data = LoggedData.from_schema(data.frame, posterior.schema)
        other = PolicyEvaluator(self.seed, latent=posterior, balance=self.balance, device=self.device)
        other._tuning = self._tuning
        return other.fit(data, progress=progress, engine=engine)

    def save(self, path: str | os.PathLike[str], *, rows: bool = True) -> None:
        """Write the fit atomically, without pickle.

        The file holds the whole table unless `rows=False` or the log is sharded. Without the table, call
        `apply(new_data)` before evaluating.
        """
        fit = self._analysis.fit if rows and self._analysis and not self._analysis.fit.log.streamed else None
        latent = self.posterior or (fit.log.kept.draws if fit else None)
        if latent is None:
            raise DataError("With your own draws there is no model to save, only rows. Leave out rows=False.")
        held = (self.data, fit.stored()) if fit else (None, None)
        saved_model.write(path, saved_model.Saved(self.seed, self.schema, latent, self.balance, self._tuning, *held))

    @classmethod
    @torch.inference_mode(False)
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        latent: PyroModel | None = None,
        balance: FunctionClass | nn.Module | None = None,
        device: torch.device | str | None = None,
    ) -> Self:
        """Open a saved fit without tuning or training. A custom Pyro model or function class must be passed again."""
        settings = cls(balance=balance, device=device)
        saved = saved_model.read(path, settings.device, latent, None if balance is None else settings.balance)
        evaluator = cls(saved.seed, latent=saved.latent, balance=saved.balance, device=settings.device)
        evaluator._tuning = saved.tuning
        return evaluator if saved.data is None else evaluator._fit(saved.data, no_progress, stored=saved.fit)


def posterior_for(settings: PolicyEvaluator, data: LoggedData, progress: Progress) -> Posterior | None:
    """The posterior that an evaluator's `latent` gives for this log: fitted to it, or as given. None for draws."""
    latent, device = settings.latent, settings.device
    if isinstance(latent, Draws):
        return None
    if isinstance(latent, Posterior):
        latent.check(data)
        return latent.to(device)
    return latent.fit(data, seed=settings.seed, training=settings.training, device=device, progress=progress)


def _expect(name: str, value: Any, kinds: Any, wanted: str) -> None:
    if value is not None and not isinstance(value, kinds):
        raise DataError(f"{name} must be {wanted}, not {value!r}.")


def _device(device: torch.device | str | None, latent: LatentModel | Posterior | Draws) -> torch.device:
    if device is None:
        source = latent.z if isinstance(latent, Draws) else latent
        return source.device if isinstance(source, torch.Tensor | Posterior) else torch.device("cpu")
    try:
        return torch.zeros(1, dtype=torch.float64, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise DataError(f"Cannot compute in float64 on device {device!r}: {error}. Use 'cpu'.") from error


def _name(policy: Any) -> str:
    if isinstance(policy, str | Number | np.generic):
        return f"always:{policy}"
    name = policy.name if isinstance(policy, pd.Series) else getattr(policy, "__name__", None)
    return name if isinstance(name, str) and name != "<lambda>" else "policy"


def _announced(estimates: list[Estimate]) -> list[Estimate]:
    for text in dict.fromkeys(text for each in estimates for text in each.warnings):
        warnings.warn(text, TorchbalWarning, stacklevel=3)
    return estimates
