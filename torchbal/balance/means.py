"""The mean features of several kernels for a batch of logs, each of which gets landmarks of its own."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchbal._internal.linalg import between_identities, main_directions
from torchbal._internal.regression import standardize
from torchbal.balance.embeddings import DrawSums
from torchbal.balance.evaluation import BoundKernel, check_kernel, check_kernel_values
from torchbal.balance.features import check_feature_memory
from torchbal.balance.kernels import RBF, Polynomial, Scaled
from torchbal.balance.landmarks import FEW_POINTS, landmark_pool, padded, pivots, whitening
from torchbal.balance.line import LineFeatures, line_features, line_tables

LENGTHSCALES, DEGREE = (0.5, 1.0, 2.0, 4.0), 3
_POOL_PER_LANDMARK = 4
# A direction is dropped if its sum of squares over all rows is below this, a tenth of the least γ that is tried.
_LEAST_SQUARES = 1e-6


def standard_kernels(size: int, lengthscales: Sequence[float], degree: int | None) -> list[nn.Module]:
    """RBFs and a polynomial, with values near 1 in `size` standardized dimensions, so one range of γ suits them all."""
    kernels: list[nn.Module] = [RBF(scale * size**0.5) for scale in lengthscales]
    return kernels if degree is None else [*kernels, Scaled(Polynomial(degree, float(size)), (2.0 * size) ** -degree)]


class _Exponential(nn.Module):
    """2^(x′y). On lifted points it is an RBF times a draw's probability, in two passes over the values."""

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return (x @ y.mT).exp2_()


_EXPONENTIAL = _Exponential()
with torch.inference_mode(False):
    # These serve p dimensions too, once the draws are divided by √p.
    _STANDARD = [BoundKernel(kernel, {}) for kernel in standard_kernels(1, LENGTHSCALES, DEGREE)]
_LINE_TABLES = line_tables(LENGTHSCALES)


def kernel_count(dimensions: int) -> int:
    """How many blocks `MeanFeatures.add_standard` makes."""
    return len(_STANDARD) + 2 * (dimensions > 1)


def typical_values(shape: Sequence[int], max_rank: int) -> int:
    """About how many values the largest tensors of a log hold: its draws, its features and their products."""
    rows, draws, dimensions = shape
    rank = min(max_rank, 16 * dimensions**2) if draws > dimensions else min(max_rank, 16)
    return rows * (draws * dimensions + rank) + 5 * rank**2


class _AtLandmarks(NamedTuple):
    """Features that are a kernel's means at a landmarks, times a basis (k, a, r)."""

    sums: DrawSums
    basis: Tensor

    def means(self) -> Tensor:
        check_feature_memory((*self.sums.z.shape[:2], self.basis.shape[-1]), self.basis.device)
        return (self.basis.mT @ self.sums.means().mT).mT

    def terms(self, factors: Tensor, slopes: Tensor) -> Tensor:
        return self.sums.terms(self.basis @ slopes.mT @ factors.mT)


class _AtSharedPoints(NamedTuple):
    """Features (k, r, B) of points that all rows share, with each row's probabilities (k, n, B)."""

    values: Tensor
    mass: Tensor

    def means(self) -> Tensor:
        return (self.values @ self.mass.mT).mT

    def terms(self, factors: Tensor, slopes: Tensor) -> Tensor:
        return self.mass * ((slopes @ self.values).mT @ factors.mT).mT


class _Explicit(NamedTuple):
    """A few features, each as its values (k, n, B) at the draws times their probabilities."""

    weighted: list[Tensor]

    def means(self) -> Tensor:
        return torch.stack([each.sum(-1) for each in self.weighted], -1)

    def terms(self, factors: Tensor, slopes: Tensor) -> Tensor:
        total = torch.zeros_like(self.weighted[0])
        for each, slope in zip(self.weighted, (slopes.mT @ factors.mT).unbind(1), strict=True):
            total.addcmul_(each, slope[..., None])
        return total


_Part = _AtLandmarks | _AtSharedPoints | _Explicit | LineFeatures


class MeanFeatures:
    """Φ_i = E φ(Z_i) over a row's draws: the posterior means, and a block for each kernel k(z, z′) ≈ φ(z)′φ(z′).

    The draws z (k, n, B, p) have log weights (k, n, B), and are standardized under the rows' `weights` (k, n). A
    kernel's landmarks miss at most `tolerance` of its value on a pool of the draws, or are `max_rank` many.

    Attributes:
        blocks: The features (k, n, ·) so far, to be joined along their last dimension.
        ranks: The number of each kernel's features.
        mixing: In one dimension the blocks hold only q features, and this matrix (k, q, R) turns them into all.
    """

    def __init__(self, z: Tensor, log_weights: Tensor, weights: Tensor, tolerance: float, max_rank: int) -> None:
        # Draws and dimensions may be few, so the rows are made adjacent in memory, and each pass runs along them.
        self.log_mass = log_weights.mT.double().log_softmax(1).mT
        self.mass, z = self.log_mass.exp(), z.permute(0, 3, 2, 1).double().contiguous()
        draws = standardize(z.flatten(2).mT, (self.mass.mT * weights[:, None]).flatten(1))[0]
        self.draws, self.tolerance, self.max_rank = draws.unflatten(1, z.shape[2:]).transpose(1, 2), tolerance, max_rank
        self._parts: list[_Part] = [_Explicit([self.mass * dimension for dimension in self.draws.unbind(-1)])]
        self.blocks = [self._parts[0].means()]
        self.ranks: list[int] = []
        self.mixing: Tensor | None = None

    def add_given(self, features: Tensor) -> None:
        """Blocks (k, kernels, n, r) that were made elsewhere."""
        self.blocks += features.unbind(1)
        self.ranks += [features.shape[-1]] * features.shape[1]

    def add_kernel(self, module: nn.Module) -> None:
        """The block of any kernel."""
        kernel, draws = BoundKernel.of(module, self.draws.device), self._distinct_draws()
        check_kernel(kernel, self.draws)
        pool = self._pool(draws)
        landmarks = pool.take_along_dim(pivots(kernel, pool, self.tolerance, self.max_rank)[..., None], 1)
        self._add(self._part(kernel, draws, landmarks, whitening(kernel, landmarks)))

    def add_standard(self, relevance: Tensor | None, precision: torch.dtype) -> None:
        """The blocks of the standard kernels, in one dimension if no `relevance` (k, p) is given.

        In several, their values at the draws have this `precision`, and two more RBFs are finer in the relevant ones.
        """
        if relevance is None:
            self._add_on_a_line()
            return
        draws, dimensions = self._distinct_draws(), self.draws.shape[-1]
        pool = self._pool(scaled := draws * dimensions**-0.5)
        self._add_rbfs(len(LENGTHSCALES), scaled, pool, precision)
        landmarks, basis = self._landmarks(-1, pool, min(self.max_rank, math.comb(dimensions + DEGREE, DEGREE)))
        self._add(self._part(BoundKernel(_STANDARD[-1].module, {}, dtype=precision), scaled, landmarks, basis))
        stretched = draws * relevance.sqrt()[:, None, None]
        self._add_rbfs(2, stretched, self._pool(stretched), precision)

    def on_blocks(self, slopes: Tensor) -> Tensor:
        """Slopes (k, c, R) on all features, as slopes on the `blocks`."""
        return slopes if self.mixing is None else slopes @ self.mixing.mT

    def from_blocks(self, values: Tensor) -> Tensor:
        """All features (k, ·, R), from values or sums of the `blocks`."""
        return values if self.mixing is None else values @ self.mixing

    def draw_slopes(self, factors: Tensor, slopes: Tensor) -> Tensor:
        """The gradient (k, n, B) in the draws' log weights of Σ factors (k, n, c) · slopes (k, c, ·) · `blocks`."""
        total = torch.zeros_like(self.mass)
        for part, own in zip(self._parts, slopes.split([each.shape[-1] for each in self.blocks], -1), strict=True):
            total += part.terms(factors, own)
        return total.addcmul_(self.mass, total.sum(-1, keepdim=True), value=-1)

    def _add(self, part: _Part) -> None:
        check_kernel_values(means := part.means())
        self.blocks.append(means)
        self.ranks.append(means.shape[-1])
        self._parts.append(part)

    def _add_rbfs(self, count: int, draws: Tensor, pool: Tensor, precision: torch.dtype) -> None:
        lifted = self._lifted(draws, precision)
        for number in range(count):
            landmarks, basis = self._landmarks(number, pool, self.max_rank)
            if draws.shape[1] == 1:
                self._add(self._part(_STANDARD[number], draws, landmarks, basis))
            else:
                self._add(_AtLandmarks(_rbf_sums(lifted, landmarks, LENGTHSCALES[number]), basis))

    def _add_on_a_line(self) -> None:
        """In one dimension only the finest RBF is evaluated at the draws, and the polynomial's features are powers.

        Averaging over a row's draws flattens most directions of the features, and those are dropped.
        """
        finest, smoother = line_features(_STANDARD[0], LENGTHSCALES, _LINE_TABLES, self.draws, self.mass)
        check_kernel_values(features := finest.means().mT)
        centered = features - features.mean(-1, keepdim=True)
        sums = centered @ centered.mT
        kept = main_directions(sums, _LEAST_SQUARES)
        sums, base = kept.mT @ sums @ kept, kept.mT @ features
        strongest = partial(main_directions, least=_LEAST_SQUARES, most=self.max_rank)
        turns = [kept if kept.shape[-1] <= self.max_rank else kept @ strongest(sums)]
        turns += [turn @ strongest(turn.mT @ kept @ sums @ kept.mT @ turn) for turn in smoother]
        self.blocks.append(base.mT)
        self.ranks += [turn.shape[-1] for turn in turns]
        self._parts.append(finest._replace(basis=finest.basis @ kept))
        power, powers = self.mass, []
        for degree in range(1, min(DEGREE, self.max_rank) + 1):  # by the binomial theorem, without the constant
            power = power * self.draws[..., 0]
            powers.append(power * (math.comb(DEGREE, degree) / 2**DEGREE) ** 0.5)
        self._add(_Explicit(powers))
        self.mixing = between_identities(kept.mT @ torch.cat(turns, -1), 1, len(powers))

    def _part(self, kernel: BoundKernel, draws: Tensor, landmarks: Tensor, basis: Tensor) -> _Part:
        if draws.shape[1] == 1:
            return _AtSharedPoints(basis.mT @ kernel(landmarks, draws[:, 0]).double(), self.mass)
        return _AtLandmarks(DrawSums(kernel, draws, self.mass, landmarks), basis)

    def _lifted(self, draws: Tensor, precision: torch.dtype) -> Tensor:
        """(z, |z|², 1, log probability) for each draw, with the rows adjacent in memory."""
        z, logs = draws.permute(0, 3, 2, 1).expand(-1, -1, -1, self.mass.shape[1]), self.log_mass.mT[:, None]
        columns = [z, z.square().sum(1, keepdim=True), torch.ones_like(logs), logs.clamp(min=-1e4)]
        return torch.cat(columns, 1).to(precision).permute(0, 3, 2, 1)

    def _distinct_draws(self) -> Tensor:
        """The first row's draws (k, 1, B, p) if all rows share them and none needs a gradient, and else all draws."""
        draws = self.draws
        if draws.requires_grad or torch.compiler.is_compiling():
            return draws
        return draws[:, :1] if torch.equal(draws[:, 1:], draws[:, :-1]) else draws

    def _pool(self, draws: Tensor) -> Tensor:
        if draws.shape[1] == 1 and draws.shape[2] <= FEW_POINTS:
            return draws[:, 0]
        return landmark_pool(draws.expand_as(self.draws), self.mass, _POOL_PER_LANDMARK * self.max_rank)

    def _landmarks(self, number: int, pool: Tensor, max_rank: int) -> tuple[Tensor, Tensor]:
        """One standard kernel's landmarks from the pool, and their whitening."""
        if torch.compiler.is_compiling():
            places = _standard_pivots(pool.detach(), number, self.tolerance, min(max_rank, pool.shape[1]))
        else:
            places = pivots(_STANDARD[number], pool, self.tolerance, max_rank)
        landmarks = pool.take_along_dim(places[..., None], 1)
        return landmarks, whitening(_STANDARD[number], landmarks)


def _rbf_sums(lifted: Tensor, landmarks: Tensor, lengthscale: float) -> DrawSums:
    """−|z − l|²/(2ℓ²) + log probability is the product of a lifted draw with (l/ℓ², −1/(2ℓ²), −|l|²/(2ℓ²), 1)."""
    norms = landmarks.square().sum(-1, keepdim=True)
    ones = torch.ones_like(norms)
    right = torch.cat([torch.cat([landmarks, -ones / 2, -norms / 2], -1) / lengthscale**2, ones], -1) / math.log(2)
    return DrawSums(BoundKernel(_EXPONENTIAL, {}, dtype=lifted.dtype), lifted, None, right.to(lifted.dtype))


@torch.library.custom_op("torchbal::standard_pivots", mutates_args=())
def _standard_pivots(pool: Tensor, number: int, tolerance: float, rank: int) -> Tensor:
    """The search for landmarks as one operator, since a compiler would unroll its thousands of small steps."""
    return padded(pivots(_STANDARD[number], pool, tolerance, rank), rank)


_standard_pivots.register_fake(lambda pool, number, tolerance, rank: pool.new_empty(len(pool), rank, dtype=torch.long))
