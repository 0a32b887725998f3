"""Residual correlations of a fitted model, which show the dependence that it fails to explain."""

import torch
from torch import Tensor

from torchbal._internal.cores import mapped
from torchbal._internal.linalg import without_tiny
from torchbal.latent.fitting.likelihood import Likelihood
from torchbal.latent.rows import Rows, rows_of, slices

_MOST_WORK, _FEWEST_ROWS = 10**10, 500


@torch.no_grad()
def residual_correlations(likelihood: Likelihood) -> Tensor | None:
    """Between the residuals of the proxies' features and then the arms, given Z. None if the model has no residuals.

    A draw of Z given a row completes a sample from the model, so these are zero if the model is right.
    """
    module, (z, log_weights) = likelihood.module, likelihood.weighted_draws()
    rows = rows_of(map(torch.cat, zip(*likelihood.chunks, strict=True)))
    assert log_weights is not None

    def products(part: slice) -> Tensor | None:
        if (residuals := likelihood.residuals(rows.take(part), z[part].transpose(0, 1))) is None:
            return None
        return residual_products((log_weights[part].T / 2).exp(), residuals)

    total = rows.proxies.new_zeros(())
    for own in mapped(products, slices(rows.size, module.chunk_rows(likelihood.draws)), z.device):
        if own is None:
            return None
        total = total + own
    return as_correlations(total)


def residual_products(root_mass: Tensor, residuals: Tensor) -> Tensor:
    """The sum over rows of the posterior mean of r r′, from the draws' root masses (B, n) and residuals (B, n, k)."""
    scaled = without_tiny((root_mass[..., None] * residuals).flatten(0, 1).float())
    return (scaled.T @ scaled).double()


def as_correlations(products: Tensor) -> Tensor:
    scale = products.diagonal().sqrt().clamp(min=1e-12)
    return products / scale / scale[:, None]


def mean_square(correlations: Tensor, owner: Tensor) -> float:
    """The mean squared correlation between different columns. `owner` gives the proxy of each feature."""
    owner = torch.nn.functional.pad(owner, (0, len(correlations) - len(owner)), value=-1)
    return float(correlations[owner[:, None] != owner].square().mean())


def affordable(rows: Rows, width: int, draws: int, most: int | None = None) -> Rows:
    """An even sample of the rows, small enough for the correlations between `width` residuals."""
    count = min(most or rows.size, max(_FEWEST_ROWS, _MOST_WORK // (draws * width * (width + 200))))
    return rows.take(slice(None, None, -(-rows.size // count)))
