"""Settings of a latent model's fit."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

from torchbal._internal.checks import check_counts, check_positive
from torchbal.errors import DataError


@dataclass(frozen=True, kw_only=True)
class Training:
    """How a latent model is trained. An epoch is a fixed number of minibatches, so the cost does not grow with n.

    Args:
        method: "auto" is quick: factor and class models are fitted by Newton steps on their exact likelihood, and
            Lightning trains only what those cannot fit. With "variational", Lightning trains the chosen Pyro model and
            its guide together from their starting values, and Newton steps only finish the fit.
        logger, callbacks: Lightning's, for the training of the chosen model. They see the columns of
            `Posterior.history` after each epoch, and are not saved. Under "auto" there may be nothing to train.
        learning_rate: Adam's, for loadings and the like. The weights of networks move at 0.3 times this.
        batch_size, steps_per_epoch: The rows of a minibatch, and the minibatches of an epoch.
        max_epochs: Training that reaches them warns.
        patience: Epochs without a held-out gain before training stops. Models that are not identified get five times as
            many.
        particles: Draws per row in the importance-weighted bound.
        holdout: The share of rows, up to 2,000, that decides when to stop and which model to keep.
        draws: Posterior draws per row. None takes 17 for one trait, 64 for up to four and 128 beyond. A long table
            takes as few as 16, and a wide one fewer still.
        sample_rows: A longer log is fitted on a sample of this size, followed by Newton steps on all rows. With over
            30 proxies the sample shrinks, down to 3,000 rows.
    """

    method: str = "auto"
    logger: Any = field(default=None, compare=False, repr=False)
    callbacks: Sequence[Any] = field(default=(), compare=False, repr=False)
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
        if self.method not in ("auto", "variational"):
            raise DataError(f"The training's method is {self.method!r}. Choose 'auto' or 'variational'.")
        if not isinstance(self.callbacks, Sequence):
            object.__setattr__(self, "callbacks", [] if self.callbacks is None else [self.callbacks])
        check_positive(learning_rate=self.learning_rate, holdout=self.holdout)
        check_counts(1, **{each.name: getattr(self, each.name) for each in fields(self) if each.type is int})
        if self.draws is not None:
            check_counts(8, draws=self.draws)
        if self.holdout > 0.5:
            raise DataError(f"The training setting holdout must be at most 0.5, not {self.holdout}.")

    def _unobserved(self, **changes: Any) -> "Training":
        return replace(self, logger=None, callbacks=(), **changes)


@dataclass(frozen=True, kw_only=True)
class LatentTuning:
    """The constants that a fitted model's draws and refits depend on. They are saved with it.

    Files without them open under these defaults, so the defaults never change.
    """

    prior_scale: float = 3.0
    """Of a normal prior on every parameter. It is weak on standardized data, and keeps open directions finite."""
    canonical: bool = False
    """Whether the rows are put in an order of their own, and only Lightning's training takes the user's seed."""
    symmetric: bool = False
    """Whether that order, and every other arbitrary choice, ignores the columns' order, signs and units."""
    any_sites: bool = False
    """Whether a user's model is searched for its hidden sites. If not, it has the one real vector "z"."""
    noise_floor: float = 0.03
    """In standard deviations of a proxy. Without a floor, two copies of a column have an unbounded likelihood."""

    # The draws: one trait's grid, the rotations and shells of several, and the Newton steps to the posterior's mode.
    grid_points: int = 17
    grid_radius: float = 4.5
    rotations: int = 509
    stratifying_steps: int = 50
    mode_steps: int = 3
    longest_mode_step: float = 1.5
    short_mode_step: float = 0.25

    # The rows and draws of a fit. Work counts rows × draws × columns, so a seed gives one answer on any machine.
    sample_values: int = 1_500_000
    fewest_sampled: int = 3000
    most_held_out: int = 2000
    final_work: int = 8_000_000
    few_draws: int = 32
    fewest_draws: int = 8
    wide_models: tuple[int, ...] = (120, 240, 360)

    # The information matrix is whole up to the first number of parameters, or the second if the rows are many.
    whole_information: tuple[int, int] = (500, 1500)
    rows_per_parameter: int = 3
    rough_rows: int = 2000
    most_parameters: int = 3000
    """A model without an analytic likelihood gets no information matrix beyond this."""

    # Maximizing the likelihood. Distances from the maximum are squared standard errors.
    close_enough: float = 0.2
    small_gain: float = 0.01
    """A step that promises less than this per row hardly moves the posterior, so the draws stay where they are."""
    costly_work: int = 40_000_000
    costly_slack: int = 5
    """A costly fit stops sooner, which moves an estimate by some 7% of the model's part of its standard error."""
    extending_rounds: int = 2
    most_retreats: int = 10
    """How often a step that gains too little is shortened and tried again."""
    longest_trusted: float = 0.15
    """The largest change in a parameter that a last step may make without being evaluated."""
    least_shrinkage: float = 0.05
    """Such a step is taken to leave at least this share of the distance, however well the one before went."""
    least_progress: float | None = None
    """A fit that starts near its maximum gives up if a round of steps leaves more than this share of the distance."""
    longest_sum: int | None = None
    """The most terms of a gradient that are added up in float32. The error of more can pass for a slope along a
    direction that only the prior pins down, such as that of all arms' log odds together."""
    furthest: tuple[float, float] = (4.0, 0.15)
    """A stack's member counts as at its maximum within this distance, or this much per parameter. A fit on few draws
    ends a little off the maximum that more draws give."""
    caps_leads: bool = False
    """Whether a large model's held-out gain over a smaller one counts only up to its gain on the training rows."""
    stacks: bool = False
    """Whether fits of one shape may be finished as a stack, which rounds differently in the seventh digit."""

    # Training, and the start of a class model: k-means restarts, their steps, spare clusters, and steps of EM.
    least_gain: float = 2e-3
    fewest_settled: int = 3
    """Training that something else has ended counts as converged only after so many epochs without a gain."""
    divergence: float = 0.1
    """A loss of so much log-likelihood per row and column. The noise of minibatches costs a good start far less."""
    network_pace: float = 0.3
    held_out_draws: int = 32
    good_guide: float = 0.9
    """Under "auto", a guide whose draws have this effective share is not trained any further."""
    least_guide_gain: float = 0.01
    guide_rows: int = 512
    axis_steps: int = 12
    """Of principal axis factoring, which gives the starting loadings."""
    class_start: tuple[int, int, int, int] = (3, 8, 3, 12)
    least_class_variance: float = 0.05

    lattice_draws: int = 64
    """Of a flexible model with several traits."""
    smoothing_slack: int = 10
    """Between updates of its penalties, its fit may stay so many times further from the maximum than at the end."""
    most_scale_change: float = 4.0
    most_passes: int = 20
    """The steps from its fit to a sample to that of a longer log."""

    least_pile: float = 0.05
    """A continuous proxy with this share of its values at one end is modelled as ordered ranges."""
    most_ranges: int = 7
    range_steps: int = 4
    least_identification: float = 30.0
    least_agreement: float = 0.7
    """Two proxies identify a trait if other columns predict each with this χ², and the predictions correlate so."""
    # The classifier of verified rows: its folds, the penalties that it chooses among, and its steps on the other rows.
    verified_folds: int = 5
    verified_penalties: tuple[float, ...] = (0.01, 0.1, 0.3, 1.0, 3.0, 10.0)
    verified_steps: tuple[int, ...] = (0, 2, 10)
    most_beside_score: int = 32
    """Proxies that make up to so many columns are balanced beside that score."""
    first_stage_level: float = 0.001
    """Of the test for each further dimension of a proximal bridge."""
    bump_height: float = 0.2
    """Of the bumps in a curved first stage. Under the prior, low ones keep a short log's first stage nearly linear."""
    outer_share: float = 0.02
    """Of the rows, which lie too far out to be the centre of such a bump."""
    bridge_slope_variance: float = 1e4
    """The prior variance of the linear part of a curved second stage. A first stage predicts so little of W that any
    real penalty on its slopes would be a bias."""


CURRENT_LATENT = LatentTuning(
    canonical=True, symmetric=True, any_sites=True, caps_leads=True, stacks=True, least_progress=0.5, longest_sum=2**15
)
"""That of new fits."""
