"""Lightning modules for a `Trainer` of your own. Importing this package imports Lightning.

Example:
    >>> from lightning.pytorch import Trainer
    >>> from torchbal.latent import FactorModel
    >>> from torchbal.scenarios import PaperScenario
    >>> data = PaperScenario("linear").sample(500, seed=0).data
    >>> module = PosteriorModule(data, FactorModel(1))
    >>> trainer = Trainer(accelerator="cpu", max_epochs=3, logger=False, enable_checkpointing=False, barebones=True)
    >>> trainer.fit(module, LogDataModule(data))
    >>> module.posterior()
    Posterior(factor model, 1 trait)
"""

from torchbal.lightning.baselines import OutcomeModule, PropensityModule
from torchbal.lightning.data import LogDataModule
from torchbal.lightning.policy import PolicyModule
from torchbal.lightning.posterior import PosteriorModule
from torchbal.lightning.views import ConvEncoder, ViewModule

__all__ = [
    "ConvEncoder",
    "LogDataModule",
    "OutcomeModule",
    "PolicyModule",
    "PosteriorModule",
    "PropensityModule",
    "ViewModule",
]
