"""What a fitted model leaves of the dependence that it is meant to explain."""

import torch
from torch import Tensor

from torchbal.cores import mapped
from torchbal.latent.rows import Rows, slices
from torchbal.latent.scoring import Likelihood
from torchbal.linalg import without_tiny

_MOST_WORK, _FEWEST_ROWS = 10**10, 500


@torch.no_grad()
def residual_correlations(likelihood: Likelihood, rows: Rows) -> Tensor | None:
    """Between the residuals of the proxies' features and then the arms, given Z. None if the model has no residuals.

    A draw of Z given a row completes a sample from the model, so these are zero if the model is right.
    """
    module, (z, log_weights) = likelihood.module, likelihood.weighted_draws()
    assert log_weights is not None

    def products(part: slice) -> Tensor | None:
        if (residuals := module.residuals(rows.take(part), z[part].transpose(0, 1))) is None:
            return None
        scaled = (log_weights[part].T / 2).exp()[..., None] * residuals
        scaled = without_tiny(scaled.flatten(0, 1).float())
        return scaled.T @ scaled

    total = rows.proxies.new_zeros(())
    for own in mapped(products, slices(rows.size, module.chunk_rows(likelihood.draws)), z.device):
        if own is None:
            return None
        total = total + own.double()
    scale = total.diagonal().sqrt().clamp(min=1e-12)
    return total / scale / scale[:, None]


def mean_square(correlations: Tensor, owner: Tensor) -> float:
    """The mean squared correlation between different columns. `owner` gives the proxy of each feature."""
    owner = torch.nn.functional.pad(owner, (0, len(correlations) - len(owner)), value=-1)
    return float(correlations[owner[:, None] != owner].square().mean())


def affordable(rows: Rows, width: int, draws: int, most: int | None = None) -> Rows:
    """An even sample of the rows, small enough for the correlations between `width` residuals."""
    count = min(most or rows.size, max(_FEWEST_ROWS, _MOST_WORK // (draws * width * (width + 200))))
    return rows.take(slice(None, None, -(-rows.size // count)))
