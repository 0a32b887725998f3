"""The one call that joins the latent model, the balancing and the diagnostics."""

import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Number
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import nn

from torchbal.balance import FunctionClass
from torchbal.data import LoggedData, Schema
from torchbal.data.shards import ShardedLog
from torchbal.errors import DataError, TorchbalWarning
from torchbal.estimators import saving
from torchbal.estimators.balancer import Balancer
from torchbal.estimators.bootstrap import bootstrap
from torchbal.estimators.embedding import Batch
from torchbal.estimators.engines import Engine, LocalEngine
from torchbal.estimators.estimate import Estimate
from torchbal.estimators.in_memory import MemoryLog
from torchbal.estimators.kernel_class import KernelClass
from torchbal.estimators.layer_class import LayerClass
from torchbal.estimators.model_checks import ModelChecks
from torchbal.estimators.model_diagnostics import ModelDiagnostics
from torchbal.estimators.sensitivity import Alternatives
from torchbal.estimators.streaming import Shards, StreamedLog
from torchbal.latent import AutoModel, Draws, LatentModel, Posterior, PyroModel, Training
from torchbal.latent.settings import Progress, no_progress


@dataclass(frozen=True, eq=False)
class _Fit:
    data: LoggedData
    log: MemoryLog | StreamedLog
    checks: ModelChecks
    alternatives: Alternatives

    @property
    def warnings(self) -> list[str]:
        return [*self.data.warnings, *self.checks.warnings]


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
        if not isinstance(seed, Integral) or not 0 <= seed < 2**63:
            raise DataError(f"The seed must be a whole number from 0 to 2**63 - 1, not {seed!r}.")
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
        self._fit: _Fit | None = None

    @torch.inference_mode(False)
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
        self._progress = progress or no_progress
        shards = self._shards(data, engine)
        table = data.sample if isinstance(data, ShardedLog) else data
        batch = Batch.of(table, self.device, self.latent if isinstance(self.latent, Draws) else None)
        posterior = posterior_for(self, table, self._progress)
        if shards and posterior is not None and isinstance(self.latent, LatentModel):
            posterior = shards.extend(posterior)
        trained_here = isinstance(self.latent, LatentModel) or (
            posterior is not None and posterior.fingerprint == batch.rows.fingerprint()
        )
        self._progress("Balancing", 0, len(data))
        settings = self.balance if isinstance(self.balance, KernelClass) else KernelClass()
        with torch.no_grad():
            balancer = Balancer(table.schema, posterior, settings, batch, len(data), self.seed, trained_here)
            log = StreamedLog(balancer, shards) if shards else MemoryLog(balancer, batch, self._progress)
            if isinstance(log, MemoryLog) and self._foreign is not None:
                log.use(self._foreign, self.seed)
        self._fit = _Fit(table, log, ModelChecks(balancer), Alternatives(balancer))
        return self

    @property
    def _foreign(self) -> FunctionClass | None:
        return None if type(self.balance) is KernelClass else self.balance

    def _shards(self, data: LoggedData | ShardedLog, engine: Engine | None) -> Shards | None:
        if isinstance(data, LoggedData):
            if engine is not None:
                raise DataError("An engine works on Parquet shards. Open them with ShardedLog.open, or leave it out.")
            return None
        if isinstance(self.latent, Draws):
            raise DataError("Your own draws cannot be sharded: they list every row. Use a latent model.")
        if self._foreign is not None:
            raise DataError(
                f"{type(self._foreign).__name__} cannot be sharded: it needs all rows at once, where the default "
                "kernel class needs only sums over them. Use that class, or load the log into memory."
            )
        return Shards(data, engine or LocalEngine(), self.device, self._progress)

    @property
    def _fitted(self) -> _Fit:
        if self._fit is None:
            remedy = "apply(frame)" if isinstance(self.latent, Posterior) else "fit(data)"
            raise DataError(f"This evaluator holds no log yet. Call {remedy} first, or give the command a table.")
        return self._fit

    @property
    def data(self) -> LoggedData:
        """The fitted log, or the sample of a sharded one."""
        return self._fitted.data

    @property
    def rows(self) -> int:
        """How many rows the estimates describe."""
        return self._fitted.log.balancer.size

    @property
    def posterior(self) -> Posterior | None:
        """The fitted latent model. None if the draws were given."""
        if self._fit is None and isinstance(self.latent, Posterior):
            return self.latent
        return self._fitted.log.balancer.posterior

    @property
    def schema(self) -> Schema:
        """The roles and types of the log's columns."""
        return self.latent.schema if self._fit is None and isinstance(self.latent, Posterior) else self.data.schema

    @property
    @torch.inference_mode(False)
    @torch.no_grad()
    def diagnostics(self) -> ModelDiagnostics:
        """What the fit says about itself. Each estimate has diagnostics of its own."""
        if isinstance(log := self._fitted.log, StreamedLog):
            log.targets({})
        return ModelDiagnostics.of(self._fitted.checks)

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
        fit = self._fitted
        if not isinstance(policies, Mapping) or not policies:
            raise DataError("Give the policies as a mapping from their names, such as {'all maths': 'math'}.")
        policies = {str(name): policy for name, policy in policies.items()}
        with torch.no_grad():
            if isinstance(fit.log, StreamedLog):
                estimates = fit.log.evaluate(policies, folder)
            elif folder is not None:
                raise DataError("weights_folder is for sharded logs. Here each estimate has its `weights`.")
            else:
                matrices = ((name, fit.data.policy_matrix(each).to(self.device)) for name, each in policies.items())
                estimates = [fit.log.evaluate(name, matrix, fit.data.frame.index) for name, matrix in matrices]
        return [replace(estimate, warnings=[*fit.warnings, *estimate.warnings]) for estimate in estimates]

    @torch.inference_mode(False)
    def bootstrap(self, policies: Mapping[str, Any], replicates: int = 100) -> list[Estimate]:
        """As `evaluate_all`, with standard errors from fitting everything again on resampled rows.

        Use it for latent models that are not identified, and for other function classes.
        """
        if not isinstance(replicates, Integral) or replicates < 2:
            raise DataError(f"The bootstrap needs at least 2 replicates, and better 100, not {replicates!r}.")
        if isinstance(log := self._fitted.log, StreamedLog):
            raise DataError("The bootstrap cannot be sharded: it refits on all rows. Load the log into memory.")
        if log.balancer.posterior is not None and not log.balancer.trained_here:
            raise DataError("The bootstrap refits the latent model, which came from another log. Fit it to this one.")
        estimates = self._evaluate(policies, None)
        with torch.no_grad():
            matrices = [self.data.policy_matrix(policy).to(self.device) for policy in policies.values()]
            results = bootstrap(log, self._foreign, estimates, matrices, replicates, self.seed, self._progress)
        return _announced(results)

    def _alternatives(self, estimate: Estimate) -> Alternatives:
        if estimate._trace.fit != self._fitted.log.balancer.identity:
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
        return other.fit(data, progress=progress, engine=engine)

    def save(self, path: str | os.PathLike[str], *, rows: bool = True) -> None:
        """Write the fit atomically, without pickle.

        The file holds the whole table unless `rows=False` or the log is sharded. Without it, the file serves `apply`.
        """
        log = self._fit.log if self._fit is not None and rows else None
        latent = self.posterior or (log.batch.draws if isinstance(log, MemoryLog) else None)
        if latent is None:
            raise DataError("With your own draws there is no model to save, only rows. Leave out rows=False.")
        data = self.data if isinstance(log, MemoryLog) else None
        saving.write(path, saving.Saved(self.seed, self.schema, latent, self.balance, data))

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
        """Open a saved fit without training. A custom Pyro model or function class must be passed again."""
        settings = cls(balance=balance, device=device)
        saved = saving.read(path, settings.device, latent, None if balance is None else settings.balance)
        evaluator = cls(saved.seed, latent=saved.latent, balance=saved.balance, device=settings.device)
        return evaluator if saved.data is None else evaluator.fit(saved.data)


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
    doubts: Iterable[str] = dict.fromkeys(doubt for estimate in estimates for doubt in estimate.warnings)
    for doubt in doubts:
        warnings.warn(doubt, TorchbalWarning, stacklevel=3)
    return estimates
