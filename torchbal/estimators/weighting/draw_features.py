"""A kernel's features of points, with the work on a row's covariates done once and not once per draw."""

import math

import torch
from torch import Tensor

from torchbal.balance import RBF, FeatureMap
from torchbal.balance.embeddings import landmark_means, tile_size
from torchbal.balance.evaluation import BoundKernel, check_kernel_values
from torchbal.balance.landmarks import whitening
from torchbal.estimators.weighting.points import Points
from torchbal.latent.rows import slices


class DrawFeatures:
    """A feature map on some points. An RBF is the product of an RBF on the draws and one on the covariates."""

    def __init__(self, feature_map: FeatureMap, points: Points) -> None:
        kernel, device, traits = feature_map.kernel, points.z.device, points.z.shape[-1]
        self.points, self.kernel = points, BoundKernel.of(kernel, device)
        self.landmarks = feature_map.landmarks.to(points.z)[None]
        self.whitening = whitening(self.kernel, self.landmarks)[0]
        self.of_covariates: Tensor | float = 1.0
        self.to_landmarks: Tensor | None = None
        if type(kernel) is RBF and 0 < traits < points.dimensions:
            scales = kernel.lengthscale.detach().expand(points.dimensions)
            self.kernel, rest = (BoundKernel.of(RBF(part), device) for part in (scales[:traits], scales[traits:]))
            self.of_covariates = rest(points.covariates[None], self.landmarks[..., traits:])[0]
            self.points = points._replace(covariates=points.covariates[:, :0])
            self.landmarks = self.landmarks[..., :traits]
            if traits == 1 and (fewer := _interpolation(self.landmarks[0, :, 0], float(scales[0]))) is not None:
                self.landmarks, self.to_landmarks = fewer[0][None, :, None], fewer[1]

    def means(self) -> Tensor:
        """(n, r): the features, which are means over each row's draws."""
        means = self.points.z.new_empty(len(self.points.z), self.landmarks.shape[1])
        for rows, part in self._tiles():
            means[rows] = landmark_means(self.kernel, part.joined()[None], part.log_weights[None], self.landmarks)[0]
        check_kernel_values(means)
        means = means if self.to_landmarks is None else means @ self.to_landmarks
        return (means * self.of_covariates) @ self.whitening

    def values(self, slopes: Tensor) -> Tensor:
        """(n, B): at each draw, the function of the features that has its row's `slopes` (n, r)."""
        coefficients = slopes @ self.whitening.T * self.of_covariates
        coefficients = coefficients if self.to_landmarks is None else coefficients @ self.to_landmarks.T
        values = self.points.z.new_empty(self.points.z.shape[:2])
        for rows, part in self._tiles():
            kernel = self.kernel(part.joined().flatten(0, 1)[None], self.landmarks)[0].unflatten(0, part.z.shape[:2])
            values[rows] = (kernel @ coefficients[rows, :, None])[..., 0]
        return values

    def _tiles(self) -> list[tuple[slice, Points]]:
        z = self.points.z
        size = max(1, tile_size(z.device) // (z.shape[1] * max(self.landmarks.shape[1:])))
        return [(rows, self.points.take(rows)) for rows in slices(len(z), size)]


def _interpolation(landmarks: Tensor, lengthscale: float) -> tuple[Tensor, Tensor] | None:
    """Chebyshev nodes (a,), and the matrix (a, r) from an RBF's values there to those at the landmarks (r,).

    It is exact to rounding. None if the nodes would be nearly as many as the landmarks.
    """
    low, high = map(float, landmarks.aminmax())
    count = math.ceil(12 + 4 * (high - low) / lengthscale)
    if high == low or count > 0.7 * len(landmarks):
        return None
    degrees = torch.arange(count, dtype=landmarks.dtype, device=landmarks.device)
    angles, wanted = (
        math.pi * (degrees + 0.5) / count,
        ((2 * landmarks - low - high) / (high - low)).clamp(-1, 1).acos(),
    )
    coefficients = (angles[:, None] * degrees).cos() * (2 - (degrees == 0).to(degrees.dtype)) / count
    return (low + high + (high - low) * angles.cos()) / 2, coefficients @ (degrees[:, None] * wanted).cos()
