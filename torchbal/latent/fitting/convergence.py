"""Whether a training run diverged, or came to rest, whoever ended it."""

from collections.abc import Sequence
from copy import deepcopy

import torch
from torch import Tensor

from torchbal._internal.seeding import seeded
from torchbal.errors import SolverError
from torchbal.latent.defining.base import LatentModule
from torchbal.latent.fitting.bound import Bound
from torchbal.latent.fitting.tasks import Task
from torchbal.latent.rows import Part, slices


def state_of(task: Task) -> dict[str, Tensor]:
    """A copy of the module's tensors, to compare with after the training."""
    return {name: value.clone() for name, value in task.module.state_dict().items()}


def most_loss(task: Task) -> float:
    """How far a row's bound may fall in training."""
    return task.module._tuning.divergence * (task.train.rows.proxies.shape[1] + 1)


def check_not_diverged(task: Task, start: dict[str, Tensor], learning_rate: float) -> None:
    """Refuse a trained model that fits its training rows clearly worse than it did in the state at its `start`."""
    (untrained := deepcopy(task.module)).load_state_dict(start)
    before, after = (_bound(module, task.train) for module in (untrained, deepcopy(task.module)))
    if after < before - most_loss(task):
        raise SolverError(
            f"The training of the latent model diverged: its bound fell from {before:.4g} to {after:.4g}. Lower the "
            f"learning rate, which is {learning_rate:g}."
        )


@torch.no_grad()
def _bound(module: LatentModule, part: Part) -> float:
    """The mean importance-weighted bound on some of the rows."""
    rows, sampling = part.take(slice(module._tuning.guide_rows))
    bound, chunks = Bound(module.eval(), rows.size), slices(rows.size, module.chunk_rows(module._tuning.held_out_draws))
    with seeded(0, rows.proxies.device):
        return float(sampling.mean(torch.cat([bound.held_out(rows.take(chunk))[0] for chunk in chunks])))


def has_settled(scores: Sequence[float], least_gain: float, patience: int, fewest: int) -> bool:
    """Whether the last epochs, half of the `patience` but at least the `fewest`, brought no higher score."""
    last = max(min(patience, fewest), patience // 2)
    return len(scores) > last and max(scores[-last:]) <= max(scores[:-last]) + least_gain
