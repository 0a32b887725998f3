"""Settings of a latent model's fit."""

from dataclasses import dataclass, fields

from torchbal.checks import check_counts, check_positive
from torchbal.errors import DataError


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
        check_positive(learning_rate=self.learning_rate, holdout=self.holdout)
        check_counts(1, **{field.name: getattr(self, field.name) for field in fields(self) if field.type is int})
        if self.draws is not None:
            check_counts(8, draws=self.draws)
        if self.holdout > 0.5:
            raise DataError(f"The training setting holdout must be at most 0.5, not {self.holdout}.")
