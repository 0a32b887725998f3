"""A policy that is trained through the balancing layer, one minibatch at a time."""

import math
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor

from torchbal._internal.cores import computing
from torchbal._internal.progress import no_progress
from torchbal.data.logged import LoggedData
from torchbal.errors import DataError
from torchbal.estimators import pipeline
from torchbal.estimators.learning.learned_policy import LearnedPolicy, choices, logits, policy_inputs
from torchbal.estimators.learning.learner import PolicyLearner
from torchbal.estimators.learning.objective import BalancedObjective
from torchbal.estimators.learning.training import Schedule, effect_size, policy_loss, policy_optimizer
from torchbal.estimators.specify.calibration import with_calibration
from torchbal.estimators.specify.latent import with_posterior
from torchbal.lightning.data import LogBatch, LogModule


class PolicyModule(LogModule):
    """Logs the balanced `train_value` and `held_out_value`, in standard deviations of the outcome.

    The latent model and the kernel are fitted to all of the log first. So take the policy's interval from other rows,
    as `PolicyLearner.fit` does. The trainer needs a finite number of steps, over which the rate and exploration fall.

    Args:
        data: The log.
        learner: Gives the network, the latent model and every setting but `steps`, `holdout` and `max_rows`.

    Attributes:
        network: From inputs (n, d) to logits (n, m).
    """

    def __init__(self, data: LoggedData, learner: PolicyLearner | None = None) -> None:
        super().__init__(data)
        if "counts" in data.further:
            raise DataError("A policy cannot be trained on minibatches of counted rows. Use PolicyLearner.fit.")
        learner = learner or PolicyLearner()
        self.network, self.settings = learner.new_network(data.schema).float().train(), Schedule.of(learner)
        self._keep(**{name: own for name, own in self.settings._asdict().items() if name != "steps"})
        with computing():
            specification = with_calibration(learner._evaluator(learner.latent)._specify(data.schema), data)
            log = pipeline.log_of(specification, data, no_progress)
            self.objective = BalancedObjective.fit(with_posterior(specification, log), log)
        self._tensors["inputs"] = policy_inputs(data.proxies, data.covariates, data.schema)
        uniform = torch.full((len(data), arms := len(choices(data.schema))), 1 / arms).to(self.objective.shares)
        with torch.enable_grad():
            self._effect_size = float(effect_size(uniform.requires_grad_(), self.objective(uniform)[0]))

    @property
    def learning_rate(self) -> float:
        """That of `learner`, which Lightning's `Tuner` may change."""
        return self.settings.learning_rate

    @learning_rate.setter
    def learning_rate(self, rate: float) -> None:
        self.settings = self.settings._replace(learning_rate=rate)

    def _valued(self, batch: LogBatch) -> tuple[Tensor, Tensor, Tensor]:
        policy = logits(self.network, self._at("inputs", batch)).double().softmax(-1)
        return policy, *self.objective.take(batch.position)(policy)

    def training_step(self, batch: LogBatch) -> Tensor:
        """The loss of `PolicyLearner` on a `batch`."""
        policy, estimate, bound = self._valued(batch)
        self._report(batch, train_value=estimate)
        return policy_loss(
            policy, estimate, bound, policy.new_tensor(self._effect_size), self.global_step, self.settings
        )

    def validation_step(self, batch: LogBatch) -> None:
        """Logs the value in a `batch`."""
        self._report(batch, held_out_value=self._valued(batch)[1])

    def configure_optimizers(self) -> Any:
        """Adam, with a cosine schedule."""
        if not 0 < (steps := self.trainer.estimated_stepping_batches) < math.inf:
            raise DataError("Give the trainer max_epochs or max_steps, over which the policy's learning rate falls.")
        self.settings = self.settings._replace(steps=int(steps))
        return policy_optimizer(self.network, self.settings)

    def policy(self) -> LearnedPolicy:
        """A copy of the network as it is now, which recommends treatments and can be saved."""
        return LearnedPolicy(self.data.schema, deepcopy(self.network).cpu().double().eval())
