"""A kernel's features of points, with the work on a row's covariates done once and not once per draw."""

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
        if type(kernel) is RBF and 0 < traits < points.dimensions:
            scales = kernel.lengthscale.detach().expand(points.dimensions)
            self.kernel, rest = (BoundKernel.of(RBF(part), device) for part in (scales[:traits], scales[traits:]))
            self.of_covariates = rest(points.covariates[None], self.landmarks[..., traits:])[0]
            self.points = points._replace(covariates=points.covariates[:, :0])
            self.landmarks = self.landmarks[..., :traits]

    def means(self) -> Tensor:
        """(n, r): the features, which are means over each row's draws."""
        means = self.points.z.new_empty(len(self.points.z), len(self.whitening))
        for rows, part in self._tiles():
            means[rows] = landmark_means(self.kernel, part.joined()[None], part.log_weights[None], self.landmarks)[0]
        check_kernel_values(means)
        return (means * self.of_covariates) @ self.whitening

    def values(self, slopes: Tensor) -> Tensor:
        """(n, B): at each draw, the function of the features that has its row's `slopes` (n, r)."""
        coefficients = slopes @ self.whitening.T * self.of_covariates
        values = self.points.z.new_empty(self.points.z.shape[:2])
        for rows, part in self._tiles():
            kernel = self.kernel(part.joined().flatten(0, 1)[None], self.landmarks)[0].unflatten(0, part.z.shape[:2])
            values[rows] = (kernel @ coefficients[rows, :, None])[..., 0]
        return values

    def _tiles(self) -> list[tuple[slice, Points]]:
        z = self.points.z
        size = max(1, tile_size(z.device) // (z.shape[1] * max(self.landmarks.shape[1:])))
        return [(rows, self.points.take(rows)) for rows in slices(len(z), size)]
