"""Models of the hidden confounders, and their posteriors given a row's proxies, covariates and treatment."""

from torchbal.latent.models import (
    AutoModel,
    DeepVAE,
    FactorModel,
    GaussianMixture,
    LatentClasses,
    LatentModel,
    PyroModel,
)
from torchbal.latent.module import LatentModule
from torchbal.latent.posterior import Posterior
from torchbal.latent.rows import Draws, Rows
from torchbal.latent.settings import Training

__all__ = [
    "AutoModel",
    "DeepVAE",
    "Draws",
    "FactorModel",
    "GaussianMixture",
    "LatentClasses",
    "LatentModel",
    "LatentModule",
    "Posterior",
    "PyroModel",
    "Rows",
    "Training",
]
