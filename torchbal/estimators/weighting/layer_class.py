"""A balancing layer with fixed settings, as a function class."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor, nn

from torchbal.balance import FunctionClass


@dataclass(frozen=True)
class LayerClass(FunctionClass):
    """Calls `layer(z, treatment, policy, log_weights)`, and ignores the outcome."""

    layer: nn.Module

    def fit(
        self, z: Tensor, treatment: Tensor, outcome: Tensor, log_weights: Tensor, *, seed: int
    ) -> Callable[[Tensor], Tensor]:
        return lambda policy: self.layer(z, treatment, policy, log_weights)


def class_name(balance: FunctionClass) -> str:
    """The name of the class that the user gave, whether a function class or a layer."""
    return type(balance.layer if isinstance(balance, LayerClass) else balance).__name__
