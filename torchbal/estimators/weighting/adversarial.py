"""The function class of `NeuralBalanceLayer`."""

from collections.abc import Callable
from dataclasses import dataclass, field

from torch import Tensor

from torchbal.balance import Critic, FunctionClass, MLPCritic, NeuralBalanceLayer
from torchbal.balance.neural.modules import CriticModule


@dataclass(frozen=True, kw_only=True)
class AdversarialClass(FunctionClass):
    """Per arm: a constant, plus a norm-bounded network. It ignores the outcome, and trains critics for each policy.

    Args:
        critic, gamma, solver, tolerance, max_rounds, critics, steps: As in `NeuralBalanceLayer`.
    """

    critic: Critic | CriticModule = field(default_factory=MLPCritic)
    gamma: float = 0.2
    solver: str = "auto"
    tolerance: float | None = None
    max_rounds: int = 100
    critics: int = 8
    steps: int = 12

    def __post_init__(self) -> None:
        self._layer(seed=0)  # refuses bad settings before any model is fitted

    def fit(
        self, z: Tensor, treatment: Tensor, outcome: Tensor, log_weights: Tensor, *, seed: int
    ) -> Callable[[Tensor], Tensor]:
        layer = self._layer(seed)
        return lambda policy: layer(z, treatment, policy, log_weights)

    def _layer(self, seed: int) -> NeuralBalanceLayer:
        return NeuralBalanceLayer(constraint="arm_sums", seed=seed, **vars(self))
