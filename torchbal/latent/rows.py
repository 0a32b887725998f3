"""What goes into a latent model, and what comes out."""

import hashlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchbal._internal.regression import cluster_sums
from torchbal._internal.seeding import shuffled
from torchbal._internal.symmetry import canonical_order
from torchbal.data import LoggedData


class Rows(NamedTuple):
    """The part of a log that a latent model may see. The outcome is not in it.

    Attributes:
        proxies: (n, q) standardized values or level codes; NaN is missing.
        covariates: (n, c) finite.
        treatment: (n,) arms in 0..m-1. For a dose they are its ranges, and the rows also have the `dose` (n,) itself.
    """

    proxies: Tensor
    covariates: Tensor
    treatment: Tensor

    @classmethod
    def of(cls, data: LoggedData, device: torch.device) -> "Rows":
        """The rows of the log `data`, on a `device`."""
        # Autograd cannot keep a tensor that was made in inference mode.
        parts = data.proxies, data.covariates, data.treatment, *([data.further["dose"]] if data.schema.doses else [])
        return rows_of(part.to(device, copy=part.is_inference()) for part in parts)

    @property
    def size(self) -> int:
        return len(self.treatment)

    def take(self, index: Tensor | slice) -> "Rows":
        """The rows at `index`."""
        return rows_of(part[index] for part in self)

    def split(self, size: int) -> Iterator["Rows"]:
        """Consecutive parts of at most `size` rows."""
        return (self.take(part) for part in slices(self.size, size))

    def fingerprint(self) -> str:
        """Tell the rows that a model was fitted to from any others."""
        digest = hashlib.sha256()
        for part in self:
            digest.update(part.nan_to_num(nan=1e300).cpu().numpy().tobytes())
        return digest.hexdigest()


class _WithDose(NamedTuple):
    proxies: Tensor
    covariates: Tensor
    treatment: Tensor
    dose: Tensor


class DosedRows(_WithDose, Rows):  # type: ignore[misc]
    """A class of its own, so that the rows of other logs still unpack into three tensors."""

    __slots__ = ()


def rows_of(fields: Iterable[Tensor]) -> Rows:
    parts = tuple(fields)
    return Rows(*parts) if len(parts) == len(Rows._fields) else DosedRows(*parts)


class Sampling(NamedTuple):
    """How some rows came into the log. With no field they are an independent, unweighted sample."""

    weights: Tensor | None = None
    """(n,) sampling weights, in the table's scale."""
    clusters: Tensor | None = None
    """(n,) int64 codes. Rows that share one are dependent."""
    units: Tensor | None = None
    """(n,): how many independent units a row stands for. Its weight includes them."""
    imputations: Tensor | None = None
    """(n,) int64 codes of the copies in a stack of imputations. A unit's copies share a cluster."""

    @classmethod
    def of(cls, data: LoggedData, device: torch.device) -> "Sampling":
        parts = data.weights, data.clusters, data.further.get("units"), data.further.get("imputation")
        return cls(*(None if part is None else part.to(device, copy=part.is_inference()) for part in parts))

    @property
    def is_plain(self) -> bool:
        return self.weights is None and self.clusters is None

    def take(self, index: Tensor | slice) -> "Sampling":
        return Sampling(*(None if part is None else part[index] for part in self))

    def relative(self, like: Tensor) -> Tensor:
        """(n,) weights of mean 1, with the type and device of `like`, which has a row for each."""
        return like.new_ones(len(like)) if self.weights is None else self.weights / self.weights.mean()

    def positions(self, count: int, most: int, seed: int, device: torch.device) -> Tensor:
        """As `sample_positions`, but clusters stay whole, apart from the last one."""
        if self.clusters is None or count <= most:
            return sample_positions(count, most, seed, device)
        ranks = shuffled(count, seed).to(device)[self.clusters.unique(return_inverse=True)[1]]
        return ranks.argsort(stable=True)[:most].sort().values

    def totals(self, values: Tensor) -> Tensor:
        """The weighted sums of values (n, ...) over each cluster, or each row's weighted values if there are none."""
        weighted = values if self.weights is None else values * self.relative(values).view(-1, *[1] * (values.ndim - 1))
        if self.clusters is None:
            return weighted
        sums = cluster_sums(weighted.reshape(len(values), values[0].numel()), self.clusters)
        return sums.view(len(sums), *values.shape[1:])

    def mean(self, values: Tensor) -> Tensor:
        return self.totals(values).sum(0) / len(values)

    def z_scores(self, values: Tensor) -> Tensor:
        """The mean of each column of values (n, ...), in its standard errors."""
        mean = self.mean(values)
        return len(values) * mean / self.totals(values - mean).square_().sum(0).sqrt().clamp(min=1e-12)


class Part(NamedTuple):
    """Some rows, with how they were sampled."""

    rows: Rows
    sampling: Sampling

    def take(self, index: Tensor | slice) -> "Part":
        return Part(self.rows.take(index), self.sampling.take(index))

    def order(self, *further: Tensor, symmetric: bool) -> Tensor:
        """The `canonical_order` of the rows, to which `further` values (n,) contribute."""
        rows, weights = self.rows, self.sampling.relative(self.rows.proxies)
        # A dose's ranges follow from the dose, but those of its negative need not be their mirror image.
        ranges = [] if symmetric and isinstance(rows, DosedRows) else [rows.treatment]
        others = torch.stack([*ranges, weights, *rows[3:], *further], 1)
        return canonical_order(rows.proxies, rows.covariates, others, symmetric=symmetric)

    def canonical(self, symmetric: bool) -> "Part":
        """The same rows in an order that depends on their values alone, with clusters numbered in that order."""
        rows, sampling = self.take(order := self.order(symmetric=symmetric))
        if sampling.clusters is None:
            return Part(rows, sampling)
        members, places = sampling.clusters.unique(return_inverse=True)[1], torch.arange(rows.size, device=order.device)
        firsts = torch.full_like(places, rows.size).scatter_reduce(0, members, places, "amin")
        return Part(rows, sampling._replace(clusters=firsts[members]))

    def followed_by(self, other: "Part") -> "Part":
        pairs = zip(self.sampling, other.sampling, strict=True)
        sampling = Sampling(*(None if own is None else torch.cat([own, more]) for own, more in pairs))  # type: ignore[list-item]
        return Part(rows_of(map(torch.cat, zip(self.rows, other.rows, strict=True))), sampling)


class Draws(NamedTuple):
    """Posterior draws of the hidden confounders, given each row's proxies, covariates and treatment.

    Args:
        z: (n, B, p), in the log's order. If they are independent, give a few hundred per row, since few leave bias.
        log_weights: (n, B) unnormalized importance weights; equal when None.
    """

    z: Tensor
    log_weights: Tensor | None = None


def slices(count: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def sample_positions(count: int, most: int, seed: int, device: torch.device) -> Tensor:
    """Sorted positions of a uniform sample of at most `most` out of `count` rows."""
    if count <= most:
        return torch.arange(count, device=device)
    return shuffled(count, seed)[:most].sort().values.to(device)
