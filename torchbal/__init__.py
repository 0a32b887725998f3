"""Policy evaluation from logged data with hidden confounders and noisy proxies."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchbal.errors import DataError, SolverError, TorchbalWarning

if TYPE_CHECKING:
    from torchbal.balance import RBF, KernelBalanceLayer, NeuralBalanceLayer
    from torchbal.data import LoggedData
    from torchbal.estimators import Estimate, PolicyEvaluator

__version__ = "0.1.0"

# Names are imported on first use, so that `torchbal --help` does not wait for torch.
_HOMES = {
    "Estimate": "estimators",
    "KernelBalanceLayer": "balance",
    "LoggedData": "data",
    "NeuralBalanceLayer": "balance",
    "PolicyEvaluator": "estimators",
    "RBF": "balance",
}
_PACKAGES = ("balance", "data", "estimators", "latent", "report", "scenarios")

__all__ = [
    "RBF",
    "DataError",
    "Estimate",
    "KernelBalanceLayer",
    "LoggedData",
    "NeuralBalanceLayer",
    "PolicyEvaluator",
    "SolverError",
    "TorchbalWarning",
]


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return import_module(f"torchbal.{name}")
    if name in _HOMES:
        return getattr(import_module(f"torchbal.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'torchbal' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_PACKAGES])
