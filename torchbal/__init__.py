"""Policy evaluation from logged data with hidden confounders and noisy proxies."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchbal._internal.imports import collector_paused
from torchbal.errors import DataError, SolverError, TorchbalWarning

if TYPE_CHECKING:
    from torchbal.balance import RBF, KernelBalanceLayer, NeuralBalanceLayer
    from torchbal.data import LoggedData
    from torchbal.estimators import Estimate, PolicyEvaluator
    from torchbal.findings import Finding

__version__ = "0.1.0"

# Names are imported on first use, so that `torchbal --help` does not wait for torch.
_HOMES = {
    "Estimate": "estimators",
    "Finding": "findings",
    "KernelBalanceLayer": "balance",
    "LoggedData": "data",
    "NeuralBalanceLayer": "balance",
    "PolicyEvaluator": "estimators",
    "RBF": "balance",
}
_PACKAGES = ("balance", "data", "estimators", "latent", "lightning", "report", "scenarios", "testing")

__all__ = [
    "RBF",
    "DataError",
    "Estimate",
    "Finding",
    "KernelBalanceLayer",
    "LoggedData",
    "NeuralBalanceLayer",
    "PolicyEvaluator",
    "SolverError",
    "TorchbalWarning",
]


def __getattr__(name: str) -> Any:
    if name not in _PACKAGES and name not in _HOMES:
        raise AttributeError(f"module 'torchbal' has no attribute {name!r}")
    with collector_paused():
        package = import_module(f"torchbal.{_HOMES.get(name, name)}")
    return package if name in _PACKAGES else getattr(package, name)


def __dir__() -> list[str]:
    return sorted([*__all__, *_PACKAGES])
