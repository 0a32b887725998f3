"""Whether a training run diverged, or came to rest, whoever ended it."""

from collections.abc import Sequence

import torch

from torchbal._internal.seeding import seeded
from torchbal.errors import SolverError
from torchbal.latent.defining.base import LatentModule
from torchbal.latent.fitting.bound import Bound
from torchbal.latent.rows import Part, slices

_MOST_LOSS = 0.03
"""In log-likelihood per row and column. The noise of minibatches costs a good start far less."""
_FEWEST_EPOCHS = 3


@torch.no_grad()
def held_out_bound(module: LatentModule, part: Part) -> float:
    """The mean importance-weighted bound on some rows, as training scores it."""
    (rows, sampling), was_training = part, module.training
    bound, chunks = Bound(module.eval(), rows.size), slices(rows.size, module.chunk_rows(module._tuning.held_out_draws))
    with seeded(0, rows.proxies.device):
        values = torch.cat([bound.held_out(rows.take(chunk))[0] for chunk in chunks])
    module.train(was_training)
    return float(sampling.mean(values))


def check_not_diverged(part: Part, start: float, best: float, learning_rate: float) -> None:
    """Refuse a model that fits the held-out rows clearly worse at its `best` than at its `start`."""
    if best < start - _MOST_LOSS * (part.rows.proxies.shape[1] + 1):
        raise SolverError(
            f"The training of the latent model diverged: its held-out bound fell from {start:.4g} at the start to "
            f"{best:.4g} at best. Lower the learning rate, which is {learning_rate:g}."
        )


def has_settled(scores: Sequence[float], least_gain: float, patience: int) -> bool:
    """Whether the last epochs, about half of the `patience`, brought no gain. Higher scores are better."""
    last = max(min(patience, _FEWEST_EPOCHS), patience // 2)
    return len(scores) > last and max(scores[-last:]) <= max(scores[:-last]) + least_gain
