"""Each row's influence on an estimate, and the rules that sum it into a variance."""

import uuid
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchbal.estimators.fitting.logs import Chunk, Sums
from torchbal.estimators.results.estimate import VarianceTerms


def influence(fitted: Tensor, residuals: Tensor, policy: Tensor, weights: Tensor, mean: Tensor) -> Tensor:
    """Σ_t π_t (ν_t − mean) + W · (leave-one-out residual). Its spread is the error at a known latent model."""
    return torch.linalg.vecdot(policy, fitted - mean) + weights * residuals


class InfluenceRule(ABC):
    """Sums the influences on some estimates over a log. Those summed under one `pairing` can be subtracted."""

    pairing: str

    @abstractmethod
    def accumulate(self, chunk: Chunk, influences: Tensor) -> Sums:
        """What to keep of a chunk's influences (estimates, n)."""

    @abstractmethod
    def terms(self, sums: Sums) -> list[VarianceTerms]:
        """The variance of each estimate's mean influence."""


class KeptInfluence(InfluenceRule):
    """Independent rows, each kept, so that an estimate pairs with any later one."""

    pairing = "rows"

    def accumulate(self, chunk: Chunk, influences: Tensor) -> Sums:
        return {"influence": [influences]}

    def terms(self, sums: Sums) -> list[VarianceTerms]:
        rows = torch.cat(sums["influence"], 1)
        return [VarianceTerms(each, each) for each in (rows - rows.mean(1, keepdim=True)) / sums["rows"]]


class InfluenceProducts(InfluenceRule):
    """Independent rows, of which only the covariance between one pass's estimates is kept."""

    def __init__(self) -> None:
        self.pairing = uuid.uuid4().hex

    def accumulate(self, chunk: Chunk, influences: Tensor) -> Sums:
        return {"influence": influences.sum(-1), "products": influences @ influences.T}

    def terms(self, sums: Sums) -> list[VarianceTerms]:
        total, size = sums["influence"], sums["rows"]
        covariance = (sums["products"] - total.outer(total) / size) / size**2
        return list(map(VarianceTerms, torch.ones_like(total).diag_embed(), covariance))
