"""The constants that decide an estimate, as a record that is saved with a fit."""

from dataclasses import dataclass, replace


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """The defaults are version 1, under which files of format 1 open, so they never change.

    A later version is a `CURRENT` with other values. A field that it adds has a default that acts as version 1 did.
    """

    version: int = 1
    sample_rows: int = 10_000
    """Landmarks, the noise model, the latent model's error, overlap and sensitivity come from this many rows."""
    gammas: tuple[float, ...] = tuple(10 ** (power / 3) for power in range(-15, 10))
    gamma_share: float = 1 / 3
    """The γ that predicts single rows best is too large for a mean, in which noise averages out and bias does not."""
    likelihood_power: float = 0.5
    """The marginal likelihood assumes normal noise, and is too sure of one setting if the outcome has heavy tails."""
    prior_noise: float = 0.01
    """The prior on the noise: one more row, with this share of the outcome's variance as its squared residual."""
    linear_variances: tuple[float, ...] = (0.0, 0.3, 10.0)
    degree: int = 3
    landmark_tolerance: float = 1e-7
    landmark_rows: int = 2000
    least_kernel_share: float = 1e-4
    """A log that is longer than the sample drops the kernels that have less than this share in every arm."""
    reach: float = 4.0
    """The quadratic models of noise and relevance are flat beyond this many standard deviations."""
    noise_floor: float = 0.1
    noise_penalty: float = 10.0
    most_log_precision: float = 3.0
    relevance_floor: float = 1e-4
    relevance_penalty: float = 10.0
    adapts_to_question: bool = False
    """Whether a policy made from columns without a role is adjusted for, the logged policy gets the observed mean, and
    a yes/no outcome gets intervals that count events."""
    most_terms: int = 0
    """How many bends and interactions the search may find. The splines that complete them come on top."""
    term_level: float = 0.03
    """Bonferroni's bound on the chance that it adds one to a log that has none."""
    further_term_level: float = 0.5
    """The same, for a further term in columns that it has already found."""
    term_variance: float = 0.1
    """The prior variance of a term's slope, beyond that of the linear component."""
    most_signal: float | None = None
    """The kernel's prior variance is at most this many times the outcome's variance in the arm times its kurtosis."""
    mean_penalty: float | None = None
    """The most ridge penalty on the means, in rows, beyond `gamma_share` for each dimension."""
    kernel_slope_variance: float = 0.1
    """About what each kernel adds to the variance of the linear component."""

    one_pilot: bool = False
    """Whether the regression that finds the noise also decides which kernels to drop."""
    error_work: int | None = None
    """The latent model's error comes from every few rows of the sample, if all rows for all arms would cost more."""
    pilot_work: int | None = None
    """Beyond this many settings times their features cubed, the pilot has one linear variance, and drops kernels."""
    most_sums: int | None = None
    """When kernels are dropped, the best three stay, or as many more as need at most so many sums of products."""

    def without_repairs(self) -> "Tuning":
        """The same tuning, with nothing added to the model because the data call for it."""
        return replace(self, most_terms=0)


CURRENT = Tuning(
    version=3,
    adapts_to_question=True,
    most_terms=40,
    one_pilot=True,
    error_work=500_000_000,
    pilot_work=600_000_000,
    most_sums=16_000_000,
    most_signal=100.0,
    mean_penalty=5.0,
    linear_variances=(0.0, 0.3, 10.0, 1000.0),
)
