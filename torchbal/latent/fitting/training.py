"""Training by Lightning, on the importance-weighted bound."""

import math
from collections.abc import Callable
from copy import deepcopy
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import MultivariateNormal

from torchbal.errors import SolverError
from torchbal.latent.defining.base import LatentModule
from torchbal.latent.fitting.analytic import AnalyticLikelihood
from torchbal.latent.fitting.likelihood import Likelihood
from torchbal.latent.rows import Part, Rows
from torchbal.latent.settings import Training
from torchbal.training import EarlyStopping, LightningModule, quiet_fit

_LEAST_GUIDE_GAIN, _GOOD_GUIDE, _CHECKED_ROWS = 0.01, 0.95, 512


class LatentTrainer(LightningModule):
    """Trains a `LatentModule`, and keeps the state with the best held-out likelihood."""

    trains_model = True

    def __init__(
        self, module: LatentModule, rows: Part, held_out: Part, settings: Training, on_epoch: Callable[[int], None]
    ) -> None:
        super().__init__()
        self.module, self.held_out, self.settings, self.on_epoch = module, held_out, settings, on_epoch
        self.rows, self.weights = rows.rows, rows.sampling.relative(rows.rows.proxies)
        self.patience = settings.patience * (1 if module.identified else 5)
        self.best_score, self.best_state = -math.inf, deepcopy(module.state_dict())
        self.penalized = list(module.generative_parameters().values())

    def training_step(self, batch: int) -> Tensor:
        index: Tensor | slice = slice(None)
        if self.rows.size > self.settings.batch_size:
            index = torch.randint(self.rows.size, (self.settings.batch_size,), device=self.device)
        penalty = nn.utils.parameters_to_vector(self.penalized).square().sum() / (
            2 * self.module._tuning.prior_scale**2 * self.rows.size
        )
        return (penalty if self.trains_model else 0) - (self.weights[index] * self._objective(index)).mean()

    def _objective(self, index: Tensor | slice) -> Tensor:
        rows = self.rows.take(index)
        if self.module.discrete:
            return self.module.log_likelihood(rows, self.module.nodes(rows))
        proposal = self._proposal(rows, index)
        z = proposal.sample((self.settings.particles,))
        log_proposal = proposal.log_prob(z)
        log_ratio = self._log_joint(rows, z) - log_proposal.detach()
        # The guide follows the wake phase of reweighted wake-sleep, which widens it to cover the posterior, as
        # importance weighting needs. Subtracting the mean weight leaves the expected gradient as it is.
        advantage = log_ratio.detach().softmax(0) - 1 / len(z)
        return log_ratio.logsumexp(0) + (advantage * log_proposal).sum(0)

    def _proposal(self, rows: Rows, index: Tensor | slice) -> Any:
        return self.module.proposal(rows)

    def _log_joint(self, rows: Rows, z: Tensor) -> Tensor:
        return self.module(rows, z)

    def _score(self) -> float:
        return float(self.held_out.sampling.mean(Likelihood(self.module, self.held_out.rows, 32).by_row()))

    def on_train_epoch_end(self) -> None:
        score = self._score()
        if score > self.best_score:
            self.best_score, self.best_state = score, deepcopy(self.module.state_dict())
        self.log("held_out", score)
        self.on_epoch(self.current_epoch + 1)

    def configure_callbacks(self) -> EarlyStopping:
        gain = self.module._tuning.least_gain if self.module.identified else self.module._tuning.least_gain / 2
        return EarlyStopping("held_out", gain, self.patience, mode="max", check_on_train_epoch_end=True)

    def configure_optimizers(self) -> Any:
        layers = [layer for layer in self.module.modules() if isinstance(layer, nn.Linear)]
        network = {id(value): value for layer in layers for value in layer.parameters()}
        plain = [value for value in self.module.parameters() if id(value) not in network]
        rate = self.settings.learning_rate
        groups: list[dict[str, Any]] = [
            {"params": plain},
            {"params": list(network.values()), "lr": rate * self.module._tuning.network_pace},
        ]
        optimizer = torch.optim.Adam(groups, lr=rate, betas=(0.8, 0.99), fused=True)
        plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(
            optimizer, "max", 0.5, self.patience // 3, self.module._tuning.least_gain, threshold_mode="abs"
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": plateau, "monitor": "held_out"}}


class GuideTrainer(LatentTrainer):
    """Trains only the guide of a fitted model, and keeps the state whose held-out draws are the most even."""

    trains_model = False

    def on_train_start(self) -> None:
        self._likelihood = AnalyticLikelihood(self.module, self.held_out.rows.take(slice(_CHECKED_ROWS)), 32)
        self.best_score = self._score()

    @cached_property
    @torch.no_grad()
    def _laplace(self) -> tuple[Tensor, Tensor]:
        module: Any = self.module
        return module.laplace(module.prepared(self.rows))

    def _proposal(self, rows: Rows, index: Tensor | slice) -> Any:
        """The model stands still, so rows that come up in every epoch keep their Laplace approximation."""
        module: Any = self.module
        if self.rows.size > self.settings.batch_size * self.settings.steps_per_epoch:
            return module.proposal(rows)
        loc, root = module.corrected(module.prepared(rows), *(part[index] for part in self._laplace))
        return MultivariateNormal(loc, scale_tril=root, validate_args=False)

    def _log_joint(self, rows: Rows, z: Tensor) -> Tensor:
        return self._likelihood.log_joint(rows, z)

    def _score(self) -> float:
        """The mean logarithm of the draws' effective share."""
        log_weights = self._likelihood.weighted_draws().log_weights
        assert log_weights is not None
        log_mass = self.module._standard_nodes(32, 0)[1].to(log_weights)
        return -float((2 * log_weights - log_mass).logsumexp(-1).mean())

    def configure_callbacks(self) -> EarlyStopping:
        return EarlyStopping(
            "held_out",
            _LEAST_GUIDE_GAIN,
            self.patience,
            mode="max",
            stopping_threshold=math.log(_GOOD_GUIDE),
            check_on_train_epoch_end=True,
        )


def train(
    module: LatentModule,
    rows: Part,
    held_out: Part,
    settings: Training,
    on_epoch: Callable[[int], None],
    *,
    guide_only: bool = False,
) -> bool:
    """Train in place, and say whether the held-out score stopped rising before the last epoch."""
    task = (GuideTrainer if guide_only else LatentTrainer)(module.train(), rows, held_out, settings, on_epoch)
    steps = range(settings.steps_per_epoch)
    trainer = quiet_fit(task, steps, device=rows.rows.proxies.device, max_epochs=settings.max_epochs)
    if not math.isfinite(task.best_score):
        raise SolverError(
            "The latent model's likelihood is not finite. Lower the learning rate, or check the proxies for extreme "
            "values and a custom model for unmasked missing values."
        )
    module.load_state_dict(task.best_state)
    module.eval()
    return trainer.should_stop and trainer.current_epoch < settings.max_epochs
