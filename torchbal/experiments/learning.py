"""Policy learning under `torchbal run`. A result's `truth` is the best value, and its `estimate` the value reached.

So the summary's bias is minus the mean regret.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchbal.data import LoggedData
from torchbal.errors import DataError
from torchbal.estimators.learning.learned_policy import LearnedPolicy, policy_inputs
from torchbal.estimators.learning.learner import PolicyLearner
from torchbal.estimators.learning.training import Objective, Schedule, train_policy
from torchbal.estimators.methods.problem import ON_PROXIES, DirectMethod, Method, Problem, Result, WeightingMethod
from torchbal.latent import Draws
from torchbal.scenarios import Sample, Simulator

_REFERENCE_ROWS, _REFERENCE_SEED = 200_000, 2**32
_TEST_ROWS = 100_000
_WORTH = "worth_"


class LearningScenario:
    """A simulator whose policy is the one to reach: least squares on the proxies, with every potential outcome known.

    That is the best possible from X if the link is linear, Z Gaussian and the proxies linear, continuous and complete.
    Its logs carry a column `worth_T` per treatment, which has no role and which no learner reads. It is Y(T) less the
    outcome under the reference policy, plus that policy's value, so its mean values any policy with little noise.
    """

    def __init__(self, simulator: Simulator) -> None:
        self.simulator = simulator

    @cached_property
    def value(self) -> float:
        return self.simulator.value_of(self._reference)

    def sample(self, n: int, seed: int = 0) -> Sample:
        sample = self.simulator.sample(n, seed)
        outcomes, best = sample.potential_outcomes, sample.data.policy_matrix(self._reference)
        assert outcomes is not None
        worth = (outcomes - (best * outcomes).sum(1, keepdim=True) + self.value).numpy()
        frame = sample.data.frame.join(pd.DataFrame(worth).add_prefix(_WORTH))
        return replace(sample, data=replace(sample.data, frame=frame), policy=best)

    def posterior(self, sample: Sample, draws: int = 50, seed: int = 0) -> Draws:
        return self.simulator.posterior(sample, draws, seed)

    @cached_property
    def _regression(self) -> tuple[list, np.ndarray]:
        sample = self.simulator.sample(_REFERENCE_ROWS, _REFERENCE_SEED)
        columns = [column.name for column in sample.data.schema.proxies]
        design = _design(sample.data.frame[columns])
        return columns, np.linalg.lstsq(design, np.asarray(sample.potential_outcomes), rcond=None)[0]

    def _reference(self, frame: pd.DataFrame) -> np.ndarray:
        columns, slopes = self._regression
        return (_design(frame[columns]) @ slopes).argmax(1)


def _design(proxies: pd.DataFrame) -> np.ndarray:
    return np.column_stack([np.ones(len(proxies)), proxies.fillna(0)])


class Learning(Method, ABC):
    """Learns a policy from the log, and reports its true value on fresh rows."""

    supports = ON_PROXIES - {"dose"}

    def __init__(self, learner: PolicyLearner | None = None) -> None:
        self.learner = learner or PolicyLearner()

    @abstractmethod
    def learn(self, problem: Problem, learner: PolicyLearner) -> LearnedPolicy:
        """Return the policy. The learner has the problem's seed and device."""

    def solve(self, problem: Problem) -> Result:
        columns = [f"{_WORTH}{arm}" for arm in range(len(problem.data.treatments))]
        if problem.fresh is None or columns[0] not in problem.data.frame:
            raise DataError("A learning method needs a LearningScenario, such as scenario=learn_reversal.")
        policy = self.learn(problem, replace(self.learner, seed=problem.seed, device=problem.device))
        test = problem.fresh.simulate(_TEST_ROWS).data
        return Result(float((test.policy_matrix(policy).numpy() * test.frame[columns].to_numpy()).sum(1).mean()))


class BalancedLearning(Learning):
    """`PolicyLearner` on the run's posterior. It holds rows out, as it would for a user."""

    def learn(self, problem: Problem, learner: PolicyLearner) -> LearnedPolicy:
        return replace(learner, latent=problem.latent).fit(problem.data).policy


class BaselineLearning(Learning):
    """The learner's network and optimizer, on all rows, with another method's estimate and no error bound.

    A weighting method must give weights that are proportional to π_T(X) and self-normalized, as `IPS` does.
    """

    def __init__(self, method: DirectMethod | WeightingMethod, learner: PolicyLearner | None = None) -> None:
        super().__init__(learner)
        if not isinstance(method, DirectMethod | WeightingMethod):
            raise DataError(f"method must be a direct or a weighting method such as DirX or IPS, not {method!r}.")
        self.method = method

    def learn(self, problem: Problem, learner: PolicyLearner) -> LearnedPolicy:
        data = problem.data
        network = learner.new_network(data.schema)
        inputs = policy_inputs(data.proxies, data.covariates, data.schema)
        train_policy(network, inputs, self._ratio(problem), Schedule.of(learner))
        return LearnedPolicy(data.schema, network)

    def _ratio(self, problem: Problem) -> Objective:
        """Both estimates have the form Σ π·mass·outcomes / Σ π·mass."""
        data = problem.data
        if isinstance(self.method, DirectMethod):
            outcomes, mass = self.method.predictions([problem])[0], torch.ones_like(problem.policy)
        else:
            uniform = replace(problem, policy=torch.full_like(problem.policy, 1 / len(data.treatments)))
            outcomes = data.outcome[:, None]
            mass = one_hot(data.treatment, len(data.treatments)) * self.method.weights([uniform])[0][:, None]
        outcomes = _standardized(outcomes, data)
        return lambda policy: ((policy * mass * outcomes).sum() / (policy * mass).sum(), policy.new_zeros(()))


def _standardized(outcomes: Tensor, data: LoggedData) -> Tensor:
    return (outcomes - data.outcome.mean()) / (float(data.outcome.std()) or 1.0)
