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

from torchbal._internal.cores import full_precision
from torchbal.data import LoggedData, ShardedLog
from torchbal.data.support import check_support, roles_in_use, with_other_values
from torchbal.errors import DataError
from torchbal.estimators.methods.sharing import Cache, attempt, digest
from torchbal.latent import AutoModel, Draws, LatentModel, Posterior, Training
from torchbal.roles import ADJUSTMENT, DESIGN, MEASUREMENT

ON_PROXIES = ADJUSTMENT | MEASUREMENT | {"dose"}
"""The roles of a method that takes the proxies for the confounders, so that it makes no difference how they arose."""
ON_DRAWS = ON_PROXIES - {"affects_outcome"}
"""Those of a method that adjusts for the posterior's draws and the covariates."""
EVERY_ROLE = ON_PROXIES | DESIGN
REMEDY = "Use the evaluator"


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

    @cached_property
    def design_key(self) -> tuple:
        """Equal for logs that differ only in their outcome."""
        return self.data.schema, digest(self.data.proxies, self.data.covariates, self.data.treatment)

    def fit(self, model: LatentModel, training: Training | None = None) -> Posterior:
        """Fit a latent model. It never sees the outcome, so logs that differ only in that share one fit.

        Args:
            model: The latent model.
            training: Its settings.
        """
        return fit_together([self], model, training)[0]


def fit_together(problems: Sequence[Problem], model: LatentModel, training: Training | None) -> list[Posterior]:
    """`Problem.fit` for problems that share a cache and a device. Variational fits are trained as one stack."""

    def fit(some: Sequence[Problem]) -> list[Posterior]:
        logs, seeds, device = [each.data for each in some], [each.seed for each in some], some[0].device
        if training is not None and training.method == "variational":
            return model.fit_batch(logs, seeds=seeds, training=training, device=device)
        return [model.fit(each.data, seed=each.seed, training=training, device=device) for each in some]

    keys = [("fit", model, training, each.seed, each.design_key) for each in problems]
    return problems[0].cache.map(keys, fit, problems)


@dataclass(frozen=True, eq=False)
class Result:
    """A method's answer. What a method does not provide is None.

    Attributes:
        value, stderr: The estimate and its standard error.
        interval: At 95%.
        weights: (n,), on the log's index.
        warnings, repairs: A sentence for each.
    """

    value: float
    stderr: float | None = None
    interval: tuple[float, float] | None = None
    weights: pd.Series | None = field(default=None, repr=False)
    warnings: tuple[str, ...] = ()
    repairs: tuple[str, ...] = ()


class Method:
    """A way to estimate a policy's value. Subclass it and write `solve`, or `solve_batch` if batches save time."""

    subtracts = False
    """Whether it estimates the difference from a problem's `reference`. If not, a run calls it once for each policy."""
    answers: tuple[type, ...] = ()
    """The classes of a problem's `question` that it answers. A problem with any other question is refused."""
    supports: Collection[str] | None = None
    """The roles that it honours. A log with any other is refused. With None, it is tried on a log with weights, counts,
    imputations or events, and refused if their values make no difference, or if missing outcomes give NaN."""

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
        if problem.question is not None and not isinstance(problem.question, self.answers):
            raise DataError(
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
        if isinstance(data, ShardedLog):
            check_support(type(self).__name__, EVERY_ROLE, data, "Use PolicyEvaluator")
        if isinstance(latent, Draws) and (latent.z.ndim != 3 or len(latent.z) != len(data)):
            raise DataError(f"The draws have shape {tuple(latent.z.shape)}. Give ({len(data)}, draws, dimensions).")

        def posterior(problem: Problem) -> Posterior | Draws:
            return latent if isinstance(latent, Posterior | Draws) else problem.fit(latent or AutoModel())

        problem = Problem.of(data, policy, None, posterior, seed=seed, device=device)
        self._check(problem)
        (tried,) = attempt(self.solve_batch, [problem])
        if tried.error is not None:
            raise tried.error
        for warning in tried.warnings:
            warnings.warn(warning, stacklevel=2)
        return replace(tried.value, warnings=tried.texts(tried.value.warnings))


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
        return [Result(_plug_in(problem, predictions)) for problem, predictions in pairs]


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
            results.append(_weighted(problem, weights, residuals, _plug_in(problem, predictions)))
        return results


def _plug_in(problem: Problem, predictions: Tensor) -> float:
    return float((problem.policy * predictions).sum(1).mean())


def _weighted(problem: Problem, weights: Tensor, values: Tensor, start: float = 0.0) -> Result:
    series = pd.Series(weights.numpy(), index=problem.data.frame.index, name="weight")
    return Result(start + float((weights * values).mean()), weights=series)
