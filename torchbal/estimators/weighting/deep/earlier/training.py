"""Training a deep kernel by gradients through the balancing layer."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchbal._internal.training import LightningModule, quiet_fit
from torchbal.balance import KernelBalanceLayer
from torchbal.estimators.weighting.deep.earlier.kernel import DeepKernel
from torchbal.estimators.weighting.points import Points

# A row whose Γ is this many times the others' lends them no outcome.
_SET_ASIDE = 1e6


class DeepSchedule(NamedTuple):
    steps: int
    batch_size: int
    learning_rate: float
    penalty: float
    max_rank: int


def held_out_estimates(features: Tensor, gamma: Tensor, treatment: Tensor, outcome: Tensor, aside: Tensor) -> Tensor:
    """For each row that is `aside` (..., n): the other rows' balanced estimate of its outcome under its treatment.

    That is one policy per row. The weights are linear in the policy and their system is symmetric, so a single solve
    gives them all: with Y/Γ in the policy's place, ΓW holds the estimates.
    """
    gammas = gamma * torch.where(aside, _SET_ASIDE, 1.0)
    target = one_hot(treatment) * (outcome * ~aside / gammas)[..., None]
    layer = KernelBalanceLayer(gamma=gammas[..., None, :], constraint="arm_sums")
    return gammas * layer.solve_features(features, treatment, target).weights


class DeepKernelTrainer(LightningModule):
    """Minimizes the squared error of balanced estimates whose truth is known: those of held-out rows' outcomes.

    The layer's own objective would be lowest for constant features, which any weights balance. Constant features
    estimate every row by its arm's mean, so under this loss they lose to any that carry signal.
    """

    def __init__(
        self,
        kernel: DeepKernel,
        points: Points,
        treatment: Tensor,
        outcome: Tensor,
        settings: DeepSchedule,
        clusters: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.kernel, self.points, self.settings = kernel, points, settings
        self.treatment, self.outcome, self.clusters = treatment, outcome, clusters

    def training_step(self, step: int) -> Tensor:
        tuning = self.kernel.tuning
        if step % tuning.deep_steps_per_landmarks == 0:
            self.feature_map = self.kernel.feature_map(self.points, min(tuning.deep_rank, self.settings.max_rank))
        rows = torch.randperm(len(self.outcome), device="cpu")[: self.settings.batch_size].to(self.device)
        points, outcome = self.points.take(rows), self.outcome[rows]
        if points.z.shape[1] > tuning.deep_draws:
            z = points.resampled(tuning.deep_draws)
            points = points._replace(z=z, log_weights=torch.zeros_like(z[..., 0]))
        places = torch.arange(len(rows), device=self.device)
        if self.clusters is not None:
            codes, members = self.clusters[rows].unique(return_inverse=True)
            places = torch.randperm(len(codes), device="cpu").to(self.device)[members]
        aside = one_hot(places % tuning.deep_parts, tuning.deep_parts).T.bool()
        features = self.kernel.features(points, self.feature_map)
        estimates = held_out_estimates(features, self.kernel.gamma, self.treatment[rows], outcome, aside)
        error = ((estimates * aside).sum(0) - outcome).square().mean()
        size = sum(value.square().sum() for value in self.kernel.network.parameters())
        return (error + 1e-6).log() + self.settings.penalty * size / len(self.outcome)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), self.settings.learning_rate, betas=(0.8, 0.99))
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.settings.steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def train_kernel(
    kernel: DeepKernel,
    points: Points,
    treatment: Tensor,
    outcome: Tensor,
    settings: DeepSchedule,
    clusters: Tensor | None = None,
) -> None:
    task = DeepKernelTrainer(kernel, points, treatment, outcome, settings, clusters)
    quiet_fit(task, range(settings.steps), device=outcome.device, max_epochs=1)
