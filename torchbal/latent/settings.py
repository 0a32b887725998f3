"""Settings of a latent model's fit."""

from dataclasses import dataclass, fields

from torchbal.checks import check_counts, check_positive
from torchbal.errors import DataError


@dataclass(frozen=True, kw_only=True)
class Training:
    """How a latent model is trained. An epoch is a fixed number of minibatches, so the cost does not grow with n.

    Args:
        learning_rate: Adam's, for loadings and the like. The weights of networks move at 0.3 times this.
        batch_size, steps_per_epoch: The rows of a minibatch, and the minibatches of an epoch.
        max_epochs: Training that reaches them warns.
        patience: Epochs without a held-out gain before training stops. Models that are not identified get five times as
            many.
        particles: Draws per row in the importance-weighted bound.
        holdout: The share of rows, up to 2,000, that decides when to stop and which model to keep.
        draws: Posterior draws per row. None takes 17 for one trait, 64 for up to four and 128 beyond. A long table
            takes as few as 16, and a wide one fewer still.
        sample_rows: A longer log is fitted on a sample of this size, followed by one Newton step on all rows. With over
            30 proxies the sample shrinks, down to 3,000 rows.
    """

    learning_rate: float = 0.03
    batch_size: int = 256
    steps_per_epoch: int = 12
    max_epochs: int = 300
    patience: int = 3
    particles: int = 8
    holdout: float = 0.2
    draws: int | None = None
    sample_rows: int = 50_000

    def __post_init__(self) -> None:
        check_positive(learning_rate=self.learning_rate, holdout=self.holdout)
        check_counts(1, **{field.name: getattr(self, field.name) for field in fields(self) if field.type is int})
        if self.draws is not None:
            check_counts(8, draws=self.draws)
        if self.holdout > 0.5:
            raise DataError(f"The training setting holdout must be at most 0.5, not {self.holdout}.")
