"""How many units of the whole population a row that entered late stands for.

A table with delayed entry lacks those whose event came before they could enter, and they were the frailer ones. A row
that entered at the time L therefore gets the sampling weight 1 / S(L), with S its own survival under a Cox model of its
arm. Every later fit, that of the latent model included, then describes the population at the time 0.
"""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchbal.data.schema import Schema
from torchbal.data.times.hazards import Hazard, open_entries

# A saved log holds its weights, so these constants cannot move a saved model's answers.
_COVARIATE_AXES, _PROXY_AXES, _PENALTY, _STEPS = 24, 6, 5.0, 8
_LEAST_SURVIVAL = 0.05


def hazard_features(schema: Schema, proxies: Tensor, covariates: Tensor, further: Mapping[str, Tensor]) -> Tensor:
    """(n, k): the leading axes of the covariates, of the proxies and of any dose."""
    columns = [
        one_hot(values.nan_to_num(-1).long() + 1, len(column.levels) + 1)[:, 1:].to(values)
        if column.kind == "categorical"
        else values[:, None]
        for column, values in zip(schema.proxies, proxies.T, strict=True)
    ]
    blocks = [_axes(covariates, _COVARIATE_AXES), _axes(torch.cat([proxies[:, :0], *columns], 1), _PROXY_AXES)]
    blocks += [_axes(further["dose"][:, None], 1)] if "dose" in further else []
    return torch.cat(blocks, 1).clamp(-4, 4)


def _axes(values: Tensor, most: int) -> Tensor:
    values = (values - values.nanmean(0)).nan_to_num()
    scales = values.square().mean(0).sqrt()
    values = values[:, scales > 1e-9] / scales[scales > 1e-9]
    if values.shape[1] <= most:
        return values
    variances, vectors = (each[..., -most:] for each in torch.linalg.eigh(values.T @ values / len(values)))
    return values @ (vectors / variances.clamp(min=1e-9).sqrt())[:, variances > 1e-9]


def entry_weights(
    features: Tensor, treatment: Tensor, times: Tensor, events: Tensor, entries: Tensor, weights: Tensor
) -> Tensor:
    """(n,): one over each row's chance to be free of every event until its entry."""
    result, entries = torch.ones_like(times), open_entries(entries)
    for arm in treatment.unique():
        inside = treatment == arm
        if not (own := inside & (times > entries) & (weights > 0)).any():
            continue
        hazard = Hazard.fit(
            features[own],
            times[own],
            events[own] > 0,
            weights[own],
            penalty=_PENALTY,
            steps=_STEPS,
            entries=entries[own],
        )
        logs = hazard.ratios(features[inside]) * hazard.log_baseline(entries[inside], after=True)
        result[inside] = logs.exp().clamp(min=_LEAST_SURVIVAL).reciprocal()
    return result
