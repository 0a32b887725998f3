"""Models that are to be trained by Lightning."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

from torchbal.latent.rows import Part

if TYPE_CHECKING:
    from torchbal.latent.defining.base import LatentModule

HISTORY = ("train_bound", "held_out_bound", "reconstruction", "kl", "treatment_likelihood", "evenness", "learning_rate")

History = tuple[tuple[float, ...], ...]
"""The figures of `HISTORY` for each epoch."""


class Task(NamedTuple):
    module: LatentModule
    train: Part
    held_out: Part
    seed: int
    shape: Hashable = None
    """Equal for modules that run the same code on tensors of the same shapes. With None it is trained alone."""
    start_score: float = -math.inf
    """What the module scores as it is, if that may be kept."""


class Trained(NamedTuple):
    history: History
    stopped: bool
    """Whether the held-out score stopped rising before the last epoch."""
