"""A kernel's features of points, with the work on a row's covariates done once and not once per draw."""

import math
from typing import Any

import torch
from torch import Tensor

from torchbal.balance import RBF, FeatureMap, Linear, Polynomial, Scaled
from torchbal.balance.evaluation import BoundKernel, check_kernel_values
from torchbal.balance.kernels import MAX_SQUARED_RADIUS
from torchbal.balance.landmarks import whitening
from torchbal.estimators.weighting.points import Points
from torchbal.latent.rows import slices

# A tile of kernel values stays in one core's cache.
_TILE_VALUES = {"cpu": 2**17}
_ACCELERATOR_TILE_VALUES = 2**25


class DrawFeatures:
    """A feature map on some points. This class serves any kernel, and `of` picks a faster one where there is one."""

    def __init__(self, feature_map: FeatureMap, points: Points) -> None:
        self.points, self.kernel = points, BoundKernel.of(feature_map.kernel, points.z.device)
        self.landmarks = feature_map.landmarks.to(points.z)
        self.whitening = whitening(self.kernel, self.landmarks[None])[0]
        self.width = max(self.landmarks.shape)

    @staticmethod
    def of(feature_map: FeatureMap, points: Points) -> "DrawFeatures":
        kernel, traits = feature_map.kernel, points.z.shape[-1]
        if traits and type(kernel) is RBF:
            radii = (feature_map.landmarks / kernel.lengthscale.detach().to(feature_map.landmarks)).square()
            if radii[:, :traits].sum(-1).max() < MAX_SQUARED_RADIUS:
                return _RBFFeatures(feature_map, points)
        if traits and (type(kernel) is Linear or (type(kernel) is Scaled and type(kernel.kernel) is Polynomial)):
            return _PolynomialFeatures(feature_map, points)
        return DrawFeatures(feature_map, points)

    def means(self) -> Tensor:
        """(n, r): the features, which are means over each row's draws."""
        mass = self.points.log_weights.softmax(-1)
        tiles = ((mass[rows, None], self._at(rows)) for rows in self._tiles())
        means = torch.cat([(values if mass.shape[1] == 1 else own @ values)[:, 0] for own, values in tiles])
        check_kernel_values(means)
        return self._completed(means) @ self.whitening

    def values(self, factors: Tensor, slopes: Tensor) -> Tensor:
        """(n, B): at each draw, the function of the features whose slopes are its row's `factors` (n, k) · (k, r)."""
        coefficients = self._coefficients(factors @ (slopes @ self.whitening.T))
        return torch.cat([(coefficients[rows, None] @ self._at(rows).mT)[:, 0] for rows in self._tiles()])

    def _at(self, rows: slice) -> Tensor:
        """(rows, B, a): values at the draws, whose means `_completed` maps linearly to those of the kernel."""
        part = self.points.take(rows)
        return self.kernel(part.joined().flatten(0, 1)[None], self.landmarks[None])[0].unflatten(0, part.z.shape[:2])

    def _completed(self, means: Tensor) -> Tensor:
        return means

    def _coefficients(self, coefficients: Tensor) -> Tensor:
        """The transpose of `_completed`."""
        return coefficients

    def _tiles(self) -> list[slice]:
        z = self.points.z
        values = _TILE_VALUES.get(z.device.type, _ACCELERATOR_TILE_VALUES)
        return slices(len(z), max(1, values // (z.shape[1] * self.width)))


class _RBFFeatures(DrawFeatures):
    """An RBF is the product of an RBF on the draws and one on the covariates."""

    def __init__(self, feature_map: FeatureMap, points: Points) -> None:
        super().__init__(feature_map, points)
        traits, scales = points.z.shape[-1], self.kernel.module.lengthscale.detach().to(points.z)  # type: ignore[operator]
        scales, own = scales.expand(points.dimensions), self.landmarks[:, :traits]
        self.of_covariates: Tensor | float = 1.0
        if traits < points.dimensions:
            rest = BoundKernel.of(RBF(scales[traits:]), points.z.device)
            self.of_covariates = rest(points.covariates[None], self.landmarks[None, :, traits:])[0]
        self.to_landmarks: Tensor | None = None
        if traits == 1 and (fewer := _interpolation(own[:, 0], float(scales[0]))) is not None:
            own, self.to_landmarks = fewer[0][:, None], fewer[1]
        # −½|z − l|² is the product of (z, ½|z|², 1) and (l, −1, −½|l|²), here to the base 2 of the faster exp2.
        z, own, self.width = points.z / scales[:traits], own / scales[:traits], len(own)
        halves = [sum(column.square() for column in each.split(1, -1)) / 2 for each in (z, own)]
        self.left = torch.cat([z, halves[0], torch.ones_like(z[..., :1])], -1)  # type: ignore[list-item]
        self.right = torch.cat([own, -torch.ones_like(own[:, :1]), -halves[1]], -1).T / math.log(2)  # type: ignore[list-item]

    def _at(self, rows: slice) -> Tensor:
        return (self.left[rows] @ self.right).exp2_()

    def _completed(self, means: Tensor) -> Tensor:
        return (means if self.to_landmarks is None else means @ self.to_landmarks) * self.of_covariates

    def _coefficients(self, coefficients: Tensor) -> Tensor:
        coefficients = coefficients * self.of_covariates
        return coefficients if self.to_landmarks is None else coefficients @ self.to_landmarks.T


class _PolynomialFeatures(DrawFeatures):
    """variance · (offset + z·l + covariates·l)^degree, of which the linear kernel is a case."""

    def __init__(self, feature_map: FeatureMap, points: Points) -> None:
        super().__init__(feature_map, points)
        kernel: Any = feature_map.kernel
        self.degree: int = 1 if type(kernel) is Linear else kernel.kernel.degree
        offset = 0.0 if type(kernel) is Linear else kernel.kernel.offset
        own, rest = self.landmarks.T.tensor_split([points.z.shape[-1]])
        self.variance, self.right, self.width = float(kernel.variance), own.contiguous(), len(self.landmarks)
        self.shifts = (points.covariates @ rest + float(offset))[:, None]

    def means(self) -> Tensor:
        if self.degree > 1:
            return super().means()
        means = self.points.mean()[:, : len(self.right)] @ self.right + self.shifts[:, 0]
        return self._completed(means) @ self.whitening

    def values(self, factors: Tensor, slopes: Tensor) -> Tensor:
        if self.degree > 1:
            return super().values(factors, slopes)
        coefficients = self._coefficients(factors @ (slopes @ self.whitening.T))[:, None]
        return (coefficients @ self.right.T @ self.points.z.mT + coefficients @ self.shifts.mT)[:, 0]

    def _at(self, rows: slice) -> Tensor:
        return (self.points.z[rows] @ self.right).add_(self.shifts[rows]).pow_(self.degree)

    def _completed(self, means: Tensor) -> Tensor:
        return self.variance * means

    def _coefficients(self, coefficients: Tensor) -> Tensor:
        return self.variance * coefficients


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
