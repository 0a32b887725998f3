"""What a method is given, what it returns, and the three kinds of method."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchbal._internal.checks import check_counts
from torchbal._internal.cores import full_precision
from torchbal._internal.grouping import in_groups
from torchbal._internal.memory import ShrinkingBatches, check_memory
from torchbal.data import LoggedData, ShardedLog
from torchbal.data.support import check_support, roles_in_use, with_other_values
from torchbal.errors import DataError, NotApplicable, SolverError
from torchbal.estimators.methods.questions import DoseCurve, RowEffects
from torchbal.estimators.methods.sharing import Attempt, Cache, attempt, digest
from torchbal.findings import Finding, warn
from torchbal.latent import AutoModel, Draws, LatentModel, Posterior, Training
from torchbal.roles import ADJUSTMENT, DESIGN, MEASUREMENT

ON_PROXIES = ADJUSTMENT | MEASUREMENT | {"dose"}
"""The roles of a method that takes the proxies for the confounders, so that it makes no difference how they arose."""
ON_DRAWS = ON_PROXIES - {"affects_outcome"}
"""Those of a method that adjusts for the posterior's draws and the covariates."""
EVERY_ROLE = ON_PROXIES | DESIGN
REMEDY = "Use the evaluator"
# About what a batch takes for each row with one trait. What takes more must check that itself, or run out.
_ROW_BYTES = 2**13


class FreshLog(NamedTuple):
    """A simulated log, with its true propensities and a maker of so many exact draws per row where those exist."""

    data: LoggedData
    propensities: Tensor | None
    draws: Callable[[int], Draws]


@dataclass(frozen=True, eq=False)
class FreshSource:
    """Logs of a given length that are independent of the one being evaluated, on which the paper trains networks."""

    simulate: Callable[[int], FreshLog]
    seed: int
    has_oracle: bool
    cache: Cache


@dataclass(frozen=True, eq=False)
class Problem:
    """One log and one policy to evaluate on it.

    Attributes:
        data: The log.
        policy: (n, m) probabilities.
        posterior: Makes the posterior of the latent confounders, the first time that a method asks for it.
        seed: The only randomness that a method may use.
        device: Where to compute.
        cache: Shared by the methods, and by logs that differ only in their outcome.
        fresh: Further logs from the same simulator, if there is one.
        reference: (n, m) probabilities of a policy whose value is to be subtracted, for a method that `subtracts`.
        learned: The model and the training that `posterior` fits, if it fits one.
        doses: For a dose, the policy and the reference as they were given. The matrices share each dose between the two
            ranges around it, for the methods that need arms.
        question: What a scenario asks, if that is not the policy's value. Only a method that knows it can answer.
    """

    data: LoggedData
    policy: Tensor
    posterior: Callable[["Problem"], Posterior | Draws]
    seed: int = 0
    device: torch.device | str = "cpu"
    cache: Cache = field(default_factory=Cache)
    fresh: FreshSource | None = None
    reference: Tensor | None = None
    learned: tuple[LatentModel, Training | None] | None = None
    doses: tuple[Any, Any] | None = None
    question: Any = None
    _owner: int = field(default=0, repr=False)
    """Problems share fits only if this is equal. It keeps apart a user's logs that differ only in, say, weights."""

    @classmethod
    def of(
        cls, data: LoggedData, policy: Any, reference: Any, posterior: Callable[..., Posterior | Draws], **fields: Any
    ) -> "Problem":
        """A problem whose policies have any form that `PolicyEvaluator.evaluate` takes.

        Args:
            data, posterior, fields: As in the class.
            policy, reference: The reference may be None.
        """
        other = None if reference is None else data.policy_matrix(reference)
        doses = None if data.schema.doses is None else (policy, reference)
        return cls(data, data.policy_matrix(policy), posterior, reference=other, doses=doses, **fields)

    def of_reference(self) -> "Problem":
        """The problem of the reference's value alone."""
        assert self.reference is not None
        return replace(self, policy=self.reference, reference=None, doses=self.doses and (self.doses[1], None))

    @property
    def latent(self) -> Posterior | Draws:
        """The fitted posterior, or the oracle's draws."""
        return self.cache.get(("latent", self), lambda: self.posterior(self))

    @property
    def draws(self) -> Draws:
        """Draws of Z given each row: z (n, B, p), and log_weights (n, B) or None."""
        latent = self.latent
        if isinstance(latent, Draws):
            return latent
        return self.cache.get(("draws", latent, self.design_key), lambda: latent.draws(self.data))

    @property
    def _device_draws(self) -> Draws:
        """`draws`, without the way through the host if they were made on the device."""
        return self.posterior._device_draws(self) if hasattr(self.posterior, "_device_draws") else self.draws

    @cached_property
    def design_key(self) -> tuple:
        """Equal for logs that differ only in their outcome."""
        return self._owner, self.data.schema, digest(self.data.proxies, self.data.covariates, self.data.treatment)

    def fit(self, model: LatentModel, training: Training | None = None) -> Posterior:
        """Fit a latent model. It never sees the outcome, so logs that differ only in that share one fit.

        Args:
            model: The latent model.
            training: Its settings.
        """
        return fit_together([self], model, training)[0]


def fit_together(problems: Sequence[Problem], model: LatentModel, training: Training | None) -> list[Posterior]:
    """`Problem.fit` for problems that share a cache and a device. Models of one shape end as one stack."""

    def fit(some: Sequence[Problem]) -> list[Posterior]:
        logs, seeds, device = [each.data for each in some], [each.seed for each in some], some[0].device
        if len(some) > 1 or (training is not None and training.method == "variational"):
            return model.fit_batch(logs, seeds=seeds, training=training, device=device)
        return [model.fit(logs[0], seed=seeds[0], training=training, device=device)]

    keys = [("fit", model, training, each.seed, each.design_key) for each in problems]
    return problems[0].cache.map(keys, fit, problems)


def check_batch(logs: int, rows: int, device: torch.device | str) -> None:
    """Refuse a batch that cannot fit before it is begun, since the system may kill a process that takes too much."""
    if logs > 1:
        check_memory(
            _ROW_BYTES * logs * rows, f"A batch of {logs:,} logs", "Solve fewer at once.", torch.device(device)
        )


def share_fits(problems: Sequence[Problem], learned: tuple[LatentModel, Training | None] | None = None) -> None:
    """Fit at once the posteriors that these problems learn, or else those of the model and training `learned`.

    They go into the cache, from which each problem gets its own, with its own warnings or error.
    """
    if len(problems) > 1 and (learned := learned or problems[0].learned) is not None:
        attempt(lambda whole: [fit_together(whole[0], *learned)], [problems])


@dataclass(frozen=True, eq=False)
class Result:
    """A method's answer. What a method does not provide is None.

    Attributes:
        value, stderr: The estimate and its standard error.
        interval: At 95%.
        weights: (n,), on the log's index.
        warnings, repairs: A sentence for each.
        failure: Why a member of a batch has no estimate. Its value is then NaN.
        values: The answer at each dose of a `DoseCurve`, or for each row of `RowEffects`.
    """

    value: float
    stderr: float | None = None
    interval: tuple[float, float] | None = None
    weights: pd.Series | None = field(default=None, repr=False)
    warnings: tuple[str, ...] = ()
    repairs: tuple[str, ...] = ()
    failure: str | None = None
    values: Tensor | None = field(default=None, repr=False)

    @staticmethod
    def _of_curve(points: Sequence["Result"]) -> "Result":
        values = torch.tensor([each.value for each in points], dtype=torch.float64)
        notes = tuple(dict.fromkeys(text for each in points for text in each.warnings))
        failure = next((each.failure for each in points if each.failure is not None), None)
        return Result(float(values.mean()), warnings=notes, failure=failure, values=values)

    def _less(self, other: "Result") -> "Result":
        failure, notes = self.failure or other.failure, self.warnings + other.warnings
        values = None if self.values is None or other.values is None else self.values - other.values
        return Result(self.value - other.value, warnings=notes, failure=failure, values=values)


class Method:
    """A way to estimate a policy's value. Subclass it and write `solve`, or `solve_batch` if batches save time."""

    subtracts = False
    """Whether it estimates the difference from a problem's `reference`. If not, a run calls it once for each policy."""
    answers: tuple[type, ...] = ()
    """The classes of a problem's `question` that it answers. A problem with any other question is refused."""
    supports: Collection[str] | None = None
    """The roles that it honours. A log with any other is refused. With None, it is tried on a log with weights, counts,
    imputations or events, and refused if their values make no difference, or if missing outcomes give NaN."""
    _caveat: str | None = None
    """What a run says of it below the results, after its name."""
    _resident = False
    """Whether a problem's tensors may lie on its device. A run then keeps its simulated logs off the host."""
    _batch_size = 32
    """How many replicates a run solves together by default, unless another of its methods wants fewer."""

    def solve(self, problem: Problem) -> Result:
        """Return the estimate for one problem.

        Args:
            problem: A log of n rows, with a policy (n, m).
        """
        if not self.batched:
            raise NotImplementedError(f"{type(self).__name__} must define solve or solve_batch.")
        return self.solve_batch([problem])[0]

    def solve_batch(self, problems: Sequence[Problem]) -> list[Result]:
        """Return an estimate for each problem, which must not depend on the other problems.

        Args:
            problems: Each a log of n rows, with a policy (n, m).
        """
        return [self.solve(problem) for problem in problems]

    def _check(self, problem: Problem) -> None:
        """Refuse a question or a role that this method would ignore."""
        if problem.question is not None and not isinstance(problem.question, (*self.answers, DoseCurve)):
            raise NotApplicable(
                f"{type(self).__name__} estimates a policy's value, and this scenario asks something else. Run it with "
                f"a method whose `answers` include {type(problem.question).__name__}."
            )
        supports = self.supports
        if supports is None:
            supports = ON_PROXIES | {
                role for role in DESIGN & {*roles_in_use(problem.data)} if self._reads(problem, role)
            }
        check_support(type(self).__name__, supports, problem.data, REMEDY)

    def _reads(self, problem: Problem, role: str) -> bool:
        first = attempt(self.solve_batch, [problem])[0].replay()
        if role == "missing_outcomes":
            return math.isfinite(first.value)
        (second,) = attempt(self.solve_batch, [replace(problem, data=with_other_values(problem.data, role))])
        return second.error is not None or (first.value, first.stderr) != (second.value.value, second.value.stderr)

    def _differences(self, problems: Sequence[Problem]) -> list[Result]:
        """Each problem's value, less that of its reference. Either all have one or none has."""
        for problem in problems:
            self._check(problem)
        if isinstance(problems[0].question, DoseCurve) and DoseCurve not in self.answers:
            return list(map(self._dose_by_dose, problems))
        results = self.solve_batch(problems)
        if self.subtracts or problems[0].reference is None:
            return results
        return list(map(Result._less, results, self.solve_batch([each.of_reference() for each in problems])))

    def _dose_by_dose(self, problem: Problem) -> Result:
        posed = [
            replace(problem, question=None, policy=problem.data.policy_matrix(dose), reference=None, doses=(dose, None))
            for dose in problem.question.doses
        ]
        return Result._of_curve(self.solve_batch(posed))

    def _prepare(self, problems: Sequence[Problem]) -> None:
        """Do at once, into the cache, the work that these problems can share. Its faults show when each is solved."""

    @property
    def batched(self) -> bool:
        return type(self).solve_batch is not Method.solve_batch

    @full_precision()
    def evaluate(
        self,
        data: LoggedData,
        policy: Any,
        *,
        latent: LatentModel | Posterior | Draws | None = None,
        seed: int = 0,
        device: torch.device | str = "cpu",
    ) -> Result:
        """Estimate the value of a policy on a log of your own. Networks are cross-fitted.

        Args:
            data: The log.
            policy: In any form that `PolicyEvaluator.evaluate` takes.
            latent: A latent model, a fitted posterior or draws. A method that needs one and is given none fits the
                default.
            seed: The only source of randomness.
            device: Where to compute.
        """
        (tried,) = self._attempt_logs([_Request(data, policy, None, latent, seed, 0)], device)
        if tried.error is not None:
            raise tried.error
        if tried.value.failure is not None:
            raise SolverError(tried.value.failure)
        for warning in tried.warnings:
            warnings.warn(warning, stacklevel=2)
        return _reported(tried)

    @full_precision()
    def evaluate_batch(
        self,
        logs: Sequence[LoggedData],
        policies: Any,
        *,
        reference: Any = None,
        latent: LatentModel | Posterior | Draws | list | None = None,
        seeds: Sequence[int] | None = None,
        device: torch.device | str = "cpu",
    ) -> list[Result]:
        """`evaluate` for many logs, of which those of one length are solved together, as far as memory allows.

        A log that fails does not stop the others. Its result has the value NaN and the cause as its `failure`, and one
        warning counts such logs.

        Args:
            logs: The logs.
            policies: A Python list with a policy for each log. Anything else is one policy for all.
            reference: Likewise, a policy whose value is subtracted.
            latent: Likewise, as in `evaluate`.
            seeds: One for each log. The default is 0 for all.
            device: Where to compute.

        Example:
            >>> from torchbal.estimators.methods import LeastSquares
            >>> from torchbal.scenarios import PaperScenario
            >>> logs = [PaperScenario("linear").sample(200, seed).data for seed in range(3)]
            >>> [result.failure for result in LeastSquares().evaluate_batch(logs, 1, reference=0)]
            [None, None, None]
        """
        if not isinstance(logs, Sequence) or not all(isinstance(log, LoggedData | ShardedLog) for log in logs):
            raise DataError("`logs` must be a list of LoggedData. For a single log, call `evaluate`.")
        if seeds is not None and not isinstance(seeds, Collection):
            raise DataError(f"`seeds` is {seeds!r}. Give a list with a seed for each log.")
        seeds = [0] * len(logs) if seeds is None else list(seeds)
        for seed in seeds:
            check_counts(0, seeds=seed)
        given = {"policies": policies, "reference": reference, "latent": latent, "seeds": seeds}
        columns = [_per_log(name, value, len(logs)) for name, value in given.items()]
        requests = list(map(_Request._make, zip(logs, *columns, range(len(logs)), strict=True)))
        kinds = [(len(each.data), each.reference is None, each.model) for each in requests]
        attempts = in_groups(kinds, lambda alike: self._attempt_logs(alike, device), requests)
        for warning in {str(each): each for tried in attempts for each in tried.warnings}.values():
            warnings.warn(warning, stacklevel=2)
        results = list(map(_reported, attempts))
        if failed := [place for place, result in enumerate(results) if result.failure is not None]:
            text = (
                f"{len(failed):,} of {len(logs):,} logs failed, and have the value NaN and their cause as `failure`. "
                f"The first is logs[{failed[0]}]: {results[failed[0]].failure}"
            )
            warn(Finding("failed_logs", text, figures={"logs": len(failed)}), stacklevel=2)
        return results

    def _attempt_logs(self, requests: Sequence["_Request"], device: torch.device | str) -> list[Attempt]:
        batches = ShrinkingBatches()

        def solve(part: Sequence[_Request]) -> list[Attempt]:
            check_batch(len(part), len(part[0].data), device)
            cache, alone = Cache(), len(part) == 1
            posed = [attempt(lambda one: [one[0].posed(self, device, cache)], [each], alone=alone)[0] for each in part]
            if len(problems := [each.value for each in posed if each.error is None]) > 1:
                self._prepare(problems)

            def solve_some(some: Sequence[Attempt]) -> list[Result]:
                return self._differences([each.replay() for each in some])

            groups = [posed] if self.batched else [[each] for each in posed]
            attempts = [tried for group in groups for tried in attempt(solve_some, group, alone=alone)]
            batches.excuse(attempts[0].error)
            return attempts

        return list(batches.run(solve, requests))


class _Request(NamedTuple):
    """One log of a user's, with what was asked of it."""

    data: LoggedData
    policy: Any
    reference: Any
    latent: LatentModel | Posterior | Draws | None
    seed: int
    place: int

    @property
    def model(self) -> LatentModel | None:
        return self.latent if isinstance(self.latent, LatentModel) else None

    def posed(self, method: Method, device: torch.device | str, cache: Cache) -> Problem:
        data, latent = self.data, self.latent
        if isinstance(data, ShardedLog):
            check_support(type(method).__name__, EVERY_ROLE, data, "Use PolicyEvaluator")
        if isinstance(latent, Draws) and (latent.z.ndim != 3 or len(latent.z) != len(data)):
            raise DataError(f"The draws have shape {tuple(latent.z.shape)}. Give ({len(data)}, draws, dimensions).")

        def posterior(problem: Problem) -> Posterior | Draws:
            return latent if isinstance(latent, Posterior | Draws) else problem.fit(latent or AutoModel())

        learned = None if isinstance(latent, Posterior | Draws) else (latent or AutoModel(), None)
        fields = {"seed": self.seed, "device": device, "cache": cache, "learned": learned, "_owner": self.place}
        return Problem.of(data, self.policy, self.reference, posterior, **fields)


def _per_log(name: str, given: Any, count: int) -> list:
    if isinstance(given, list) and len(given) != count:
        raise DataError(f"There are {count:,} logs, and the list `{name}` has {len(given):,} items. Give one for each.")
    return given if isinstance(given, list) else [given] * count


def _reported(tried: Attempt) -> Result:
    result = Result(math.nan, failure=tried.failure) if tried.error is not None else tried.value
    return replace(result, warnings=tried.texts(result.warnings))


class WeightingMethod(Method, ABC):
    """Estimates mean(W·Y)."""

    @abstractmethod
    def find_weights(self, problems: Sequence[Problem]) -> list[Tensor]:
        """Return the weights (n,) of each problem.

        Args:
            problems: Each a log of n rows, with a policy (n, m).
        """

    def weights(self, problems: Sequence[Problem]) -> list[Tensor]:
        """`find_weights`, done once for all the methods that share it.

        Args:
            problems: Each a log of n rows, with a policy (n, m).
        """
        return problems[0].cache.map([(self, problem) for problem in problems], self.find_weights, problems)

    def solve_batch(self, problems: Sequence[Problem]) -> list[Result]:
        pairs = zip(problems, self.weights(problems), strict=True)
        return [_weighted(problem, weights, problem.data.outcome) for problem, weights in pairs]


class DirectMethod(Method, ABC):
    """Estimates mean(Σ_t π_t ρ_t), where ρ_t predicts a row's outcome under treatment t."""

    answers: tuple[type, ...] = (RowEffects,)

    @abstractmethod
    def predict(self, problems: Sequence[Problem]) -> list[Tensor]:
        """Return ρ (n, m) for each problem.

        Args:
            problems: Each a log of n rows, with a policy (n, m).
        """

    def predictions(self, problems: Sequence[Problem]) -> list[Tensor]:
        """`predict`, done once for all the methods that share it.

        Args:
            problems: Each a log of n rows, with a policy (n, m).
        """
        return problems[0].cache.map([(self, problem) for problem in problems], self.predict, problems)

    def solve_batch(self, problems: Sequence[Problem]) -> list[Result]:
        pairs = zip(problems, self.predictions(problems), strict=True)
        by_row = [_plug_in(problem, predictions) for problem, predictions in pairs]
        return [Result(float(values.mean()), values=values) for values in by_row]


class DoublyRobust(Method):
    """Corrects a direct estimate by its weighted residuals: mean(Σ_t π_t ρ_t + W·(Y − ρ_T)).

    Args:
        direct: Gives the predictions ρ.
        weighting: Gives the weights W.
    """

    def __init__(self, direct: DirectMethod, weighting: WeightingMethod) -> None:
        if not (isinstance(direct, DirectMethod) and isinstance(weighting, WeightingMethod)):
            raise DataError(
                "A doubly robust pair is a direct method and then a weighting method, such as DirX and OptZ, "
                f"not {type(direct).__name__} and {type(weighting).__name__}."
            )
        self.direct, self.weighting = direct, weighting
        declared = [part.supports for part in (direct, weighting) if part.supports is not None]
        if self.supports is None and declared:
            self.supports = ON_PROXIES.intersection(*declared)

    def solve_batch(self, problems: Sequence[Problem]) -> list[Result]:
        results = []
        parts = zip(problems, self.direct.predictions(problems), self.weighting.weights(problems), strict=True)
        for problem, predictions, weights in parts:
            residuals = problem.data.outcome - predictions.gather(1, problem.data.treatment[:, None])[:, 0]
            results.append(_weighted(problem, weights, residuals, float(_plug_in(problem, predictions).mean())))
        return results


def _plug_in(problem: Problem, predictions: Tensor) -> Tensor:
    """(n,): each row's predicted outcome under the policy."""
    return (problem.policy * predictions).sum(1)


def _weighted(problem: Problem, weights: Tensor, values: Tensor, start: float = 0.0) -> Result:
    series = pd.Series(weights.numpy(), index=problem.data._index, name="weight")
    return Result(start + float((weights * values).mean()), weights=series)
