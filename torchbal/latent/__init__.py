"""Models of the hidden confounders, and their posteriors given a row's proxies, covariates and treatment."""

from typing import TYPE_CHECKING, Any

from torchbal.latent.choosing.families import (
    AutoModel,
    DeepVAE,
    FactorModel,
    FlexibleModel,
    GaussianMixture,
    LatentClasses,
    LatentModel,
    ProximalBridge,
    PyroModel,
)
from torchbal.latent.posteriors.posterior import Posterior
from torchbal.latent.rows import Draws, Rows
from torchbal.latent.settings import Training

if TYPE_CHECKING:
    from torchbal.latent.defining.base import LatentModule

__all__ = [
    "AutoModel",
    "DeepVAE",
    "Draws",
    "FactorModel",
    "FlexibleModel",
    "GaussianMixture",
    "LatentClasses",
    "LatentModel",
    "LatentModule",
    "Posterior",
    "ProximalBridge",
    "PyroModel",
    "Rows",
    "Training",
]


def __getattr__(name: str) -> Any:
    """A log without proxies needs no Pyro, which is slow to import."""
    if name != "LatentModule":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from torchbal.latent.defining.base import LatentModule

    return LatentModule
