"""How each proxy follows its closest trait under a flexible model."""

from typing import cast

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchbal.latent import Posterior, Rows
from torchbal.latent.defining.features import ProxyFeatures
from torchbal.latent.fitting.lattice import LatticeLikelihood

COLUMNS = ["proxy", "trait", "percentile", "mean", "spread"]
_OUTER_SHARE = 0.005


@torch.no_grad()
def proxy_curves(posterior: Posterior | None, rows: Rows) -> pd.DataFrame:
    """As `ModelDiagnostics.proxy_curves`. Any other traits are averaged over their law given this one."""
    if posterior is None or not posterior.module.on_lattice:
        return pd.DataFrame(columns=COLUMNS)
    likelihood = cast(LatticeLikelihood, posterior.likelihood(rows))
    laws, masses = likelihood.module.proxies, likelihood.point_shares()
    chances = laws.log_chances(likelihood.basis @ laws.curves().T).softmax(1)
    features, codes = (
        ProxyFeatures.of(posterior.schema, masses.device),
        laws.readings.codes(likelihood.chunks[0].proxies),
    )
    slices = [one_hot(axis.unique(return_inverse=True)[1]).T * masses for axis in likelihood.points.T]
    tables = []
    for place in features.owner.argsort(stable=True).tolist():
        j, level = int(features.owner[place]), int(features.level[place])
        column, present = posterior.schema.proxies[j], ~rows.proxies[:, j].isnan()
        values = rows.proxies[present, j]
        values = (values == level).to(values) if level >= 0 else values
        values = values * column.scale + column.center if column.kind == "continuous" else values
        members = one_hot(codes[present, j], chances.shape[1]).T.to(values)
        # A narrow range that these rows lack is left out, and the others share its chance.
        moments = chances[j].T @ (members @ _powers(values) / members.sum(1, keepdim=True).clamp(min=1))
        curves = [_along(own, moments) for own in slices]
        trait = max(range(len(curves)), key=lambda k: curves[k][0])
        names = features.names[place], posterior.traits[trait]
        tables += [(*names, *point) for point in curves[trait][1].tolist()]
    return pd.DataFrame(tables, columns=COLUMNS)


def _powers(values: Tensor) -> Tensor:
    return torch.stack([torch.ones_like(values), values, values.square()], 1)


def _along(slices: Tensor, moments: Tensor) -> tuple[float, Tensor]:
    """How much a proxy changes along one trait, and its percentiles, means and standard deviations (G, 3) there.

    `slices` (G, S) has the masses of the points at each of the trait's values, and `moments` the proxy's at each point.
    """
    shares, (total, first, second) = slices.sum(1), (slices @ moments).T
    means, below = first / total, shares.cumsum(0) - shares / 2
    spreads, shown = (second / total - means.square()).clamp(min=0).sqrt(), (below - 0.5).abs() < 0.5 - _OUTER_SHARE
    curve, shares = torch.stack([100 * below, means, spreads], 1)[shown], shares[shown] / shares[shown].sum()
    return float((shares @ (curve[:, 1:] - shares @ curve[:, 1:]).square()).sum()), curve
