"""The matrices that the comparison methods work on: observed columns, or draws of the confounders."""

import math

import torch
from torch import Tensor

from torchbal.data import Column, Schema
from torchbal.latent import Draws


def proxy_inputs(proxies: Tensor, covariates: Tensor, schema: Schema, *, raw: bool) -> Draws:
    """Return encoded proxies and covariates as one finite draw (n, 1, d) per row.

    A missing value becomes the column's centre and sets an indicator. With `raw`, continuous proxies are in the
    table's units, as in the paper; all else is standardized.
    """
    blocks = [_block(values, column, raw) for values, column in zip(proxies.T, schema.proxies, strict=True)]
    return Draws(torch.cat([*blocks, covariates], dim=1)[:, None])


def confounder_inputs(draws: Draws, covariates: Tensor) -> Draws:
    """Return the draws with the covariates as further dimensions, since those confound too."""
    z, covariates = draws.z.detach().to(covariates), covariates[:, None].expand(-1, draws.z.shape[1], -1)
    log_weights = None if draws.log_weights is None else draws.log_weights.detach().to(z)
    return Draws(torch.cat([z, covariates], dim=-1), log_weights)


def _block(values: Tensor, column: Column, raw: bool) -> Tensor:
    count, values = len(column.levels), values[:, None]
    if column.kind == "continuous":
        block = values.nan_to_num() * column.scale + column.center if raw else values.nan_to_num()
    elif column.kind == "categorical":
        block = (values == torch.arange(count)).to(values)
    else:
        block = ((values - (count - 1) / 2) / math.sqrt((count**2 - 1) / 12)).nan_to_num()
    return torch.cat([block, values.isnan().to(values)], dim=1) if column.missing_share else block
