"""Training a policy's network by Lightning, on any differentiable estimate of its value."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchbal._internal.progress import Progress, no_progress
from torchbal._internal.seeding import seeded
from torchbal._internal.training import LightningModule, quiet_fit
from torchbal.errors import SolverError
from torchbal.estimators.learning.learned_policy import logits

_EXPLORING_SHARE = 0.6

Objective = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From a policy (n, m) to its estimated value and a bound on that estimate's error."""


class Schedule(NamedTuple):
    """The settings of a `PolicyLearner` that training uses."""

    seed: int
    minimize: bool
    penalty: float
    steps: int
    learning_rate: float
    weight_decay: float

    @classmethod
    def of(cls, learner: object) -> "Schedule":
        return cls(*(getattr(learner, name) for name in cls._fields))


class PolicyTrainer(LightningModule):
    """Maximizes ±estimate − penalty·bound over all training rows at each step.

    A policy that gives everybody the treatment that is best on average has no gradient left to find the exceptions
    with. So the early steps also reward entropy, at a rate that starts at the size of the effects and falls to zero.
    """

    def __init__(
        self, network: nn.Module, inputs: Tensor, objective: Objective, settings: Schedule, progress: Progress
    ) -> None:
        super().__init__()
        self.network, self.inputs, self.objective = network, inputs, objective
        self.settings, self.progress = settings, progress

    def forward(self) -> Tensor:
        policy = logits(self.network, self.inputs).double().softmax(-1)
        if policy.isnan().any():
            raise SolverError("The policy's network gives values that are not finite. Lower the learning_rate.")
        return policy

    def training_step(self, step: int) -> Tensor:
        self.progress("Learning the policy", step, self.settings.steps)
        policy = self()
        estimate, bound = self.objective(policy)
        if step == 0:
            self.effect_size = effect_size(policy, estimate)
        return policy_loss(policy, estimate, bound, self.effect_size, step, self.settings)

    def configure_optimizers(self) -> Any:
        return policy_optimizer(self, self.settings)


def effect_size(policy: Tensor, estimate: Tensor) -> Tensor:
    """How much the choice of treatment matters: the mean absolute deviation of a row's estimated outcomes."""
    (effects,) = torch.autograd.grad(estimate, policy, retain_graph=True)
    return (effects - effects.mean(1, keepdim=True)).abs().mean(1).sum()


def policy_loss(policy: Tensor, estimate: Tensor, bound: Tensor, size: Tensor, step: int, settings: Schedule) -> Tensor:
    """∓estimate + penalty · bound − rate · entropy, where the rate falls from the effects' `size` to zero."""
    rate = size * max(0.0, 1 - step / (_EXPLORING_SHARE * settings.steps))
    entropy = -(policy * policy.clamp(min=1e-300).log()).sum(1).mean()
    return (estimate if settings.minimize else -estimate) + settings.penalty * bound - rate * entropy


def policy_optimizer(network: nn.Module, settings: Schedule) -> Any:
    # Intercepts are free, so that a small gain for everybody is not shrunk away.
    trained = [value for value in network.parameters() if value.requires_grad]
    groups: list[dict[str, Any]] = [
        {"params": [value for value in trained if value.ndim > 1], "weight_decay": settings.weight_decay},
        {"params": [value for value in trained if value.ndim <= 1]},
    ]
    optimizer = torch.optim.Adam(groups, settings.learning_rate, betas=(0.8, 0.95))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, settings.steps)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def train_policy(
    network: nn.Module,
    inputs: Tensor,
    objective: Objective,
    settings: Schedule,
    progress: Progress = no_progress,
) -> None:
    """Train in place on the device of the inputs, and leave the network on the CPU, ready to recommend."""
    task = PolicyTrainer(network.train(), inputs, objective, settings, progress)
    with seeded(settings.seed, inputs.device):
        quiet_fit(task, range(settings.steps), device=inputs.device, max_epochs=1)
    network.cpu().eval()
