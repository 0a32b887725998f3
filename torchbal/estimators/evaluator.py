"""The one call that joins the latent model, the balancing and the diagnostics."""

import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from numbers import Number
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import nn

from torchbal._internal.checks import check_counts
from torchbal._internal.cores import computing
from torchbal._internal.progress import Progress, no_progress
from torchbal._internal.threads import exclusive
from torchbal.balance import FunctionClass, PolicyValueLayer
from torchbal.data import LoggedData, Schema
from torchbal.data.audits.gaps import check_not_empty
from torchbal.data.conforming import conformed
from torchbal.data.frames import as_frame
from torchbal.data.shards import ShardedLog, rows_in_memory
from torchbal.errors import DataError
from torchbal.estimators import pipeline
from torchbal.estimators.checks.sampling import check_clusters
from torchbal.estimators.fitting.engines import Engine
from torchbal.estimators.fitting.fit import Family, StoredFit
from torchbal.estimators.fitting.specification import Specification
from torchbal.estimators.fitting.streaming import StreamedLog
from torchbal.estimators.pipeline import log_of
from torchbal.estimators.questions.analysis import Analysis
from torchbal.estimators.questions.dosing import slope_terms
from torchbal.estimators.questions.effects import BeforeTreatment, heterogeneity, row_effects
from torchbal.estimators.questions.quantiles import Quantiles
from torchbal.estimators.questions.review import Review
from torchbal.estimators.questions.units import Units
from torchbal.estimators.results.curve import Curve, Heterogeneity
from torchbal.estimators.results.estimate import Estimate
from torchbal.estimators.results.model_diagnostics import ModelDiagnostics
from torchbal.estimators.results.robustness import Robustness
from torchbal.estimators.saved import model as saved_model
from torchbal.estimators.specify.calibration import with_calibration
from torchbal.estimators.weighting.batch import Batch
from torchbal.estimators.weighting.deep.auto_class import AutoClass
from torchbal.estimators.weighting.deep.training import Task
from torchbal.estimators.weighting.layer_class import LayerClass, class_name
from torchbal.estimators.weighting.tuning import CURRENT
from torchbal.findings import Finding, folded, sentences, warn
from torchbal.latent import AutoModel, Draws, LatentModel, Posterior, Training
from torchbal.roles import MissingOutcomes, Selection

_DECILES = [tenth / 10 for tenth in range(1, 10)]


class PolicyEvaluator:
    """Estimates what policies would have achieved, from a log whose confounders show only through proxies.

    Args:
        seed: The only source of randomness. Your own random state and Pyro's parameter store are left alone.
        latent: A model from `torchbal.latent` (default `AutoModel()`), a fitted `Posterior`, or your own `Draws`.
        balance: A `FunctionClass` (default `AutoClass()`), or a balancing layer to use with its settings as they are.
        training: How the latent model is trained.
        device: Where to compute. The default is the CPU, or the device of the given draws or posterior. It needs
            float64, which excludes Apple's MPS.
        repairs: Whether to test the model, and to grow what the data call for. `apply`, `for_outcome` and saved files
            keep it.

    Example:
        >>> from torchbal.scenarios import PaperScenario
        >>> data = PaperScenario("linear").sample(500, seed=0).data
        >>> evaluator = PolicyEvaluator(seed=0).fit(data)
        >>> gain = evaluator.evaluate(1) - evaluator.evaluate(0)
        >>> low, high = gain.interval(0.95)
        >>> low < gain.value < high
        True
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
        repairs: bool = True,
    ) -> None:
        check_counts(0, 2**63 - 1, seed=seed)
        _expect("latent", latent, LatentModel | Posterior | Draws, "a model such as torchbal.latent.FactorModel()")
        _expect("balance", balance, FunctionClass | nn.Module, "a function class such as estimators.KernelClass()")
        _expect("training", training, Training, "a torchbal.latent.Training")
        if isinstance(balance, PolicyValueLayer):
            raise DataError("balance takes a layer that returns weights. The default already does what this one does.")
        if not isinstance(repairs, bool):
            raise DataError(f"repairs must be true or false, not {repairs!r}.")
        self.seed, self.training = int(seed), training or Training()
        self.latent = AutoModel() if latent is None else latent
        if isinstance(self.latent, LatentModel) and not repairs:
            self.latent = self.latent.without_repairs()
        if isinstance(balance, FunctionClass):
            self.balance = balance
        else:
            self.balance = AutoClass() if balance is None else LayerClass(balance)
        self.device = _device(device, self.latent)
        self._tuning = CURRENT if repairs else CURRENT.without_repairs()
        self._analysis: Analysis | None = None
        self._schema = self.latent.schema if isinstance(self.latent, Posterior) else None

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
        return self._fit(self._specify(data.schema), data, progress, engine)

    def _specify(self, schema: Schema) -> Specification:
        settings = {name: getattr(self, name) for name in ("latent", "balance", "seed", "training", "device")}
        return Specification(schema=schema, tuning=self._tuning, **settings)

    @property
    def _specification(self) -> Specification:
        """That of the fit, or of a model without a log."""
        return self._specify(self.schema) if self._analysis is None else self._analysis.fit.specification

    @computing()
    def _fit(
        self,
        specification: Specification,
        data: LoggedData | ShardedLog,
        progress: Progress | None = None,
        engine: Engine | None = None,
        stored: StoredFit | None = None,
        inherited: str | None = None,
        other_rows: Batch | None = None,
    ) -> Self:
        specification, data, units = _checked(specification, data)
        fit = pipeline.fit(specification, log_of(specification, data, progress or no_progress, engine), stored)
        self._analysis = Analysis(rows_in_memory(data), Family(fit, inherited), other_rows, units)
        return self

    @computing()
    def _training_task(self, data: LoggedData) -> Task | None:
        """What `fit` would train its neural class on."""
        specification, table, _ = _checked(self._specify(data.schema), data)
        return pipeline.training_task(specification, log_of(specification, table, no_progress))

    def _refit(self, data: LoggedData | ShardedLog, *arguments: Any, **options: Any) -> "PolicyEvaluator":
        """Another evaluator, of the same specification under this log's roles."""
        other = copy(self)
        other.latent = self.posterior or self.latent
        return other._fit(self._specification.changed(schema=data.schema), data, *arguments, **options)

    @property
    def _fitted(self) -> Analysis:
        if self._analysis is None:
            remedy = "apply(frame)" if self._schema else "fit(data)"
            raise DataError(f"This evaluator holds no log yet. Call {remedy} first, or give the command a table.")
        return self._analysis

    @property
    def data(self) -> LoggedData:
        """The fitted log, or the sample of a sharded one."""
        return self._fitted.data if self._fitted.units is None else self._fitted.units.counted

    @property
    def rows(self) -> int:
        """How many rows the estimates describe, whatever their counts."""
        return self._fitted.fit.size if self._fitted.units is None else len(self.data)

    @property
    def posterior(self) -> Posterior | None:
        """The fitted latent model. None if the draws were given, or the log has no proxies."""
        if self._analysis is None and self._schema is not None:
            return self.latent if isinstance(self.latent, Posterior) else None
        return self._fitted.checks.posterior

    @property
    def schema(self) -> Schema:
        """The roles and types of the log's columns."""
        return self._schema if self._analysis is None and self._schema is not None else self.data.schema

    @property
    @computing()
    @torch.no_grad()
    def diagnostics(self) -> ModelDiagnostics:
        """Diagnostics of the latent model. Each estimate has diagnostics of its own."""
        return self._fitted.checks.diagnostics()

    @property
    def repairs(self) -> list[str]:
        """A sentence for each change that the data forced on the model, and then on the policies and groups so far.

        The latter are sorted, so the order of the questions does not matter. `findings` has the model's alone.
        """
        if self._analysis is None and self._schema is not None:
            return sentences(self.findings, "repair")
        return sentences(self._fitted.fit.repairs, "repair") + sorted(self._fitted.adjustments)

    @property
    @computing()
    def findings(self) -> list[Finding]:
        """The warnings and repairs of the table and the model, which every estimate shares and no question changes."""
        if self._analysis is None and self._schema is not None:
            return [] if self.posterior is None else self.posterior._findings
        return list(self._fitted.findings)

    def evaluate(self, policy: Any, name: str | None = None, *, among: Any = None) -> Estimate:
        """Estimate one policy's value: its mean outcome, or with competing events the mean time lost to the cause.

        Args:
            policy: A treatment label; a Series of labels or a DataFrame of probabilities with a column per label,
                both aligned on the index; an (n, m) array in the order of `data.treatments`; or a function from the
                frame to any of these. For a dose, a number takes the place of a label.
            name: For summaries and warnings.
            among: The rows whose mean is wanted: a Boolean Series or array, a function from the frame to one, or
                a condition such as "region=north" or "age>50". By default, all.
        """
        return _announced(self._evaluate({_name(policy) if name is None else name: policy}, among))[None][0]

    def evaluate_all(
        self, policies: Mapping[str, Any], *, among: Any = None, weights_folder: str | os.PathLike[str] | None = None
    ) -> list[Estimate]:
        """Estimate several named policies. On a sharded log they share two passes, and can be subtracted.

        Args:
            policies: By name.
            among: As in `evaluate`.
            weights_folder: For a sharded log, where to write the weights as Parquet shards keyed by `row`.
        """
        folder = None if weights_folder is None else Path(weights_folder)
        return _announced(self._evaluate(policies, among, folder=folder))[None]

    def evaluate_by(self, policy: Any, by: Any, name: str | None = None, *, among: Any = None) -> dict[Any, Estimate]:
        """Estimate one policy's value in each group, by the group's label. The estimates can be subtracted.

        Args:
            policy, name, among: As in `evaluate`.
            by: The name of a column or of a hidden trait; or a Series or array of labels, or a function from the frame
                to one. A trait or a quantity is cut into thirds.
        """
        found = _announced(self._evaluate({_name(policy) if name is None else name: policy}, among, _given(by)))
        return {label: estimates[0] for label, estimates in found.items()}

    def evaluate_all_by(
        self, policies: Mapping[str, Any], by: Any, *, among: Any = None, replicates: int | None = None
    ) -> dict[Any, list[Estimate]]:
        """Estimate several named policies in each group, by the group's label.

        Args:
            policies: By name.
            by, among: As in `evaluate_by`.
            replicates: If given, the errors come from so many refits, as in `bootstrap`.
        """
        return _announced(self._evaluate(policies, among, _given(by), replicates=replicates))

    def dose_response(self, doses: Iterable[float] | None = None, *, among: Any = None) -> Curve:
        """The mean outcome if everybody got each of some doses. Its `table` has the bands.

        Args:
            doses: By default, round ones near the logged dose's deciles.
            among: As in `evaluate`.
        """
        if self.schema.doses is None:
            raise DataError("The treatment is no dose. If it is a quantity, build the log with dose=True.")
        policies = {
            f"always:{dose}": dose for dose in (self.schema.doses.quantiles(_DECILES) if doses is None else doses)
        }
        return Curve(zip(policies.values(), _announced(self._evaluate(policies, among))[None], strict=True))

    def slope(self, *, among: Any = None) -> Estimate:
        """The mean effect of one more unit of a dose, at the logged doses. For ordered arms it is their linear trend.

        Arms that are no numbers must be an ordered categorical column, or a scale such as low, medium and high.

        Args:
            among: As in `evaluate`.
        """
        policies, factors = slope_terms(self.data)
        found = _announced(self._evaluate(policies, among))[None]
        return replace(
            sum((each * factor for each, factor in zip(found[1:], factors[1:], strict=True)), found[0] * factors[0]),
            name="slope",
        )

    def survival(self, policy: Any, at: Any, name: str | None = None, *, among: Any = None) -> Any:
        """The share whose outcome exceeds a value, which for a time is the share without the event by then.

        Args:
            policy, name, among: As in `evaluate`.
            at: One value for an `Estimate`, or several for a `Curve` that never rises.
        """
        if self.schema.competing:
            raise DataError(
                "With a cause among competing events, ask for its `risk`. For the share that is free of all events, "
                "leave out the cause, and name the labels of censoring with censored=."
            )
        return _curve_or_estimate(self._survivals, policy, at, name, among)

    def risk(self, policy: Any, at: Any, name: str | None = None, *, among: Any = None) -> Any:
        """The share that has had the event by a time. With competing events it is the cause's cumulative incidence.

        Args:
            policy, name, among: As in `evaluate`.
            at: One time for an `Estimate`, or several for a `Curve` that never falls.
        """
        if "event" not in self.schema.design:
            raise DataError("A risk by a time needs an event and a horizon. A yes/no outcome's risk is its `evaluate`.")
        return _curve_or_estimate(self._risks, policy, at, name, among)

    def quantile(self, policy: Any, share: Any = 0.5, name: str | None = None, *, among: Any = None) -> Any:
        """A quantile of the outcome under a policy. It is refused unless five rows' worth of weight lie beyond it.

        Args:
            policy, name, among: As in `evaluate`.
            share: One share from 0 to 1 for an `Estimate`, or several for a `Curve`.
        """
        return _curve_or_estimate(self._quantiles, policy, share, name, among)

    def _survivals(self, policies: Mapping[str, Any], values: Sequence[float], among: Any) -> list[Curve]:
        found = [self._evaluate(policies, among, beyond=value)[None] for value in values]
        return [
            Curve(zip(values, estimates, strict=True))._monotone(rising=False) for estimates in zip(*found, strict=True)
        ]

    def _risks(self, policies: Mapping[str, Any], times: Sequence[float], among: Any) -> list[Curve]:
        return [
            Curve({at: replace(1 - each, name=each.name) for at, each in curve.items()})
            for curve in self._survivals(policies, times, among)
        ]

    @computing()
    @torch.no_grad()
    def _quantiles(self, policies: Mapping[str, Any], shares: Sequence[float], among: Any) -> list[Curve]:
        analysis = self._fitted
        if (units := analysis.units) is not None:
            policies, among = {name: units.expanded(each) for name, each in policies.items()}, units.expanded(among)
        return analysis.refits.get("quantiles", lambda: Quantiles(analysis))(policies, shares, among)

    @computing()
    @torch.no_grad()
    def effects(self, treatment: Any, reference: Any, frame: Any = None) -> pd.DataFrame:
        """Each row's expected `effect`, with its `stderr`, from its proxies and covariates alone.

        The error is that of the outcome regression, and leaves out the latent model's own.

        Args:
            treatment, reference: Two treatments or doses. The effect is that of the first against the second.
            frame: New rows, which need no treatment or outcome. By default, those of `data`.
        """
        fit, (first, second) = self._fitted.fit, self._arms(treatment, reference)
        rows = self.data.frame if frame is None else as_frame(frame)
        if fit.schema.propensity is None:
            batch = BeforeTreatment.of(fit).batch(rows)
        elif frame is None and self._fitted.units is None:
            batch = fit.log.kept
        else:
            raise DataError("This fit balances logged propensities, which new rows lack. Fit it without them.")
        if not fit.from_sums:
            text = (
                f"{class_name(self.balance)} gives weights and has no model of the outcome, so the rows' effects come "
                "from the default kernels. A class that derives from NeuralClass gives its own."
            )
            warn(Finding("kernel_effects", text), stacklevel=4)
        effect, stderr = (each.cpu().numpy() for each in row_effects(fit, first - second, batch))
        return pd.DataFrame({"effect": effect, "stderr": stderr}, rows.index)

    @computing()
    @torch.no_grad()
    def heterogeneity(self, treatment: Any, reference: Any) -> Heterogeneity:
        """Whether the effect differs between rows, and the gain from treating those with the largest.

        Args:
            treatment, reference: As in `effects`. For a sharded log, its sample is used.
        """
        return heterogeneity(self._fitted.fit, *self._arms(treatment, reference))

    def _arms(self, *labels: Any) -> list[torch.Tensor]:
        analysis = self._fitted
        matrices = [analysis.poser.per_row(str(label), label)(analysis.fit.sample) for label in labels]
        if any((each != each[0]).any() for each in matrices):
            raise DataError("An effect compares two treatments or doses, each the same for every row.")
        return [each[0].to(self.device) for each in matrices]

    def bootstrap(self, policies: Mapping[str, Any], replicates: int = 100, *, among: Any = None) -> list[Estimate]:
        """As `evaluate_all`, with standard errors from fitting everything again on resampled rows or clusters.

        Use it for latent models that are not identified, and for other function classes.

        Args:
            policies, among: As in `evaluate_all`.
            replicates: How many refits. Each keeps the chosen model and its repairs.
        """
        check_counts(2, replicates=replicates)
        return _announced(self._evaluate(policies, among, replicates=replicates))[None]

    @computing()
    def _evaluate(
        self,
        policies: Mapping[str, Any],
        among: Any = None,
        by: Any = None,
        folder: Path | None = None,
        replicates: int | None = None,
        beyond: float | None = None,
    ) -> dict[Any, list[Estimate]]:
        """By the label of each group of `by`, or else under None."""
        analysis = self._fitted if beyond is None else self._fitted.beyond(beyond)
        if not isinstance(policies, Mapping) or not policies:
            raise DataError("Give the policies as a mapping from their names, such as {'all maths': 'math'}.")
        policies = {str(name): policy for name, policy in policies.items()}
        if folder is not None and not analysis.fit.log.streamed:
            raise DataError("weights_folder is for sharded logs. Here each estimate has its `weights`.")
        if folder is not None and "row" in policies:
            raise DataError("The weights' files use the column 'row' as their key. Give the policy another name.")
        if replicates is not None:
            check_counts(2, replicates=replicates)
            if analysis.bootstrap_obstacle:
                raise DataError(analysis.bootstrap_obstacle)
        if (units := analysis.units) is not None:
            policies = {name: units.expanded(policy) for name, policy in policies.items()}
            among, by = units.expanded(among), units.expanded(by)
        with torch.no_grad():
            populations = analysis.poser.populations(among, by)
            found = analysis.estimates(policies, populations, folder, replicates)
        return {each.label: estimates for each, estimates in zip(populations, found, strict=True)}

    @computing()
    @torch.no_grad()
    def sensitivity(self, estimate: Estimate) -> pd.DataFrame:
        """The `value` if a `setting`, "proxy noise" or "gamma", were `factor` times as large.

        A noise factor κ, from 2/3 to 1.5, raises the proxies' likelihood to the power 1/κ, which multiplies a
        continuous proxy's noise variance by κ, and fits the logging policy again. Proxies that share part of their
        noise look cleaner than they are, so look at κ above 1. γ goes from 0.1 to 10 times the tuned.

        Args:
            estimate: One of this evaluator's estimates, or the result of arithmetic on them.
        """
        return Review(self._fitted).sensitivity(_an_estimate(estimate))

    @computing()
    @torch.no_grad()
    def reliabilities(
        self, estimate: Estimate, values: Sequence[float] = (0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
    ) -> pd.DataFrame:
        """The `value`, `stderr`, `low` and `high` if every score had each of some reliabilities.

        A row is missing where the model cannot be fitted, as when the covariates explain more of a score than that.

        Args:
            estimate: One of this evaluator's estimates, or the result of arithmetic on them.
            values: The reliabilities.
        """
        return Review(self._fitted).reliabilities(_an_estimate(estimate), values)

    @computing()
    @torch.no_grad()
    def baselines(self, estimate: Estimate) -> pd.DataFrame:
        """The `value` and `stderr` by other methods, as far as the log allows them.

        They are "unadjusted", "proxies as confounders", "proximal bridge", "least squares", and from logged
        propensities "IPS", "self-normalized IPS" and "doubly robust".

        The bridge needs four proxies per trait, and a policy without columns of its own. It takes principal components
        of each side where the proxies are many.

        Args:
            estimate: One of this evaluator's estimates, or the result of arithmetic on them.
        """
        return Review(self._fitted).baselines(_an_estimate(estimate))

    @computing()
    @torch.no_grad()
    def robustness(self, estimate: Estimate, level: float = 0.95) -> Robustness:
        """How strong a confounder without proxies must be to move an estimate, or its interval, to zero.

        Args:
            estimate: One of this evaluator's estimates, or the result of arithmetic on them.
            level: The interval's confidence level.
        """
        return Review(self._fitted).robustness(_an_estimate(estimate), level)

    def for_outcome(
        self,
        outcome: Hashable,
        *,
        missing_outcomes: MissingOutcomes | None = None,
        event: Hashable = None,
        horizon: float | None = None,
        cause: Hashable = None,
        censored: Selection = None,
    ) -> "PolicyEvaluator":
        """An evaluator of another column of the same log, which reuses the latent fit.

        In memory, its estimates pair with this one's, as in a cost per unit of benefit.

        Args:
            outcome: A column that has no other role.
            missing_outcomes: As in `LoggedData.from_frame`. By default, as in this log.
            event, horizon, cause, censored: Likewise, if that outcome is a censored time. It shares this log's entry,
                and by default its horizon. For another cause of the same time, give only that outcome and `cause`.
        """
        analysis, log = self._fitted, self._fitted.fit.log
        data, engine = (log.shards, log.engine) if isinstance(log, StreamedLog) else (self.data, None)
        data = data.with_outcome(
            outcome, missing_outcomes=missing_outcomes, event=event, horizon=horizon, cause=cause, censored=censored
        )
        return self._refit(
            data, log.progress, engine, inherited=analysis.family.identity, other_rows=analysis.other_rows
        )

    def apply(self, data: Any, *, progress: Progress | None = None, engine: Engine | None = None) -> "PolicyEvaluator":
        """An evaluator of a new log, under the latent model fitted here.

        Args:
            data: A table with the same columns, or a log as `fit` takes it. A log keeps its own outcome, weights,
                clusters and propensities, and must have this model's treatment, proxies and covariates.
            progress, engine: As in `fit`.
        """
        schema = self.schema
        if isinstance(self.latent, Draws):
            raise DataError("Your own draws belong to the rows that they were drawn for, and not to a new log.")
        if not isinstance(data, LoggedData | ShardedLog):
            data = LoggedData.from_schema(data, schema)
        elif isinstance(data, LoggedData) and data.schema != schema:
            data = conformed(data, schema)
        check_not_empty(rows_in_memory(data).frame, schema)
        return self._refit(data, progress, engine)

    def save(self, path: str | os.PathLike[str], *, rows: bool = True) -> None:
        """Write the fit atomically, without pickle.

        Args:
            path: A local file.
            rows: Whether the file holds the whole table. That of a sharded log never does. Without it, call
                `apply(new_data)` before evaluating.
        """
        fit = self._analysis.fit if rows and self._analysis and not self._analysis.fit.log.streamed else None
        if fit is None and isinstance(self.latent, Draws):
            raise DataError("With your own draws there is no model to save, only rows. Leave out rows=False.")
        specification = self._specification
        saved_model.write(
            path, saved_model.Saved(specification, self.data, fit.stored()) if fit else saved_model.Saved(specification)
        )

    @classmethod
    @computing()
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        latent: LatentModel | None = None,
        balance: FunctionClass | nn.Module | None = None,
        device: torch.device | str | None = None,
    ) -> Self:
        """Open a saved fit without tuning or training. A truncated, altered, foreign or newer file is a `DataError`.

        Args:
            path: What `save` wrote.
            latent: A custom Pyro model, or a VAE with your networks, must be passed again. Its parameters come
                from the file.
            balance: So must a custom kernel, network, layer or function class. Its parameters, and the settings that
                you leave at their defaults, come from the file. Any other is tuned afresh. A `NeuralClass` gets its
                saved networks. Any other function class of your own is fitted again from the same seed, with a warning.
            device: Where to compute.
        """
        settings = cls(balance=balance, device=device)
        saved, data, stored = saved_model.read(
            path, settings.device, latent, None if balance is None else settings.balance
        )
        evaluator = cls(saved.seed, latent=saved.latent, balance=saved.balance, device=saved.device)
        evaluator._tuning, evaluator._schema = saved.tuning, saved.schema
        return evaluator if data is None else evaluator._fit(saved, data, stored=stored)


def _checked(
    specification: Specification, data: LoggedData | ShardedLog
) -> tuple[Specification, LoggedData | ShardedLog, Units | None]:
    """Refuse what cannot be fitted. A log of counts becomes one with a row for each unit."""
    pipeline.check_parts(specification.latent, specification.balance, data, specification.tuning)
    if (units := Units.of(data)) is not None:
        data = units.table()
    specification = with_calibration(specification, table := rows_in_memory(data))
    check_clusters(table)
    if isinstance(specification.latent, Posterior):
        specification.latent.check(table)
    return specification, data, units


def _given(by: Any) -> Any:
    if by is None:
        raise DataError("Name the column whose values make the groups.")
    return by


def _an_estimate(value: Any) -> Estimate:
    if not isinstance(value, Estimate):
        raise DataError(f"Give an estimate, as `evaluate` returns it, and not a {type(value).__name__}.")
    return value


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


def _curve_or_estimate(curves: Callable[..., list[Curve]], policy: Any, at: Any, name: str | None, among: Any) -> Any:
    """One policy's curve `at` several points, or its estimate at one."""
    (curve,) = curves({_name(policy) if name is None else name: policy}, np.ravel(at).tolist(), among)
    _announced({None: list(curve.values())}, stacklevel=4)
    return curve if np.ndim(at) else next(iter(curve.values()))


def _announced(found: dict[Any, list[Estimate]], stacklevel: int = 3) -> dict[Any, list[Estimate]]:
    with exclusive():
        for finding in folded(note for group in found.values() for each in group for note in each.findings):
            if finding.kind == "warning":
                warn(finding, stacklevel=stacklevel)
    return found
