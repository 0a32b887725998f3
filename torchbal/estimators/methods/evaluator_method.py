"""The default evaluator, behind the interface of the comparison methods."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchbal._internal.cores import computing
from torchbal.balance import FunctionClass
from torchbal.errors import NotApplicable
from torchbal.estimators.evaluator import PolicyEvaluator
from torchbal.estimators.methods.problem import EVERY_ROLE, Method, Problem, Result, share_fits
from torchbal.estimators.methods.questions import DoseCurve, RowEffects
from torchbal.estimators.methods.sharing import attempt
from torchbal.estimators.pipeline import check_parts
from torchbal.estimators.weighting.deep.neural_class import NeuralClass
from torchbal.estimators.weighting.deep.training import train_features
from torchbal.estimators.weighting.learned_features import LearnedFeatures
from torchbal.estimators.weighting.tuning import CURRENT
from torchbal.latent import Draws, LatentModel, Posterior, Training


class Evaluator(Method):
    """`PolicyEvaluator` as a method, with its standard error, interval and warnings.

    Args:
        latent: A latent model to fit, in place of the problem's posterior.
        balance: The function class. The default is `PolicyEvaluator`'s.
        training: How `latent` is trained.
        repairs: As in `PolicyEvaluator`, for `latent` and the balancing.
    """

    subtracts = True
    answers = (DoseCurve, RowEffects)
    supports = EVERY_ROLE

    def __init__(
        self,
        latent: LatentModel | None = None,
        balance: FunctionClass | None = None,
        training: Training | None = None,
        repairs: bool = True,
    ) -> None:
        self.latent = latent if latent is None or repairs else latent.without_repairs()
        self.balance, self.training, self.repairs = balance, training, repairs

    def _prepare(self, problems: Sequence[Problem]) -> None:
        hidden = [each for each in problems if each.data.schema.proxies]
        share_fits(hidden, None if self.latent is None else (self.latent, self.training))
        if len(problems) > 1:
            attempt(lambda whole: [self._features(whole[0])], [problems])

    @computing()
    def _features(self, problems: Sequence[Problem]) -> Sequence[LearnedFeatures | None]:
        """Those of a neural class, trained as one stack for the problems that the cache does not have yet."""
        if not (isinstance(self.balance, NeuralClass) and self.balance._from_sums):
            return [None] * len(problems)

        def train(some: Sequence[Problem]) -> list[LearnedFeatures | None]:
            tasks = [self._evaluator(each)._training_task(each.data) for each in some]
            found = iter(train_features(self.balance, [each for each in tasks if each], CURRENT.networks))
            return [each and next(found) for each in tasks]

        return problems[0].cache.map([("features", self, each) for each in problems], train, problems)

    def _evaluator(self, problem: Problem) -> PolicyEvaluator:
        if isinstance(self.balance, FunctionClass):
            check_parts(None, self.balance, problem.data)
        latent: Posterior | Draws | None = None
        if self.latent is not None:
            latent = problem.fit(self.latent, self.training)
        elif problem.data.schema.proxies or problem.learned is None:
            latent = problem.latent
        return PolicyEvaluator(
            problem.seed, latent=latent, balance=self.balance, device=problem.device, repairs=self.repairs
        )

    def solve_batch(self, problems: Sequence[Problem]) -> list[Result]:
        """Each of the `problems` chooses its model alone. Models and networks of one shape are trained as a stack."""
        self._prepare(problems)
        return [self.solve(each) for each in problems]

    @property
    def batched(self) -> bool:
        # Once a batch is prepared, a run keeps each result as it comes.
        return type(self).solve_batch is not Evaluator.solve_batch

    def solve(self, problem: Problem) -> Result:
        evaluator, (learned,) = self._evaluator(problem), self._features([problem])
        evaluator._fit(replace(evaluator._specify(problem.data.schema), learned=learned), problem.data)
        if isinstance(problem.question, DoseCurve):
            estimates = map(evaluator.evaluate, problem.question.doses)
            curve = Result._of_curve([Result(each.value, warnings=tuple(each.warnings)) for each in estimates])
            return replace(curve, repairs=tuple(evaluator.repairs))
        policy, reference = problem.doses or (problem.policy, problem.reference)
        estimate = evaluator.evaluate(policy)
        if reference is not None:
            estimate = estimate - evaluator.evaluate(reference, "reference")
        notes = tuple(estimate.warnings), tuple(evaluator.repairs)
        result = Result(estimate.value, estimate.stderr, estimate.interval(), estimate.weights, *notes)
        if isinstance(problem.question, RowEffects):
            return replace(result, values=_row_effects(evaluator, problem))
        return result


def _row_effects(evaluator: PolicyEvaluator, problem: Problem) -> Tensor:
    if problem.reference is None or problem.doses is not None:
        raise NotApplicable("The evaluator gives each row's effect between arms, so it needs a reference and no dose.")
    first, *later = problem.data.treatments
    effects = np.column_stack([evaluator.effects(arm, first)["effect"] for arm in later])
    return ((problem.policy - problem.reference)[:, 1:] * torch.from_numpy(effects)).sum(1)
