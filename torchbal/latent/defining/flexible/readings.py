"""Each proxy as a few functions of its value, around a distribution that matches its margin."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchbal.data import Column
from torchbal.latent.defining.nodes import LOG_ROOT_2PI

_SHAPES = 6
# A continuous proxy is cut into ranges of its normal score: so many on each side of the middle one, and so wide.
_SIDE_RANGES, _RANGE_WIDTH = 12, 0.25
_KNOTS, _KNOT_REACH = 11, 2.25
_LOG_OF_ZERO = -1e4


def _normal_scores(counts: Tensor) -> Tensor:
    """Of ordered levels with these counts, at the middle of each."""
    return torch.special.ndtri((counts.cumsum(0) - counts / 2) / counts.sum())


def as_normal(values: Tensor) -> Tensor:
    """The normal scores of the ranks of some values (n,). Those that differ only by rounding are tied."""
    _, places, counts = values.round(decimals=9).unique(return_inverse=True, return_counts=True)
    return _normal_scores(counts.to(values))[places]


def _ordered_features(masses: Tensor) -> Tensor:
    """(levels, at most 6): odd and even functions of the normal score in turn, uncorrelated and standardized."""
    u = _normal_scores(masses)
    shapes = torch.ones_like(u), u, u.square(), (1.5 * u).tanh(), (-u.square()).exp(), (2 * u).sin(), (2.5 * u).cos()
    basis, triangle = torch.linalg.qr(masses.sqrt()[:, None] * torch.stack(shapes[: len(u)], 1))
    return (basis * triangle.diagonal().sign() / masses.sqrt()[:, None])[:, 1:]


class Readings(nn.Module):
    """Proxy j has the law p₀(x) exp(θ′h(x)) / normalizer, whatever its kind. This class holds p₀ and the features h.

    For an ordered proxy h is a few functions of its normal score, of which the first is linear and the second
    quadratic. So its law does not depend on the scale that it was recorded on. For a categorical one h indicates the
    levels. The features of a continuous proxy are constant within 25 narrow ranges. That makes the normalizer an exact
    sum, and keeps the likelihood bounded where many values are tied.

    Attributes:
        counts: How many features each proxy has. The rest of its H are zero.
        table, log_masses: (J, K, H) and (J, K): the features and p₀ at its levels or ranges.
        cuts: (J, K − 1): the values between its levels or ranges.
        knots, knot_scores: (J, k). A continuous proxy's density p₀ is that of a normal score which is linear between
            these values. It serves only to compare the likelihood with that of other models.
    """

    table: Tensor
    log_masses: Tensor
    cuts: Tensor
    knots: Tensor
    knot_scores: Tensor
    continuous: Tensor

    def __init__(self, columns: Sequence[Column]) -> None:
        super().__init__()
        self.kinds = [each.kind for each in columns]
        self.levels = [2 * _SIDE_RANGES + 1 if each.kind == "continuous" else len(each.levels) for each in columns]
        self.counts = [
            levels if kind == "categorical" else min(_SHAPES, levels - 1)
            for kind, levels in zip(self.kinds, self.levels, strict=True)
        ]
        table = torch.zeros(len(columns), max(2, *self.levels), max(1, *self.counts), dtype=torch.float64)
        scores = torch.linspace(-_KNOT_REACH, _KNOT_REACH, _KNOTS, dtype=torch.float64).repeat(len(columns), 1)
        buffers = {"table": table, "log_masses": table[..., 0], "cuts": table[:, 1:, 0]}
        for name, values in (buffers | {"knots": scores, "knot_scores": scores}).items():
            self.register_buffer(name, values.clone(memory_format=torch.contiguous_format))
        self.register_buffer("continuous", torch.tensor([own == "continuous" for own in self.kinds]), persistent=False)

    @torch.no_grad()
    def start(self, proxies: Tensor) -> None:
        """Match the margins of the proxies (n, J)."""
        self.cuts.fill_(torch.finfo(self.cuts.dtype).max)
        self.log_masses.fill_(_LOG_OF_ZERO)
        for j, column in enumerate(proxies.T):
            values, between = column[~column.isnan()], torch.arange(self.levels[j] - 1).to(column) + 0.5
            cuts = self._ranges(j, values) if self.kinds[j] == "continuous" else between
            masses = torch.searchsorted(cuts, values).bincount(minlength=len(cuts) + 1).to(values).clamp(min=0.5)
            masses /= masses.sum()
            categorical = self.kinds[j] == "categorical"
            features = torch.ones_like(masses).diag_embed() - masses if categorical else _ordered_features(masses)
            self.cuts[j, : len(cuts)], self.log_masses[j, : len(masses)] = cuts, masses.log()
            self.table[j, : len(masses), : features.shape[1]] = features

    def _ranges(self, j: int, values: Tensor) -> Tensor:
        """The cuts of a continuous proxy, whose knots are placed too. Tied values stay together."""
        distinct, counts = values.unique(return_counts=True)
        if len(distinct) < 2:
            return values[:0]
        scores = _normal_scores(counts.to(values))
        low, high = float(scores[0].clamp(min=-_KNOT_REACH)), float(scores[-1].clamp(max=_KNOT_REACH))
        wanted = torch.linspace(low, high, _KNOTS, dtype=values.dtype, device=values.device)
        self.knots[j], self.knot_scores[j] = _interpolated(wanted[None], scores[None], distinct[None])[0][0], wanted
        ranges = (scores / _RANGE_WIDTH).round().clamp(-_SIDE_RANGES, _SIDE_RANGES)
        return ((distinct[1:] + distinct[:-1]) / 2)[ranges.diff() > 0]

    def codes(self, proxies: Tensor) -> Tensor:
        """(n, J): the level or range of each value. A missing value gets any."""
        return torch.searchsorted(self.cuts, proxies.nan_to_num().T.contiguous()).T

    def forward(self, proxies: Tensor) -> tuple[Tensor, Tensor]:
        """The features (n, J, H), and log p₀ (n, J) of the proxies (n, J). Both are 0 for a missing value."""
        present, values = ~proxies.isnan(), proxies.nan_to_num().T.contiguous()
        straight, slopes = (each.T for each in _interpolated(values, self.knots, self.knot_scores))
        # Beyond the knots the score grows ever more slowly, so that a wild value has little weight.
        inner = straight.maximum(self.knot_scores[:, 0]).minimum(self.knot_scores[:, -1])
        scores, beyond = inner + (straight - inner).asinh(), (straight - inner).square().log1p() / 2
        density = slopes.log() - beyond - scores.square() / 2 - LOG_ROOT_2PI
        places = torch.arange(len(self.table), device=values.device), self.codes(proxies)
        return self.table[places] * present[..., None], density.where(
            self.continuous, self.log_masses[places]
        ) * present


def _interpolated(values: Tensor, knots: Tensor, heights: Tensor) -> tuple[Tensor, Tensor]:
    """For each line of values (J, n), the broken line through its knots and heights (J, k), and the slope there."""
    piece = (torch.searchsorted(knots, values) - 1).clamp(0, knots.shape[1] - 2)
    slopes = (heights.diff() / knots.diff().clamp(min=1e-12)).gather(1, piece)
    return heights.gather(1, piece) + slopes * (values - knots.gather(1, piece)), slopes
