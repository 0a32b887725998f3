"""The default evaluator, behind the interface of the comparison methods."""

from torchbal.balance import FunctionClass
from torchbal.estimators.evaluator import PolicyEvaluator
from torchbal.estimators.methods.problem import Method, Problem, Result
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
