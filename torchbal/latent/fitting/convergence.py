"""Whether a training run diverged, or came to rest, whoever ended it."""

from collections.abc import Sequence

import torch

from torchbal._internal.seeding import seeded
from torchbal.errors import SolverError
from torchbal.latent.fitting.bound import Bound
from torchbal.latent.fitting.tasks import Task
from torchbal.latent.rows import slices


@torch.no_grad()
def training_bound(task: Task) -> float:
    """The mean importance-weighted bound on some of a task's training rows."""
    module, was_training = task.module, task.module.training
    rows, sampling = task.train.take(slice(module._tuning.guide_rows))
    bound, chunks = Bound(module.eval(), rows.size), slices(rows.size, module.chunk_rows(module._tuning.held_out_draws))
    with seeded(0, rows.proxies.device):
        values = torch.cat([bound.held_out(rows.take(chunk))[0] for chunk in chunks])
    module.train(was_training)
    return float(sampling.mean(values))


def check_not_diverged(task: Task, start: float, learning_rate: float) -> None:
    """Refuse a trained model whose `training_bound` is clearly below that at its `start`."""
    if (end := training_bound(task)) < start - task.module._tuning.divergence * (task.train.rows.proxies.shape[1] + 1):
        raise SolverError(
            f"The training of the latent model diverged: its bound fell from {start:.4g} to {end:.4g}. Lower the "
            f"learning rate, which is {learning_rate:g}."
        )


def has_settled(scores: Sequence[float], least_gain: float, patience: int, fewest: int) -> bool:
    """Whether the last epochs, half of the `patience` but at least the `fewest`, brought no higher score."""
    last = max(min(patience, fewest), patience // 2)
    return len(scores) > last and max(scores[-last:]) <= max(scores[:-last]) + least_gain
