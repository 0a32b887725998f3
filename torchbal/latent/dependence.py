"""What a fitted model leaves of the dependence that it is meant to explain."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchbal.latent.rows import Rows

if TYPE_CHECKING:
    from torchbal.latent.module import LatentModule


@torch.no_grad()
def residual_correlations(module: LatentModule, rows: Rows, draws: int | None, seed: int) -> Tensor | None:
    """Between the residuals of the proxies' features and then the arms, given Z. None if the model has no residuals.

    A draw of Z given a row completes a sample from the model, so these are zero if the model is right.
    """
    products = []
    for chunk in rows.split(module.chunk_rows(draws)):
        nodes = module.nodes(chunk, draws, seed)
        if (residuals := module.residuals(chunk, nodes.z)) is None:
            return None
        weights = (module(chunk, nodes.z) + nodes.log_volume).softmax(0)
        scaled = (weights.sqrt()[..., None] * residuals).flatten(0, 1)
        products.append(scaled.T @ scaled)
    total = torch.stack(products).sum(0)
    scale = total.diagonal().sqrt().clamp(min=1e-12)
    return total / scale / scale[:, None]


def mean_square(correlations: Tensor, owner: Tensor) -> float:
    """The mean squared correlation between different columns. `owner` gives the proxy of each feature."""
    owner = torch.nn.functional.pad(owner, (0, len(correlations) - len(owner)), value=-1)
    return float(correlations[owner[:, None] != owner].square().mean())
