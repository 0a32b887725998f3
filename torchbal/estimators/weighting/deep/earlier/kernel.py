"""Deep kernels: a network in front of a base kernel."""

import torch
from torch import Tensor, nn

from torchbal.balance import FeatureMap
from torchbal.errors import DataError, SolverError
from torchbal.estimators.weighting.points import Points
from torchbal.estimators.weighting.tuning import CURRENT, DeepTuning


class FeatureNetwork(nn.Module):
    """A linear map plus a hidden layer that starts at zero. Each input has a gate, which can switch it off."""

    def __init__(self, inputs: int, outputs: int, hidden: int) -> None:
        super().__init__()
        self.gates = nn.Parameter(torch.ones(inputs))
        self.linear = nn.Linear(inputs, outputs, bias=False)
        self.first, self.last = nn.Linear(inputs, hidden), nn.Linear(hidden, outputs, bias=False)
        nn.init.orthogonal_(self.linear.weight, gain=0.5)
        nn.init.zeros_(self.last.weight)

    def forward(self, z: Tensor) -> Tensor:
        z = z * self.gates
        return self.linear(z) + self.last(self.first(z).tanh())


class DeepKernel(nn.Module):
    """The kernel k(φ(z), φ(z')) + variance·z'z'/p, and the γ that goes with it."""

    def __init__(self, network: nn.Module, base: nn.Module, tuning: DeepTuning = CURRENT.deep) -> None:
        super().__init__()
        self.network, self.base, self.tuning = network.float(), base, tuning
        self.log_gamma = nn.Parameter(torch.zeros((), dtype=torch.float64))
        self.log_linear = nn.Parameter(torch.full((), -1.0, dtype=torch.float64))

    @property
    def gamma(self) -> Tensor:
        return self.log_gamma.exp() + 1e-4

    def embed(self, points: Points) -> Points:
        """The points φ(z). The network runs in single precision, on a matrix with a row per draw."""
        flat = points.z.flatten(0, 1).float()
        wanted = f"The deep kernel's network must map draws (N, {flat.shape[1]}) to features (N, d)"
        try:
            values = self.network(flat)
        except RuntimeError as error:
            raise DataError(f"{wanted}, but it failed: {error}") from error
        if not isinstance(values, Tensor) or values.ndim != 2 or len(values) != len(flat):
            raise DataError(f"{wanted}, with a row for each draw.")
        if not (values.isfinite().all() and self.gamma.isfinite() and self.log_linear.exp().isfinite()):
            raise SolverError("The deep kernel is no longer finite. Lower its learning_rate, or check its network.")
        return points._replace(z=values.double().unflatten(0, points.z.shape[:2]))

    @torch.no_grad()
    def feature_map(self, points: Points, max_rank: int) -> FeatureMap:
        """The base kernel's features, with landmarks among the current φ of some of the points."""
        sample = points.take(slice(None, None, -(-len(points.z) // self.tuning.deep_landmark_rows)))
        candidates = self.embed(sample._replace(z=sample.resampled(1))).z
        return FeatureMap.fit(self.base, candidates, tolerance=self.tuning.deep_tolerance, max_rank=max_rank)

    def features(self, points: Points, feature_map: FeatureMap) -> Tensor:
        """(n, p + r), whose inner products are the kernel's means over the rows' draws."""
        scale = ((self.log_linear.exp() + self.tuning.deep_least_linear) / points.dimensions).sqrt()
        return torch.cat([scale * points.mean(), feature_map(self.embed(points).z, points.log_weights)], -1)
