"""The methods that tune themselves: the default evaluator, and its balancing applied to the proxies."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchbal.balance import FunctionClass
from torchbal.estimators.evaluator import PolicyEvaluator
from torchbal.estimators.kernel_class import KernelClass
from torchbal.estimators.method_inputs import proxy_inputs
from torchbal.estimators.problem import Method, Problem, Result, WeightingMethod
from torchbal.latent import LatentModel, Training


class Evaluator(Method):
    """`PolicyEvaluator` as a method, with its standard error, interval and warnings.

    Args:
        latent: A latent model to fit, in place of the problem's posterior.
        balance: The function class. The default is `PolicyEvaluator`'s.
        training: How `latent` is trained.
    """

    def __init__(
        self, latent: LatentModel | None = None, balance: FunctionClass | None = None, training: Training | None = None
    ) -> None:
        self.latent, self.balance, self.training = latent, balance, training

    def solve(self, problem: Problem) -> Result:
        latent = problem.latent if self.latent is None else problem.fit(self.latent, self.training)
        evaluator = PolicyEvaluator(seed=problem.seed, latent=latent, balance=self.balance, device=problem.device)
        estimate = evaluator.fit(problem.data).evaluate(problem.policy)
        return Result(estimate.value, estimate.stderr, estimate.interval(), estimate.weights, tuple(estimate.warnings))


class TunedOptX(WeightingMethod):
    """A fair `OptX`: the standardized proxies, with the evaluator's kernels, tuning and constant per treatment.

    It assumes that X holds every confounder, so it differs from `PolicyEvaluator` only in ignoring Z.
    """

    def __init__(self, balance: FunctionClass | None = None) -> None:
        self.balance = balance or KernelClass()

    def find_weights(self, problems: Sequence[Problem]) -> list[Tensor]:
        return [self._balance(problem) for problem in problems]

    def _balance(self, problem: Problem) -> Tensor:
        data = problem.data
        inputs = proxy_inputs(data.proxies, data.covariates, data.schema, raw=False).z
        outcome = (data.outcome - data.outcome.mean()) / (float(data.outcome.std()) or 1.0)
        tensors = (inputs, data.treatment, outcome, torch.zeros_like(inputs[..., 0]))
        rule = self.balance.fit(*(tensor.to(problem.device) for tensor in tensors), seed=problem.seed)
        return rule(problem.policy.to(problem.device)).detach().cpu()
