"""The function class of kernels and values of γ, averaged by their marginal likelihood."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from statistics import median_high

import torch
from torch import Tensor, nn

from torchbal._internal.checks import check_counts, check_positive
from torchbal._internal.cores import mapped
from torchbal._internal.memory import check_memory
from torchbal._internal.symmetry import canonical_order
from torchbal.balance import RBF, FeatureMap, FunctionClass
from torchbal.balance.means import LENGTHSCALES, standard_kernels
from torchbal.balance.sums import Moments, PolicyMoments
from torchbal.balance.value import pilot
from torchbal.balance.value.records import SettingsGrid
from torchbal.balance.value.steps import RidgeFit, arm_moments, balancing_weights, held_out_residuals
from torchbal.data.measures.doses import knot_shares
from torchbal.errors import DataError
from torchbal.estimators.weighting.dose_axis import DoseAxis
from torchbal.estimators.weighting.doses.features import dose_features
from torchbal.estimators.weighting.draw_features import DrawFeatures
from torchbal.estimators.weighting.embedded import Embedded
from torchbal.estimators.weighting.learned_features import LearnedFeatures
from torchbal.estimators.weighting.points import Points
from torchbal.estimators.weighting.terms import ChosenTerms, LogOdds, Term, term_values
from torchbal.estimators.weighting.treatment_basis import ARMS, Products, TreatmentBasis
from torchbal.estimators.weighting.tuning import CURRENT, Tuning, WorkTuning
from torchbal.latent.rows import Sampling

_INDEPENDENT = Sampling()
_NO_TERMS = ChosenTerms()


@dataclass(frozen=True, kw_only=True)
class KernelClass(FunctionClass):
    """Per arm: a constant, plus a linear function, plus a function in the space of a kernel.

    The kernels are RBFs, a polynomial of degree 3 and, in several dimensions, two RBFs that are finer where the
    outcome's slope is steeper. Each is paired with 4 variances of a linear component, one of them zero, and 25 values
    of γ. The other defaults have these reasons:

    - The settings are weighed by the square root of their marginal likelihood, which assumes normal noise and is too
      sure of one setting where the outcome has heavy tails.
    - The weights use a third of each γ. The γ that predicts single rows best is too large for a mean, in which noise
      averages out and bias does not.
    - A setting that would leave the means out of balance gives its share to a larger linear variance, so that their
      ridge penalty is at most 5 + dimensions/3 rows. The likelihood drops a slope that a noisy outcome cannot show, and
      that slope times the gap between the arms is a bias.
    - The kernel's prior variance is at most 100 times the outcome's variance times its kurtosis. A smooth kernel fits a
      noise-free jump by swinging wildly where an arm has few rows, but a steep tail does need a large variance.
    - A row's penalty is proportional to the fitted standard deviation of its outcome. The variance would be efficient
      if it were known, but it turns a steep tail into bias.

    A forward search adds bends and interactions, unless there is a `kernel`, `linear` is off, or there are under about
    two rows per column. Its candidates are each column's square, hinges, sigmoids and steps, and products of up to
    three factors, in which a trait is linear. Score tests in each arm's regression of the outcome, and in a logistic
    regression of the treatment, take the larger of the model's variance and the sandwich. The threshold is Bonferroni's
    at 3%, and looser in columns that are already found, for up to 40 terms. Each column or pair that is found also gets
    a linear spline, since what the search leaves of a shape is common to treatment and outcome.

    Under the same conditions, log odds of treatment that are not linear in the traits are balanced almost exactly.

    A linear `ProximalBridge` is valid only for outcomes that are linear in its draws. Under it a class without a
    `kernel` balances their means and nothing more.

    On a long log, or with many arms and features, a pilot regression drops the kernels that no arm gives a share. With
    very many it keeps only the best three, since each needs a matrix per arm.

    Args:
        lengthscales: Of the RBF kernels that are averaged, in units of √dimensions of the standardized inputs.
        kernel: A kernel of your own, used in place of all others.
        gamma: A fixed γ. None averages over 1e-5 to 1e3.
        linear: Whether the settings include a linear component.
        polynomial: Whether they include a polynomial kernel, for outcomes that keep growing where an arm has few rows.
        relevance: Whether they include RBF kernels that are finer along the dimensions that move the outcome.
        unequal_noise: Whether rows with noisier outcomes pay more for their weight.
        max_rank: The most landmarks per kernel.
    """

    lengthscales: Sequence[float] = LENGTHSCALES
    kernel: nn.Module | None = None
    gamma: float | None = None
    linear: bool = True
    polynomial: bool = True
    relevance: bool = True
    unequal_noise: bool = True
    max_rank: int = pilot.MAX_RANK

    def __post_init__(self) -> None:
        scales = self.lengthscales
        object.__setattr__(self, "lengthscales", tuple(scales) if isinstance(scales, Sequence) else (scales,))
        check_counts(1, **{"the number of lengthscales": len(self.lengthscales)})
        check_positive(gamma=1 if self.gamma is None else self.gamma)
        for scale in self.lengthscales:
            check_positive(lengthscales=scale)
        check_counts(1, 4096, max_rank=self.max_rank)
        for name in ("linear", "polynomial", "relevance", "unequal_noise"):
            if not isinstance(getattr(self, name), bool):
                raise DataError(f"{name} must be true or false, not {getattr(self, name)!r}.")

    supports = frozenset({*FunctionClass.supports, "dose", "shards"})

    @property
    def _from_sums(self) -> bool:
        # A subclass with a `fit` of its own may do anything with the rows.
        return type(self).fit is KernelClass.fit

    @torch.no_grad()
    def fit(
        self, z: Tensor, treatment: Tensor, outcome: Tensor, log_weights: Tensor, *, seed: int
    ) -> Callable[[Tensor], Tensor]:
        points, arms = Points.of(z, log_weights), int(treatment.max()) + 1
        check_size(self, points, arms)
        basis, rows = Basis.fit(self, points, treatment, outcome.double(), arms, CURRENT)
        return weight_rule(basis, rows, arms)


def weight_rule(basis: "Basis", rows: Embedded, arms: int) -> Callable[[Tensor], Tensor]:
    """From a policy (n, m) to the weights of these rows."""
    ridge = basis.regress(rows, arms)

    def weights(policy: Tensor) -> Tensor:
        target = PolicyMoments.of(rows.features, policy.double())
        if target.mass[arms:].any() or target.mass[:arms][ridge.moments.counts == 0].any():
            raise DataError("The policy uses a treatment that no row received.")
        solution = balancing_weights(ridge, PolicyMoments(target.mass[:arms], target.features[:arms]))
        return solution(rows.features, rows.treatment, rows.precision)

    return weights


def check_size(settings: KernelClass, points: Points, arms: int) -> None:
    size = points.dimensions
    width = size + (len(settings.lengthscales) + 3) * min(settings.max_rank, 40 * size)
    check_memory(
        8 * width * (4 * arms * width + len(points.z)),
        f"Balancing {size:,} traits and covariates in {arms:,} treatments",
        "Use fewer covariates or treatments, or a lower max_rank.",
    )


def _kernels(settings: KernelClass, means: Embedded, arms: int, tuning: Tuning) -> list[nn.Module]:
    if not (size := means.features.shape[1]):
        return [RBF()]
    if settings.kernel is not None:
        return [settings.kernel]
    kernels = standard_kernels(size, settings.lengthscales, tuning.kernel.degree if settings.polynomial else None)
    if settings.relevance and size > 1:
        shares = pilot.relevance(means, arms, tuning.kernel)
        kernels += [RBF(scale / shares.sqrt()) for scale in sorted(settings.lengthscales)[:2]]
    return kernels


def with_evidence(
    means: Tensor, treatment: Tensor, outcome: Tensor, sampling: Sampling, arms: int, tuning: Tuning
) -> tuple[Embedded, float]:
    """The rows with their evidence, and the sampling weight that is worth one independent row."""
    unit = 1.0 if sampling.weights is None else float(sampling.weights[~outcome.isnan()].mean())
    unit *= float(pilot.design_effect(Embedded.of(means, treatment, outcome, sampling, unit), arms, tuning.kernel))
    unit /= 1.0 if sampling.units is None or sampling.clusters is not None else float(sampling.units.mean())
    return Embedded.of(means, treatment, outcome, sampling, unit), unit


def _rough_grid(grid: SettingsGrid, arms: int, tuning: Tuning) -> SettingsGrid:
    """For the pilot regression: the same, or with one linear variance if all would cost too much."""
    settings = arms * len(grid.blocks) * len(grid.linear_variances)
    if tuning.work.pilot_work is None or settings * (grid.shared + max(grid.blocks)) ** 3 <= tuning.work.pilot_work:
        return grid
    return grid._replace(linear_variances=[median_high(grid.linear_variances)])


def _kernels_kept(shares: Tensor, grid: SettingsGrid, work: WorkTuning) -> list[bool]:
    """Those that have a share in some arm, or as many of the best as memory allows."""
    best = shares.sum((2, 3)).amax(0)
    kept = best > work.least_kernel_share
    if work.most_sums is not None:
        each = len(shares) * len(grid.linear_variances) * (grid.shared + max(grid.blocks)) ** 2
        kept[best.argsort(descending=True, stable=True)[max(work.fewest_kernels, work.most_sums // each) :]] = False
    return kept.tolist()


@dataclass(frozen=True, eq=False)
class Basis:
    """The feature maps and the noise model, as fitted to a sample. They apply to any rows."""

    maps: Sequence[FeatureMap]
    grid: SettingsGrid
    tuning: Tuning
    noise: Tensor | None = None
    unit_weight: float = 1.0
    """The sampling weight that is worth one independent row."""
    terms: Sequence[Term] = ()
    """Those in the traits alone come first. They are averaged over the draws, and the rest are taken at the means."""
    repairs: Sequence[str] = ()
    log_odds: LogOdds | None = None
    """They come before the terms, and are averaged over the draws too."""
    products: Products | None = None
    """For a dose. The grid's blocks are then theirs."""
    learned: LearnedFeatures | None = None
    """A neural class's features. The kernels then act on those, and their means follow the terms."""
    optimism: float = 1.0
    """As in `Embedded`."""
    other_fit: Tensor | None = None
    """(n, levels), for the sample: its sum under a policy is about the bias that the learned features leave."""

    @classmethod
    def fit(
        cls,
        settings: KernelClass,
        points: Points,
        treatment: Tensor,
        outcome: Tensor,
        arms: int,
        tuning: Tuning,
        prune: bool = False,
        sampling: Sampling = _INDEPENDENT,
        terms: ChosenTerms = _NO_TERMS,
        axis: DoseAxis | None = None,
        learned: LearnedFeatures | None = None,
    ) -> tuple["Basis", Embedded]:
        """Also returns the sample's embedding. `prune` drops the kernels that the sample rules out in every arm.

        A regression that exceeds the tuning's `pilot_work` drops them too.
        """
        means, unit = with_evidence(points.mean(), treatment, outcome, sampling, arms, tuning)
        inputs = points if learned is None else learned(points)
        kernels = _kernels(settings, means if learned is None else replace(means, features=inputs.mean()), arms, tuning)
        present = inputs if sampling.weights is None else inputs.take(sampling.weights > 0)
        if tuning.canonical:
            present = present.take(canonical_order(present.mean(), symmetric=tuning.symmetric))
        candidates = present.take(slice(None, None, -(-len(present.z) // tuning.work.landmark_rows))).resampled(2)
        maps = [
            FeatureMap.fit(kernel, candidates, tolerance=tuning.kernel.landmark_tolerance, max_rank=settings.max_rank)
            for kernel in kernels
        ]
        grid = pilot.settings_grid(means, [feature_map.rank for feature_map in maps], settings.gamma, tuning.kernel)
        grid = grid._replace(
            linear_variances=grid.linear_variances if settings.linear else [0.0],
            terms=terms.size + (0 if learned is None else learned.size),
            term_variance=tuning.terms.term_variance,
            kurtosis=float(grid.kurtosis),
        )
        basis = cls(maps, grid, tuning, None, unit, *terms, learned=learned)
        rows = basis.embed(points, treatment, outcome, sampling)
        if axis is not None and points.dose is not None:
            basis, rows = basis._for_dose(rows, points.dose, axis)
        grid, arms = basis.grid, rows.basis.regressions(arms)
        rough = _rough_grid(grid, arms, tuning)
        first = replace(basis, grid=rough).regress(rows, arms) if settings.unequal_noise else None
        if first is not None and not (tuning.kernel.even_under_piles and pilot.has_point_mass(rows)):
            columns, residuals = basis._noise_inputs(rows), held_out_residuals(first, rows)
            basis = replace(basis, noise=pilot.noise_slopes(rows, columns, residuals, arms, tuning.kernel))
            rows = basis._with_noise(rows)
        if axis is None and (prune or rough is not grid):
            if first is None or not tuning.work.one_pilot:
                first = replace(basis, grid=rough).regress(rows, arms)
            kept, first = _kernels_kept(first.shares, grid, tuning.work), None
            rows, grid = basis._with_kernels(rows, kept), grid._replace(blocks=list(compress(grid.blocks, kept)))
            basis = replace(basis, maps=list(compress(maps, kept)), grid=grid)
        return basis, rows

    def _with_kernels(self, rows: Embedded, kept: list[bool]) -> Embedded:
        shared, *blocks = rows.features.split(self._widths, -1)
        return replace(rows, features=torch.cat([shared, *compress(blocks, kept)], -1))

    def _for_dose(self, rows: Embedded, dose: Tensor, axis: DoseAxis) -> tuple["Basis", Embedded]:
        products, widths, kept = dose_features(rows, knot_shares(dose, axis.knots), axis, self.grid, self.tuning)
        rows = self._with_kernels(rows, kept).in_basis(products, dose)
        grid = self.grid._replace(blocks=widths)
        if len(grid.gammas) > 1:
            gammas = grid.gammas if rows.clusters is None else self.tuning.dose.cluster_gammas
            grid = grid._replace(gammas=gammas, gamma_share=self.tuning.dose.dose_gamma_share)
        return replace(self, maps=list(compress(self.maps, kept)), grid=grid, products=products), rows

    @property
    def _widths(self) -> list[int]:
        return [self.grid.shared, *(each.rank for each in self.maps)]

    @property
    def treatments(self) -> TreatmentBasis:
        return self.products or ARMS

    def moments(self, rows: Embedded, arms: int) -> Moments:
        return arm_moments(rows, self.treatments.regressions(arms), self.grid)

    def regress(self, rows: Embedded, arms: int) -> RidgeFit:
        return RidgeFit(self.moments(rows, arms), self.grid, self.tuning.kernel)

    def features(self, points: Points) -> Tensor:
        """(n, R): the posterior means, the terms, the means of any learned features, then each kernel's features."""
        means = points.mean()
        result, curves = means.new_empty(len(means), sum(self._widths)), self._curves(points)
        shared, *blocks = result.split(self._widths, -1)
        averaged = (points.log_weights.softmax(-1)[..., None] * curves).sum(1) if curves.numel() else means[:, :0]
        parts, inputs = [means, averaged, term_values(self._at_means(points), means)], points
        if self.learned is not None:
            parts.append((inputs := self.learned(points)).mean() / self.learned.spreads)
        shared.copy_(torch.cat(parts, -1))
        found = mapped(lambda each: DrawFeatures.of(each, inputs).means(), self.maps, means.device)
        for block, values in zip(blocks, found, strict=True):
            block.copy_(values)
        return result

    def _curves(self, points: Points) -> Tensor:
        """(n, B, k): the log odds and the terms in the traits alone, at each draw."""
        terms = self.terms[: len(self.terms) - len(self._at_means(points))]
        values = term_values(terms, points.z.flatten(0, 1)).view(*points.z.shape[:2], len(terms))
        return values if self.log_odds is None else torch.cat([self.log_odds(points.z), values], -1)

    def _at_means(self, points: Points) -> list[Term]:
        return [term for term in self.terms if any(column >= points.z.shape[-1] for column, *_ in term)]

    def draw_slopes(self, points: Points, factors: Tensor, slopes: Tensor) -> Tensor:
        """The gradient (n, B) in the draws' log weights of Σ factors (n, k) · slopes (k, R) · features."""
        count, at_means = (curves := self._curves(points)).shape[-1], self._at_means(points)
        shared, *blocks = slopes.split(self._widths, -1)
        widths = [self.grid.linear, count, len(at_means), self.grid.terms - count - len(at_means)]
        straight, curved, rest, of_learned = (factors @ shared).split(widths, -1)
        with torch.enable_grad():
            means = points.mean().requires_grad_()
            features = torch.cat([means, term_values(at_means, means)], -1)
            (linear,) = torch.autograd.grad((features * torch.cat([straight, rest], -1)).sum(), means)
        values = (points.z @ linear[:, : points.z.shape[-1], None] + curves @ curved[..., None])[..., 0]
        inputs = points
        if self.learned is not None:
            values += ((inputs := self.learned(points)).z @ (of_learned / self.learned.spreads)[..., None])[..., 0]
        used = [pair for pair in zip(self.maps, blocks, strict=True) if pair[1].any()]
        for part in mapped(lambda pair: DrawFeatures.of(pair[0], inputs).values(factors, pair[1]), used, values.device):
            values += part
        mass = points.log_weights.softmax(-1)
        return mass * (values - torch.linalg.vecdot(mass, values)[:, None])

    def embed(self, points: Points, treatment: Tensor, outcome: Tensor, sampling: Sampling = _INDEPENDENT) -> Embedded:
        rows = Embedded.of(self.features(points), treatment, outcome, sampling, self.unit_weight)
        return self._with_noise(replace(rows, optimism=self.optimism).in_basis(self.treatments, points.dose))

    def _noise_inputs(self, rows: Embedded) -> Tensor:
        return rows.basis.noise_inputs(rows.features[:, : self.grid.linear], rows.shares)

    def _with_noise(self, rows: Embedded) -> Embedded:
        if self.noise is None:
            return rows
        quietness = pilot.quietness(self.noise, self._noise_inputs(rows), rows.treatment, self.tuning.kernel)
        return replace(rows, precision=rows.evidence * quietness)
