"""The constants that decide an estimate: a record for each component, saved with a fit.

A saved fit keeps the values that it was made under. To add a field, or to change what an older file means by leaving
one out, see `saved/tunings.py`. No two fields share a name, since a file holds them in one list.
"""

from dataclasses import dataclass, field, replace
from typing import Any

from torchbal.balance.value.records import KernelTuning


@dataclass(frozen=True, kw_only=True)
class WorkTuning:
    """How much of a long or wide log each step looks at."""

    sample_rows: int = 10_000
    """Landmarks, the noise model, the latent model's error, overlap and sensitivity come from this many rows."""
    landmark_rows: int = 2000
    least_kernel_share: float = 1e-4
    """A log that is longer than the sample drops the kernels that have less than this share in every arm."""
    one_pilot: bool = True
    """Whether the regression that finds the noise also decides which kernels to drop."""
    pilot_work: int | None = 600_000_000
    """Beyond this many settings times their features cubed, the pilot has one linear variance, and drops kernels."""
    most_sums: int | None = 16_000_000
    """When kernels are dropped, the best three stay, or as many more as need at most so many sums of products."""
    fewest_kernels: int = 3
    error_work: int | None = 500_000_000
    """The latent model's error comes from every few rows of the sample, if all rows for all arms would cost more."""
    fewest_for_error: int = 1000


@dataclass(frozen=True, kw_only=True)
class ImputationTuning:
    imputes: bool = True
    """Whether a missing covariate is balanced as its posterior mean, and not as its column's mean."""
    most_imputed: int = 48
    imputing_axes: int = 16
    imputing_steps: int = 25
    imputing_penalty: float = 1.0


@dataclass(frozen=True, kw_only=True)
class TermTuning:
    """The search for nonlinear terms and interactions."""

    most_terms: int = 40
    """How many it may find. The splines that complete them come on top."""
    term_level: float = 0.03
    """Bonferroni's bound on the chance that it adds one to a log that has none."""
    further_term_level: float = 0.5
    """The same, for a further term in columns that it has already found."""
    term_variance: float = 0.1
    """The prior variance of a term's slope, beyond that of the linear component."""
    knots: tuple[tuple[int, int, int], ...] = ((3, 0, 4), (7, 3, 9), (15, 7, 63), (5, 0, 0), (2, 0, 0))
    """The hinges, sigmoids and steps per column: to screen all columns, to test the best, to place a term that has
    passed, and in the splines of one column and of two."""
    screened_columns: int = 3
    screened_products: int = 12
    most_factors: int = 3
    rows_per_coefficient: int = 2
    rows_per_term: int = 8
    most_controls: int = 12
    spline_allowance: int = 3
    clearly_better: float = 6.0
    """In χ². The best of many variants of a term gains about this much by chance."""
    test_penalties: tuple[float, float] = (1e-6, 0.01)
    """Of its linear and logistic regressions. They keep collinear columns and separated classes solvable."""
    test_steps: int = 25
    odds_scale: float = 30.0
    """The standard deviation of the log odds as a feature, which leaves them almost no penalty. 0 leaves them out."""
    most_odds: int = 3
    least_odds: float = 1e-3
    """A combination of them is left out if it varies less than this, or than this share of the first."""
    odds_level: float = 0.01
    """Of the test that the log odds which some draws show are not linear. With 0 they are not sought in draws."""
    odds_rows: int = 5000
    odds_draws: int = 4
    odds_steps: int = 150


@dataclass(frozen=True, kw_only=True)
class MisfitTuning:
    """The regression on the posterior's moments, which tests for direct effects and measures model uncertainty."""

    moment_penalty: float = 0.1
    effect_level: float = 0.004
    most_effects: int = 8
    most_arms_apart: int = 4
    most_misfit: float = 0.003
    """The squared correlation that the treatment and the outcome are allowed to share beyond the traits, at most."""
    outcome_misfit: float = 1 / 3


@dataclass(frozen=True, kw_only=True)
class QuestionTuning:
    """Policies and groups that are made from columns without a role, the log's design, and further questions."""

    adapts_to_question: bool = True
    """Whether such a policy is adjusted for, the logged policy gets the observed mean, and a yes/no outcome gets
    intervals that count events."""
    reweighs_other_classes: bool = True
    """Whether the weights of a function class that needs all rows at once are corrected for sampling weights."""
    effects_beside_draws: bool = True
    """Whether the proxies that affect the outcome are balanced beside the user's own draws."""
    adjustment_levels: tuple[float, float] = (0.002, 0.1)
    """A policy is adjusted for below the first p-value, or below the second if it clearly predicts the treatment."""
    most_conditions: int = 3
    most_rule_levels: int = 20
    fewest_members: int = 8
    """A few rows lie alone in some box by chance, so no rule is sought for fewer."""
    most_policy_levels: int = 12
    most_policy_axes: int = 8
    least_probability: float = 1e-4
    most_recorded_axes: int = 64
    most_recorded_values: int = 6_000_000
    rows_per_recorded_term: int = 10
    most_log_odds: float = 9.0
    """A logged propensity's log odds are clipped here before they are balanced."""
    calibration_level: float | None = 0.005
    """Of the test that logged propensities match the shares of the treatments. None trusts them."""
    quantile_rank: int = 80
    """The most landmarks per kernel. A yes/no outcome shows little detail, and each quantile has a regression."""
    most_quantile_moves: int = 3
    most_modifiers: int = 8
    """The most columns in the test for heterogeneity."""


@dataclass(frozen=True, kw_only=True)
class CheckTuning:
    """The checks that give figures: the estimate without hidden confounding, the bridge, and robustness."""

    most_read: int = 200_000
    fewest_read: tuple[int, int] = (1000, 200)
    """Beyond `most_read` streamed rows the first uses the sample, if that has so many in a group and in an arm."""
    reading_lengthscales: tuple[float, ...] = (1.0, 3.0)
    reading_ranks: tuple[int, int, int] = (48, 128, 1024)
    """The fewest and the most landmarks, and the most over all arms."""
    reading_terms: tuple[int, int, int] = (4, 50, 4_000_000)
    """The fewest terms, the candidates per step, and a budget: proxies as covariates always have more bends to find."""
    fewest_for_bridge: int = 4
    most_bridge_features: int = 64
    rows_per_bridge_feature: int = 20
    robustness_draws: int = 4


@dataclass(frozen=True, kw_only=True)
class CensoringTuning:
    hazard_axes: tuple[int, int] = (24, 6)
    """Of the covariates and of the proxies, in the Cox models."""
    hazard_penalty: float = 5.0
    hazard_steps: int = 8
    hazard_times: int = 300
    """A long log's event times are rounded to so many."""
    least_uncensored: float = 0.01


@dataclass(frozen=True, kw_only=True)
class DoseTuning:
    """Lengths are in standard deviations of the dose, and variances in units of the outcome's noise."""

    most_between_knots: float = 0.025
    """As a share of the rows."""
    widest_between_knots: float = 0.4
    outer_knots: int = 8
    """On each side, up to a range beyond the logged doses. A gap among those gets at most as many."""
    dose_gamma_share: float = 0.6
    """In place of `gamma_share`. The value at one dose averages over fewer rows than an arm's does."""
    effect_doses: int = 11
    """A row's features before its treatment are averaged over so many."""
    # The prior of its curve.
    curve_orders: tuple[int, ...] = (0, 1)
    curve_lengthscales: tuple[float, ...] = (1.0, 2.0, 4.0)
    curve_variances: tuple[float, ...] = tuple(2.0**power for power in range(-8, 20))
    trend_variance: float = 100.0
    """Of the slope and the piles, in units of the outcome's own variance."""
    break_lengthscale: float = 2.0
    break_odds: float = 1.0
    """That the curve has a kink or a jump, against none."""
    break_inflation: float = 8.0
    """Of a break's prior variance. Where it is doubtful, its mean over all places is far below that at the true one."""
    # The pilot regressions that choose its features.
    interaction_lengthscales: tuple[float, ...] = (2.0, 1.0, 4.0)
    least_dose_variances: tuple[float, ...] = (0.01, 0.03, 0.003, 0.001)
    """Of the confounders' kernel, their means times the trend, the kernels' product, and the pilot's curve."""
    most_dose_products: int = 100
    pilot_curve_rank: int = 16
    cluster_curve_rank: int = 6
    most_cluster_correlation: float = 0.95
    cluster_gammas: tuple[float, ...] = (0.5, 1.0, 2.0)
    """The final regression's likelihood takes the rows as independent, so it may hardly rescale the pilot's prior."""
    dose_free_penalty: float = 0.01
    dose_steps: int = 8
    interaction_deviance: float = 8.0
    """An interaction that gains so much is clear."""
    most_dose_deviance: float = 12.0
    """A setting that falls so far behind the best is dropped."""


@dataclass(frozen=True, kw_only=True)
class NetworkTuning:
    """The training of a `NeuralClass`, its features, and the default's test of whether it needs one."""

    shared_networks: bool = True
    """Whether a `DeepKernelClass` takes the path of every neural class."""
    epochs: int = 10
    adam_betas: tuple[float, float] = (0.8, 0.99)
    pool_draws: int = 32
    """The equally weighted draws of a row, of which a step of training takes a few, and a held-out loss some more."""
    step_draws: int = 4
    held_out_draws: int = 8
    alignment_rows: int = 2000
    alignment_steps: int = 4
    least_feature: float = 1e-6
    """A feature with less than this share of the largest one's variance is dropped."""
    least_term: float = 0.05
    """As a linear term, one with less than this share keeps its small scale, so that it is balanced less strictly."""
    most_optimism: float = 1.3
    """The folds are not pooled if cross-fitted features leave residuals that are over so many times as large."""
    pooled_gap: float = 0.7
    """The share of the gap between the pooled and the cross-fitted estimate that is taken for the first one's bias."""
    # The search for a wave: its rows and starts, and their frequency and first step in inverse standard deviations.
    wave_rows: int = 1500
    wave_starts: int = 1024
    wave_frequency: float = 1.5
    wave_step: float = 0.6
    wave_steps: int = 12
    # The default's test. The thresholds serve the test of a wave too.
    checks_networks: bool = True
    fewest_dimensions: int = 4
    fewest_probed: int = 300
    most_probed: int = 3000
    most_judged: int = 900
    """No further fold is tried once so many rows have been held out."""
    probe_directions: int = 12
    """More directions than the deep kernel has, since some of many find the confounding in fewer steps."""
    probe_hidden: int = 32
    probe_rows: int = 256
    probe_steps: int = 50
    probe_draws: int = 4
    probe_rate: float = 0.05
    least_missed: float = 0.015
    """The share of the kernels' residual variance that the network must explain."""
    missed_thresholds: tuple[float, float] = (0.75, 2.5)
    """In standard errors. Between the two, another fold is tried."""
    confounding_level: float = 0.1


@dataclass(frozen=True, kw_only=True)
class DeepTuning:
    """For files without `shared_networks`: their deep kernel's landmarks, and the minibatches of its training."""

    deep_tolerance: float = 1e-6
    deep_landmark_rows: int = 2000
    deep_draws: int = 12
    deep_rank: int = 32
    deep_steps_per_landmarks: int = 10
    deep_parts: int = 2
    deep_least_linear: float = 0.01
    """Its linear part keeps at least this variance, so the confounders' means stay in the class."""
    deep_gamma_share: float = 0.1


@dataclass(frozen=True, kw_only=True)
class Tuning:
    version: int = 5
    canonical: bool = True
    """Whether landmarks and terms are sought among the rows in an order of their own."""
    symmetric: bool = True
    """Whether that order, and the terms that are tried, ignore the columns' order and signs."""
    kernel: KernelTuning = field(default_factory=KernelTuning)
    work: WorkTuning = field(default_factory=WorkTuning)
    imputation: ImputationTuning = field(default_factory=ImputationTuning)
    terms: TermTuning = field(default_factory=TermTuning)
    misfit: MisfitTuning = field(default_factory=MisfitTuning)
    questions: QuestionTuning = field(default_factory=QuestionTuning)
    checks: CheckTuning = field(default_factory=CheckTuning)
    censoring: CensoringTuning = field(default_factory=CensoringTuning)
    dose: DoseTuning = field(default_factory=DoseTuning)
    networks: NetworkTuning = field(default_factory=NetworkTuning)
    deep: DeepTuning = field(default_factory=DeepTuning)

    def changed(self, **values: object) -> "Tuning":
        """With other values for some constants, whichever components they belong to."""
        own = ("version", "canonical", "symmetric")
        changes: dict[str, Any] = {name: values.pop(name) for name in own if name in values}
        for component, record in vars(self).items():
            if names := values.keys() & getattr(record, "__dict__", ()):
                changes[component] = replace(record, **{name: values.pop(name) for name in names})
        if values:
            raise KeyError(f"The tuning has no constant {min(values)!r}.")
        return replace(self, **changes)

    def without_repairs(self) -> "Tuning":
        """The same tuning, with nothing added to the model because the data call for it."""
        return self.changed(most_terms=0, odds_level=0.0, imputes=False, checks_networks=False)


CURRENT = Tuning()
