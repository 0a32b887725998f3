"""Settings of a latent model's fit."""

from collections.abc import Callable
from dataclasses import dataclass, fields

from torchbal.errors import DataError

Progress = Callable[[str, int, int | None], None]
"""Called with the stage, the steps done, and their total if it is known."""


def no_progress(stage: str, done: int, total: int | None) -> None:
    """The `Progress` that shows nothing."""


@dataclass(frozen=True, kw_only=True)
class Training:
    """How a latent model is trained. An epoch is a fixed number of minibatches, so the cost does not grow with n."""

    learning_rate: float = 0.03
    """For loadings and the like. The weights of networks move at a fraction of it."""
    batch_size: int = 256
    steps_per_epoch: int = 12
    max_epochs: int = 300
    patience: int = 3
    """Epochs without a held-out gain before training stops. Models that are not identified get five times as many."""
    particles: int = 8
    """Draws per row in the importance-weighted bound."""
    holdout: float = 0.2
    """The share of rows that decides when to stop and which model to keep."""
    draws: int | None = None
    """Posterior draws per row. None takes 17 for one trait, 64 for up to four and 128 beyond."""
    sample_rows: int = 50_000
    """A longer log is fitted on a sample of this size, followed by one Newton step on all rows."""

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            kinds = (int, float) if field.type is float else (int,)
            if not ((isinstance(value, kinds) and value > 0) or (field.name == "draws" and value is None)):
                noun = "number" if field.type is float else "integer"
                raise DataError(f"The training setting {field.name} must be a positive {noun}, not {value!r}.")
        if self.holdout > 0.5:
            raise DataError(f"The training setting holdout must be at most 0.5, not {self.holdout}.")
        if self.draws is not None and self.draws < 8:
            raise DataError(f"The training setting draws must be at least 8, not {self.draws}.")
