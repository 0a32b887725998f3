"""The rules that sum each row's influence on an estimate into a variance."""

import math
import uuid
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbal._internal.regression import cluster_sums
from torchbal.balance.value.steps import error_terms
from torchbal.estimators.fitting.logs import Chunk, Log, Sums
from torchbal.estimators.results.trace import VarianceTerms


class InfluenceRule(ABC):
    """Sums the influences on some estimates over a log. Those summed under one `pairing` can be subtracted."""

    pairing: str

    @abstractmethod
    def accumulate(self, chunk: Chunk, influences: Tensor, weights: Tensor) -> Sums:
        """What to keep of a chunk's influences and weights, both (estimates, n)."""

    @abstractmethod
    def terms(self, sums: Sums) -> list[VarianceTerms]:
        """The variance of each estimate's mean influence."""

    def freedom(self, sums: Sums) -> list[float] | None:
        """The degrees of freedom of each variance, or None if they are so many that it does not matter."""
        return None


class KeptInfluence(InfluenceRule):
    """Independent rows, each kept, so that an estimate pairs with any later one."""

    pairing = "rows"

    def accumulate(self, chunk: Chunk, influences: Tensor, weights: Tensor) -> Sums:
        units = chunk.batch.sampling.units
        return {"influence": [influences if units is None else influences / units.sqrt()]}

    def terms(self, sums: Sums) -> list[VarianceTerms]:
        return [VarianceTerms(each, each) for each in error_terms(torch.cat(sums["influence"], 1))]


class InfluenceProducts(InfluenceRule):
    """Independent rows, of which only the covariance between one pass's estimates is kept."""

    def __init__(self) -> None:
        self.pairing = uuid.uuid4().hex

    def accumulate(self, chunk: Chunk, influences: Tensor, weights: Tensor) -> Sums:
        return {"influence": influences.sum(-1), "products": influences @ influences.T}

    def terms(self, sums: Sums) -> list[VarianceTerms]:
        total, size = sums["influence"], sums["rows"]
        covariance = (sums["products"] - total.outer(total) / size) / size**2
        return list(map(VarianceTerms, torch.ones_like(total).diag_embed(), covariance))


@dataclass(frozen=True, eq=False)
class _ByCluster:
    """Sums (clusters, k) in the order of the clusters' codes. Adding two merges the clusters that they share."""

    codes: Tensor
    sums: Tensor

    @classmethod
    def of(cls, codes: Tensor, values: Tensor) -> "_ByCluster":
        return cls(codes.unique(), cluster_sums(values, codes))

    def __add__(self, other: "_ByCluster") -> "_ByCluster":
        return self.of(torch.cat([self.codes, other.codes]), torch.cat([self.sums, other.sums]))


class ClusterInfluence(InfluenceRule):
    """Independent clusters, wherever their rows lie. Their sums are kept, so an estimate pairs with later ones."""

    pairing = "clusters"

    def accumulate(self, chunk: Chunk, influences: Tensor, weights: Tensor) -> Sums:
        assert chunk.batch.sampling.clusters is not None
        values = torch.cat([torch.ones_like(influences[:1]), influences, weights.abs()]).T
        return {"clusters": _ByCluster.of(chunk.batch.sampling.clusters, values)}

    def terms(self, sums: Sums) -> list[VarianceTerms]:
        table = sums["clusters"].sums.T
        return [VarianceTerms(each, each) for each in error_terms(table[1:].chunk(2)[0], table[0])]

    def freedom(self, sums: Sums) -> list[float]:
        """One less than the number of equally heavy clusters that the weights amount to."""
        mass = sums["clusters"].sums.T[1:].chunk(2)[1]
        return ((mass.sum(1).square() / mass.square().sum(1)).nan_to_num() - 1).clamp(min=1).tolist()


class PooledInfluence(InfluenceRule):
    """Rubin's rules for stacked imputations: the mean variance within a copy, plus 1 + 1/m times that between them."""

    pairing = "imputations"

    def accumulate(self, chunk: Chunk, influences: Tensor, weights: Tensor) -> Sums:
        sampling = chunk.batch.sampling
        return {"influence": [influences], "keys": [torch.stack([sampling.imputations, sampling.clusters])]}  # type: ignore[list-item]

    def _parts(self, sums: Sums) -> tuple[Tensor, Tensor]:
        rows, keys = torch.cat(sums["influence"], 1).T, torch.cat(sums["keys"], 1)
        rows = (rows - rows.mean(0)) / len(rows)
        copies, cells = cluster_sums(rows, keys[0]), cluster_sums(rows, keys.unique(dim=1, return_inverse=True)[1])
        count, clusters = len(copies), len(keys[1].unique())
        within = cells.T * (count * clusters / max(clusters - 1, 1)) ** 0.5
        return within, count * copies.T * ((1 + 1 / count) / max(count - 1, 1)) ** 0.5

    def terms(self, sums: Sums) -> list[VarianceTerms]:
        return [VarianceTerms(each, each) for each in torch.cat(self._parts(sums), 1)]

    def freedom(self, sums: Sums) -> list[float]:
        within, between = self._parts(sums)
        ratios, clusters = within.square().sum(1) / between.square().sum(1), len(torch.cat(sums["keys"], 1)[1].unique())
        return (
            ((between.shape[1] - 1) * (1 + ratios).square())
            .nan_to_num(math.inf)
            .clamp(1, max(clusters - 1, 1))
            .tolist()
        )


def rule_for(log: Log) -> InfluenceRule:
    if log.kept.sampling.imputations is not None:
        return PooledInfluence()
    if log.kept.sampling.clusters is not None:
        return ClusterInfluence()
    return InfluenceProducts() if log.streamed else KeptInfluence()
