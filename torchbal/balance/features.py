"""Low-rank features of the rows' posterior mean embeddings."""

import math
from functools import partial

import torch
from torch import Tensor, nn

from torchbal._internal.memory import check_memory
from torchbal.balance.embeddings import landmark_means, row_tiles
from torchbal.balance.evaluation import BoundKernel, check_kernel, check_kernel_values
from torchbal.balance.inputs import broadcast_batches, check_approximation, check_draws, flatten_batch
from torchbal.balance.landmarks import select_landmarks, whitening
from torchbal.balance.transforms import call_plain, holds, transformed
from torchbal.errors import DataError, SolverError


class FeatureMap:
    """Nyström features F (..., n, r) with FF' ≈ Q, where Q_ij = E k(Z_i, Z_j') over the draws of rows i and j.

    The kernel and the landmarks determine the map, so it can be rebuilt from them and applied to any rows.

    Args:
        kernel: as in `KernelBalanceLayer`.
        landmarks: (..., r, p).

    Example:
        >>> from torchbal.balance import RBF
        >>> z = torch.randn(60, 8, 1)
        >>> feature_map = FeatureMap.fit(RBF(), z, tolerance=1e-6, max_rank=256)
        >>> feature_map(z).shape == (60, feature_map.rank)
        True
    """

    def __init__(self, kernel: nn.Module, landmarks: Tensor) -> None:
        if landmarks.ndim < 2 or not landmarks.numel() or not holds(landmarks.isfinite()):
            raise DataError(
                f"landmarks must be finite and of shape (..., r, p); the shape is {tuple(landmarks.shape)}."
            )
        self.kernel = kernel
        self.landmarks = landmarks

    @classmethod
    def fit(cls, kernel: nn.Module, z: Tensor, *, tolerance: float, max_rank: int) -> "FeatureMap":
        """Choose landmarks among the draws by pivoted Cholesky, without randomness.

        Args:
            kernel: as in `KernelBalanceLayer`.
            z: draws, (..., n, B, p).
            tolerance: it stops when the landmarks leave at most this share of k(z, z) unexplained.
            max_rank: or at so many landmarks, without a warning.
        """
        if transformed():
            fit = partial(FeatureMap.fit, kernel, tolerance=tolerance, max_rank=max_rank)
            return cls(kernel, call_plain(lambda draws: fit(draws).landmarks, kernel, [(z, 3)], 2).detach())
        check_approximation(tolerance, max_rank)
        z, _ = check_draws(z, None)
        draws = flatten_batch(z, z.shape[:-3], 3)
        bound = BoundKernel.of(kernel, z.device)
        check_kernel(bound, draws)
        landmarks = select_landmarks(bound, draws, tolerance, max_rank).landmarks
        return cls(kernel, landmarks.view(*z.shape[:-3], *landmarks.shape[1:]))

    @property
    def rank(self) -> int:
        return self.landmarks.shape[-2]

    def __call__(self, z: Tensor, log_weights: Tensor | None = None) -> Tensor:
        """Return the float64 features (..., n, r) of draws z (..., n, B, p) with log weights (..., n, B).

        Differentiable in z, the log weights and the kernel's parameters, in O(n·r) memory beyond their gradients.
        """
        if transformed():
            inputs = [(self.landmarks, 2), (z, 3), (log_weights, 2)]
            return call_plain(lambda points, *draws: FeatureMap(self.kernel, points)(*draws), self.kernel, inputs, 2)
        z, log_weights = check_draws(z, log_weights)
        if z.shape[-1] != self.landmarks.shape[-1]:
            raise DataError(
                f"z has {z.shape[-1]} latent dimensions, but the map was fitted on {self.landmarks.shape[-1]}. "
                "Use draws from the same latent model, or fit a new map."
            )
        batch = broadcast_batches(z=z.shape[:-3], landmarks=self.landmarks.shape[:-2])
        kernel = BoundKernel.of(self.kernel, z.device)
        landmarks = flatten_batch(self.landmarks.to(z.device, torch.float64), batch, 2)
        if log_weights is not None:
            log_weights = flatten_batch(log_weights, batch, 2)
        features = nystrom_features(kernel, flatten_batch(z, batch, 3), log_weights, landmarks)
        return features.view(*batch, *features.shape[1:])


def check_feature_memory(shape: tuple[int, ...], device: torch.device) -> None:
    """Refuse features of this shape unless they fit twice."""
    if not torch.compiler.is_compiling():
        remedy = "Lower max_rank or pass fewer rows."
        check_memory(16 * math.prod(shape), f"A feature matrix {shape}", remedy, device, SolverError)


def nystrom_features(kernel: BoundKernel, z: Tensor, log_weights: Tensor | None, landmarks: Tensor) -> Tensor:
    """The features (k, n, r) of checked draws (k, n, B, p), for landmarks (k, r, p)."""
    shape = *z.shape[:2], landmarks.shape[1]
    check_feature_memory(shape, z.device)
    means, basis = landmark_means(kernel, z, log_weights, landmarks), whitening(kernel, landmarks)
    check_kernel_values(means)
    if means.requires_grad or basis.requires_grad:
        return means @ basis
    for members, rows in row_tiles(means, shape[2]):  # in place, which halves the memory
        means[members, rows] = means[members, rows] @ basis[members]
    return means
