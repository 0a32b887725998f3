"""Each proxy as a few functions of its value, around a distribution that matches its margin."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchbal.data import Column
from torchbal.latent.defining.nodes import LOG_ROOT_2PI

_SHAPES = 6
_NODES, _REACH, _CLIP = 25, 4.2, 3.5
_KNOTS, _KNOT_REACH = 11, 2.25
_UNUSED = -1e4


def _shapes(scores: Tensor) -> Tensor:
    """(..., 7): a constant, and then odd and even functions of normal scores in turn."""
    u = scores.clamp(-_CLIP, _CLIP)
    parts = torch.ones_like(u), u, u.square(), (1.5 * u).tanh(), (-u.square()).exp(), (2 * u).sin(), (2.5 * u).cos()
    return torch.stack(parts, -1)


def _orthonormalizer(values: Tensor, masses: Tensor) -> Tensor:
    """The matrix that makes the later columns of values (K, 1 + h) uncorrelated, with mean 0 and variance 1."""
    triangle = torch.linalg.qr(masses.sqrt()[:, None] * values).R
    return torch.linalg.inv_ex(triangle * triangle.diagonal().sign()[:, None]).inverse[:, 1:]


class Readings(nn.Module):
    """Proxy j has the law p₀(x) exp(θ′h(x)) / normalizer, whatever its kind. This class holds p₀ and the features h.

    For an ordered proxy h is a few functions of its normal score, of which the first is linear and the second
    quadratic. So its law does not depend on the scale that it was recorded on. For a categorical one h indicates the levels.

    Attributes:
        counts: How many features each proxy has. The rest of its H are zero.
        table, log_masses: (J, K, H) and (J, K): the features and p₀ at its levels, or at a grid of normal scores.
        knots, knot_scores: (J, k): a continuous proxy's normal score is linear between these values.
    """

    table: Tensor
    log_masses: Tensor
    knots: Tensor
    knot_scores: Tensor
    continuous: Tensor
    mixing: Tensor

    def __init__(self, columns: Sequence[Column]) -> None:
        super().__init__()
        self.kinds, self.levels = [each.kind for each in columns], [len(each.levels) for each in columns]
        self.counts = [
            {"continuous": _SHAPES, "categorical": levels}.get(kind, min(_SHAPES, levels - 1))
            for kind, levels in zip(self.kinds, self.levels, strict=True)
        ]
        continuous, width = torch.tensor([kind == "continuous" for kind in self.kinds]), max(1, *self.counts)
        size = max(_NODES * bool(continuous.any()), *self.levels)
        table = torch.zeros(len(columns), size, width, dtype=torch.float64)
        log_masses = torch.full_like(table[..., 0], _UNUSED)
        nodes = torch.linspace(-_REACH, _REACH, _NODES, dtype=torch.float64)
        of_nodes = (-0.5 * nodes.square()).log_softmax(0)
        mixing = pad(_orthonormalizer(_shapes(nodes), of_nodes.exp()), (0, width - _SHAPES))
        if continuous.any():
            table[continuous, :_NODES], log_masses[continuous, :_NODES] = _shapes(nodes) @ mixing, of_nodes
        scores = torch.linspace(-_KNOT_REACH, _KNOT_REACH, _KNOTS, dtype=torch.float64).repeat(len(columns), 1)
        for name, values in {"table": table, "log_masses": log_masses, "knots": scores, "knot_scores": scores}.items():
            self.register_buffer(name, values.clone())
        self.register_buffer("continuous", continuous, persistent=False)
        self.register_buffer("mixing", mixing, persistent=False)

    @torch.no_grad()
    def start(self, proxies: Tensor) -> None:
        """Match the margins of the proxies (n, J)."""
        for j, column in enumerate(proxies.T):
            values = column[~column.isnan()]
            if self.kinds[j] == "continuous":
                self._place_knots(j, values)
                continue
            levels, count = self.levels[j], self.counts[j]
            masses = values.long().bincount(minlength=levels).to(values) + 0.5
            masses /= masses.sum()
            if self.kinds[j] == "categorical":
                features = torch.ones_like(masses).diag_embed() - masses
            else:
                shapes = _shapes(torch.special.ndtri(masses.cumsum(0) - masses / 2))[:, : count + 1]
                features = shapes @ _orthonormalizer(shapes, masses)
            self.table[j, :levels, :count], self.log_masses[j, :levels] = features, masses.log()

    def _place_knots(self, j: int, values: Tensor) -> None:
        """At evenly spaced normal scores. Tied values share the score of their middle rank."""
        distinct, counts = values.unique(return_counts=True)
        if len(distinct) < 2:
            return
        scores = torch.special.ndtri((counts.cumsum(0) - counts / 2).to(values) / len(values))
        low, high = float(scores[0].clamp(min=-_KNOT_REACH)), float(scores[-1].clamp(max=_KNOT_REACH))
        wanted = torch.linspace(low, high, _KNOTS, dtype=values.dtype, device=values.device)
        self.knots[j], self.knot_scores[j] = _interpolated(wanted[None], scores[None], distinct[None])[0][0], wanted

    def forward(self, proxies: Tensor) -> tuple[Tensor, Tensor]:
        """The features (n, J, H), and log p₀ (n, J) of the proxies (n, J). Both are 0 for a missing value."""
        present, values = ~proxies.isnan(), proxies.nan_to_num()
        straight, slopes = (each.T for each in _interpolated(values.T.contiguous(), self.knots, self.knot_scores))
        # Beyond the knots the score grows ever more slowly, so that a wild value has little weight.
        inner = straight.maximum(self.knot_scores[:, 0]).minimum(self.knot_scores[:, -1])
        scores, beyond = inner + (straight - inner).asinh(), (straight - inner).square().log1p() / 2
        density = slopes.log() - beyond - scores.square() / 2 - LOG_ROOT_2PI
        places = torch.arange(len(self.table), device=values.device), values.long() * ~self.continuous
        features = torch.where(self.continuous[:, None], _shapes(scores) @ self.mixing, self.table[places])
        return features * present[..., None], torch.where(self.continuous, density, self.log_masses[places]) * present


def _interpolated(values: Tensor, knots: Tensor, heights: Tensor) -> tuple[Tensor, Tensor]:
    """For each line of values (J, n), the broken line through its knots and heights (J, k), and the slope there."""
    piece = (torch.searchsorted(knots, values) - 1).clamp(0, knots.shape[1] - 2)
    slopes = (heights.diff() / knots.diff().clamp(min=1e-12)).gather(1, piece)
    return heights.gather(1, piece) + slopes * (values - knots.gather(1, piece)), slopes
