"""Monotone transforms that make skewed or heavy-tailed proxies, such as incomes and counts, close to normal."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from torchbal._internal.symmetry import skew_signs
from torchbal.data import Schema
from torchbal.latent.rows import Rows

_QUANTILES = 400
# In interquartile ranges. A narrow bend below the data is a logarithm; one in their middle draws in both tails.
_WIDTHS = (0.03, 0.1, 0.3, 0.6, 1.0, 2.0, 4.0)
_MARGINS = (0.1, 0.3, 1.0, 3.0)


def _misfit(quantiles: Tensor, normal: Tensor) -> Tensor:
    """1 − r² of the normal probability plot."""
    return 1 - torch.cosine_similarity(quantiles - quantiles.mean(-1, keepdim=True), normal, dim=-1).square()


class Warp(nn.Module):
    """x ↦ shift + scale · asinh((x − center) / width), Johnson's S_U family. It is the identity until `start`."""

    bent: Tensor
    coefficients: Tensor

    def __init__(self, schema: Schema) -> None:
        super().__init__()
        self.continuous = [
            j for j, column in enumerate(schema.proxies) if column.kind == "continuous" and not column.is_calibrated
        ]
        self.register_buffer("bent", torch.zeros(len(schema.proxies), dtype=torch.bool))
        self.register_buffer("coefficients", torch.ones(4, len(schema.proxies), dtype=torch.float64))

    def start(self, rows: Rows, symmetric: bool = False) -> None:
        """Bend a column only if it is clearly not normal, and if bending removes most of the misfit."""
        signs = skew_signs(rows.proxies) if symmetric else torch.ones_like(rows.proxies[0])
        for j, values, quantiles, normal, misfit in self._not_normal(rows._replace(proxies=rows.proxies * signs)):
            count = len(quantiles)
            spread = (quantiles[3 * count // 4] - quantiles[count // 4]).clamp(min=0.01 * float(values.std()))
            margins = spread * values.new_tensor(_MARGINS)
            centers = torch.cat([values[0] - margins, quantiles[:: count // 20], values[-1:], values[-1] + margins])
            center, width = torch.cartesian_prod(centers, spread * values.new_tensor(_WIDTHS)).T
            best, choice = _misfit(((quantiles - center[:, None]) / width[:, None]).asinh(), normal).min(0)
            if best < misfit / 2:
                deviation, mean = torch.std_mean(((values - center[choice]) / width[choice]).asinh())
                place, shift = signs[j] * center[choice], -signs[j] * mean / deviation
                self.coefficients[:, j] = torch.stack([place, width[choice], 1 / deviation, shift])
                self.bent[j] = True

    def _not_normal(self, rows: Rows) -> Iterator[tuple[int, Tensor, Tensor, Tensor, Tensor]]:
        """Such columns with their sorted values, some quantiles of those and of a normal law, and the misfit."""
        ordered = rows.proxies.T[self.continuous].sort().values
        sizes = rows.size - ordered.isnan().sum(1)
        for size in sizes[sizes >= 20].unique().tolist():
            places, count = (sizes == size).nonzero()[:, 0], min(size, _QUANTILES)
            levels = (torch.arange(count, dtype=ordered.dtype, device=ordered.device) + 0.5) / count
            quantiles, normal = ordered[places[:, None], (levels * size).long()], torch.special.ndtri(levels)
            misfits = _misfit(quantiles, normal)
            for k in (misfits > 0.015 + 5 / size).nonzero()[:, 0].tolist():
                yield self.continuous[places[k]], ordered[places[k], :size], quantiles[k], normal, misfits[k]

    def forward(self, rows: Rows) -> Rows:
        if not self.bent.any():
            return rows
        center, width, scale, shift = self.coefficients
        bent = shift + scale * ((rows.proxies - center) / width).asinh()
        return rows._replace(proxies=torch.where(self.bent, bent, rows.proxies))

    def log_jacobian(self, rows: Rows) -> Tensor:
        """(n,). With it the likelihood is one of the proxies as given, and compares with other models'."""
        center, width, scale, _ = self.coefficients
        return ((scale / torch.hypot(rows.proxies - center, width)).log() * self.bent).nansum(-1)
