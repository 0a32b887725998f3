"""How proxies and the treatment arise from the hidden confounders: the parts that the built-in models share."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any

import pyro
import torch
from torch import Tensor, nn

from torchbal._internal.linalg import entries_at, running_sums, weighted_outer
from torchbal.data import Schema
from torchbal.data.schema import Column, replicates_of
from torchbal.latent.defining.distributions import (
    ArmChoice,
    BinaryBlock,
    CategoricalBlock,
    Derivatives,
    NormalBlock,
    OrdinalBlock,
    StudentBlock,
    softmax_derivatives,
)
from torchbal.latent.defining.features import KINDS, ProxyFeatures
from torchbal.latent.defining.spectral import regression, standardized
from torchbal.latent.defining.treatment import TreatmentFeatures
from torchbal.latent.rows import Rows
from torchbal.latent.settings import LatentTuning

_FAR = 1e4


Tails = Callable[[NormalBlock], NormalBlock | StudentBlock]
"""Gives the continuous proxies their law, from the normal one."""


def parameter(*shape: int) -> nn.Parameter:
    return nn.Parameter(torch.zeros(shape, dtype=torch.float64))


def _known(column: Column, schema: Schema) -> tuple[float, float, float]:
    if column.noise_column is None or not column.noise:
        return math.nan if column.noise is None else column.noise, 1.0, 0.0
    errors = next(each for each in schema.covariates if each.name == column.noise_column)
    return column.noise, *(each / column.scale / column.noise for each in (errors.center, errors.scale))  # type: ignore[return-value]


class Measurement(nn.Module):
    """A likelihood per proxy, given one predictor per feature of `ProxyFeatures`."""

    order: Tensor
    top: Tensor
    sizes: Tensor
    known: Tensor
    """(3, continuous): the noise where it is given and else NaN, and the offset and slope of any covariate's factor."""
    shared: Tensor
    """(features,): the one whose loading and noise each takes. That is itself, or the first of its replicates."""
    noise_floor = LatentTuning.noise_floor
    centered = LatentTuning.symmetric
    """Whether an ordinal proxy's cuts have the mean 0, which treats its two ends alike. If not, the first is 0."""

    def __init__(self, schema: Schema) -> None:
        super().__init__()
        columns = schema.proxies
        groups = [[j for j, column in enumerate(columns) if column.kind == kind] for kind in KINDS]
        self.features = ProxyFeatures(columns)
        self.counts = [len(group) for group in groups]
        self.categories = [len(columns[j].levels) for j in groups[3]]
        self.widths = [*self.counts[:3], sum(self.categories)]
        levels = [len(columns[j].levels) for j in groups[2]]
        order = [j for group in groups for j in group]
        self._in_order = order == sorted(order)
        self.register_buffer("order", torch.tensor(order), persistent=False)
        self.register_buffer("top", torch.tensor(levels, dtype=torch.long), persistent=False)
        self.register_buffer("sizes", torch.tensor(self.categories, dtype=torch.long), persistent=False)
        scores = [columns[j] for j in groups[0]]
        self.register_buffer(
            "known",
            torch.tensor([_known(own, schema) for own in scores], dtype=torch.float64).view(-1, 3).T,
            persistent=False,
        )
        self.has_known, self._continuous = any(own.noise is not None for own in scores), groups[0]
        names, self.by_row = schema.covariate_names, any(own.noise_column is not None for own in scores)
        self._errors = [0 if own.noise_column is None else names.index(str(own.noise_column)) for own in scores]
        first = {j: own[0] for own in replicates_of(schema).values() for j in own}
        self.has_replicates, places = bool(first), [groups[0].index(first.get(j, j)) for j in groups[0]]
        self.register_buffer(
            "shared", torch.tensor([*places, *range(len(places), self.features.size)]), persistent=False
        )
        self.intercept = parameter(self.features.size)
        self.log_noise = parameter(self.counts[0])
        self.log_gaps = parameter(len(levels), max([2, *levels]) - 2)

    @torch.no_grad()
    def start(self, rows: Rows, explained: Tensor) -> Tensor:
        """Match each proxy's margin, where `explained` is the share of each feature's variance that is due to Z.

        Returns the change in each predictor that moves its feature by about one standard deviation.
        """
        features = self.features(rows.proxies)
        mean = features.nanmean(0).nan_to_num()
        left = (1 - explained).clamp(0.1, 1)
        share = torch.where(self.features.level >= 0, mean, (mean + 1) / 2).clamp(0.01, 0.99)
        unit = (share * (1 - share) * left).rsqrt().clamp(max=4)
        continuous, binary, ordinal, categorical = torch.arange(len(mean), device=mean.device).split(self.widths)
        spread = (features[:, continuous] - mean[continuous]).square().nanmean(0).nan_to_num(1).sqrt().clamp(min=0.1)
        unit[continuous] = spread
        self.intercept[continuous] = mean[continuous]
        self.log_noise.copy_((spread * left[continuous].sqrt()).log())
        self.intercept[binary] = share[binary].logit() / left[binary].sqrt()
        self.intercept[categorical] = share[categorical].log()
        if len(ordinal):
            codes = rows.proxies[:, self.features.owner[ordinal], None]
            below = (codes <= torch.arange(self.log_gaps.shape[1] + 1, device=codes.device)).sum(0)
            cuts = ((below + 0.5) / ((~codes.isnan()).sum(0) + 1)).logit() / left[ordinal, None].sqrt()
            self.log_gaps.copy_(cuts.diff().clamp(min=0.05).log())
            self.intercept[ordinal] = -self._origins(cuts)
            unit[ordinal] = 1.8 / left[ordinal].sqrt()
        return unit

    @torch.no_grad()
    def start_classes(self, rows: Rows, members: Tensor) -> Tensor:
        """As `start`, for rows with these memberships (n, K). Returns each class's predictors (features, K)."""
        features = self.features(rows.proxies)
        values, shares = standardized(features), members.mean(0)
        sizes = (~features.isnan()).to(members.dtype).T @ members + 1
        means = values.T @ members / sizes
        predictors = means * self.start(rows, means.square() @ shares)[:, None]
        # Binary and categorical proxies have a closed form.
        _, binary, _, categorical = torch.arange(len(means), device=means.device).split(self.widths)
        overall = features.nanmean(0).nan_to_num()[:, None]
        averages = (features.nan_to_num().T @ members + overall) / sizes
        predictors[binary] = ((averages[binary] + 1) / 2).logit(1e-3) - self.intercept[binary, None]
        predictors[categorical] = averages[categorical].clamp(min=1e-3).log() - self.intercept[categorical, None]
        return predictors

    def noise(self, rows: Rows, log_factor: Tensor | float = 0.0) -> Tensor:
        """(continuous,), or with the rows first if it differs between them."""
        log_noise = entries_at(self.log_noise, self.shared[: self.counts[0]]) if self.has_replicates else self.log_noise
        fitted = self.noise_floor + (log_noise + log_factor).exp()
        if not self.has_known:
            return fitted
        noise, offset, slope = self.known
        own = noise * (offset + slope * rows.covariates[:, self._errors]) if self.by_row else noise
        return fitted.where(noise.isnan(), own.clamp(min=self.noise_floor))

    def set_noise(self, noises: dict[int, float]) -> None:
        for j, noise in noises.items():
            self.known[0, self._continuous.index(j)] = noise

    def _origins(self, cuts: Tensor) -> Tensor:
        """The point of each proxy's cuts that is fixed at 0, since the intercept moves them all."""
        if not self.centered:
            return cuts[:, 0]
        used = torch.arange(1, cuts.shape[1] + 1, device=cuts.device) < self.top[:, None]
        return (cuts * used).sum(-1) / (self.top - 1)

    def _cuts(self) -> Tensor:
        """The outer ones stand for infinity."""
        inner = nn.functional.pad(running_sums(self.log_gaps.exp()), (1, 1))
        inner = inner - self._origins(inner)[:, None]
        position = torch.arange(1, inner.shape[1] + 1, device=inner.device)
        return nn.functional.pad(torch.where(position < self.top[:, None], inner, _FAR), (1, 0), value=-_FAR)

    def by_size(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """The J categorical proxies that have L levels, the levels (L, 1), and their L·J features."""
        sizes = self.sizes
        for size in sorted(set(self.categories)):
            proxies = (sizes != size).argsort(stable=True)[: self.categories.count(size)]
            levels = torch.arange(size, device=sizes.device)[:, None]
            yield proxies, levels, ((sizes.cumsum(0) - sizes)[proxies] + levels).flatten()

    def normal(self, loc: Tensor, rows: Rows) -> NormalBlock:
        return NormalBlock(loc, self.noise(rows))

    def ordinal(self, loc: Tensor) -> OrdinalBlock:
        return OrdinalBlock(loc, self._cuts())

    def _split(self, predictors: Tensor, rows: Rows) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        return (predictors + self.intercept).split(self.widths, -1), self.by_kind(rows)

    def by_kind(self, rows: Rows) -> Sequence[Tensor]:
        """The proxies of each of the `KINDS`."""
        return (rows.proxies if self._in_order else rows.proxies.index_select(-1, self.order)).split(self.counts, -1)

    def observe(
        self,
        predictors: Tensor,
        rows: Rows,
        tails: Tails,
        noise: Tensor | None = None,
        directions: Tensor | None = None,
    ) -> None:
        """Add a Pyro site per kind of proxy. `noise` and `directions` replace the continuous proxies' covariance."""
        locs, values = self._split(predictors, rows)
        blocks = (
            lambda loc: tails(NormalBlock(loc, self.noise(rows) if noise is None else noise, directions)),
            *self._scalar_blocks(tails, rows)[1:],
            lambda loc: CategoricalBlock(loc, self.categories),
        )
        for kind, block, loc, value in zip(KINDS, blocks, locs, values, strict=True):
            if value.shape[-1]:
                pyro.sample(f"proxies_{kind}", block(loc), obs=value)

    def residuals(self, predictors: Tensor, rows: Rows, tails: Tails) -> Tensor:
        """The log-likelihood's derivative in each predictor, which has mean zero and is zero for missing data."""
        locs, values = self._split(predictors, rows)
        parts = [
            block(loc).derivatives(value)[0]
            for block, loc, value in zip(self._scalar_blocks(tails, rows), locs, values, strict=False)
        ]
        parts.append(torch.empty_like(locs[3]))
        for proxies, levels, features in self.by_size():
            own, logits = values[3][:, None, proxies], locs[3][..., features].unflatten(-1, (-1, len(proxies)))
            parts[3][..., features] = ((own == levels).to(own.dtype) - ~own.isnan() * logits.softmax(-2)).flatten(-2)
        return torch.cat(parts, -1)

    def _scalar_blocks(
        self, tails: Tails, rows: Rows
    ) -> tuple[Callable[[Tensor], NormalBlock | StudentBlock | BinaryBlock | OrdinalBlock], ...]:
        return (
            lambda loc: tails(self.normal(loc, rows)),
            BinaryBlock,
            self.ordinal,
        )

    def derivatives(self, offsets: Tensor, loadings: Tensor, rows: Rows, tails: Tails) -> Derivatives:
        """Of the log-likelihood, whose predictors with their intercepts are offsets (n or 1, k) + loadings · z."""
        values, shifts, slopes = self.by_kind(rows), offsets.split(self.widths, -1), loadings.split(self.widths)
        parts = [
            _scalar_derivatives(*own)
            for own in zip(self._scalar_blocks(tails, rows), shifts, slopes, values, strict=False)
            if own[-1].shape[1]
        ]
        for proxies, levels, features in self.by_size():
            chosen = (values[3].T[proxies] == levels[..., None]).to(loadings.dtype)
            own = (each[features].unflatten(0, chosen.shape[:2]) for each in (shifts[3].T, slopes[3]))
            parts.append(softmax_derivatives(*own, chosen))  # type: ignore[call-arg]

        def at(z: Tensor) -> tuple[Tensor, Tensor]:
            gradients, curvatures = zip(*(part(z) for part in parts), strict=True)
            return reduce(torch.add, gradients), reduce(torch.add, curvatures)

        return at


def _scalar_derivatives(block: Callable[[Tensor], Any], offsets: Tensor, slopes: Tensor, values: Tensor) -> Derivatives:
    def at(z: Tensor) -> tuple[Tensor, Tensor]:
        first, second = block(torch.addmm(offsets, z, slopes.T)).derivatives(values)
        return first @ slopes, weighted_outer(second, slopes)

    return at


class TreatmentModel(nn.Module):
    """The logging policy: logits that are linear in Z, the covariates and the proxies that it saw.

    The covariates are divided by `damping`, which narrows the prior of their slopes by that factor.
    """

    hidden: Tensor
    """1 for each dimension of Z that the logger may have seen more of than its proxies, and else 0."""
    network: nn.Module | None
    """A VAE's addition to the logits."""

    def __init__(self, schema: Schema, dimensions: int, damping: int = 1) -> None:
        super().__init__()
        self.features, self.damping = TreatmentFeatures(schema), damping
        arms = self.features.size
        self.seen = ProxyFeatures(schema.proxies, [j for j, column in enumerate(schema.proxies) if column.seen])
        self.intercept = parameter(arms)
        self.slopes = parameter(arms, dimensions)
        self.base = parameter(self.features.levels) if self.features.dosed else None
        self.register_buffer("hidden", torch.ones(dimensions, dtype=torch.float64), persistent=False)
        self.observed_slopes = parameter(arms, len(schema.covariate_names) + 2 * self.seen.size)

    @torch.no_grad()
    def start(self, rows: Rows, means: Tensor | None = None) -> None:
        """About one Newton step from the arms' shares, if rough posterior `means` (n, p) are given."""
        values, dosed = self.features(rows), self.features.dosed
        counts = values.sum(0) + 0.5
        if not dosed:
            self.intercept.copy_(counts.log() - counts.log().mean())
        if means is not None:
            known, count = torch.cat([means * self.hidden, rows.covariates], -1), rows.covariates.shape[1]
            slopes = regression(values, known)
            if not dosed:
                slopes /= (counts[:, None] / counts.sum()).clamp(min=0.1)
                slopes -= slopes.mean(0)
            self.slopes.copy_(slopes[:, : means.shape[1]])
            self.observed_slopes[:, :count] = self.damping * slopes[:, means.shape[1] :]
            self.intercept.sub_(slopes @ known.mean(0))

    def offset(self, rows: Rows) -> Tensor:
        """The part (n, m) of the logits that does not depend on Z."""
        observed = rows.covariates if self.damping == 1 else rows.covariates / self.damping
        if self.seen.size:
            observed = torch.cat([observed, self.seen.filled(rows.proxies)], -1)
        return self.intercept + observed @ self.observed_slopes.T

    def at_levels(self, logits: Tensor) -> Tensor:
        """From logits (..., size) to the log odds of the arms, or of a dose's knots."""
        return logits if self.base is None else logits @ self.features.table.T + (self.features.log_masses + self.base)

    def slopes_at_levels(self, slopes: Tensor) -> Tensor:
        """From the logits' slopes (size, e) to those of the log odds."""
        return slopes if self.base is None else self.features.table @ slopes

    def observe(self, logits: Tensor, rows: Rows) -> None:
        """The Pyro site of the treatment."""
        law = ArmChoice(logits=self.at_levels(logits).mT.contiguous().mT, validate_args=False)
        if self.features.dosed:
            pyro.factor("treatment", (law.logits * self.features.chosen(rows)).sum(-1))
        else:
            pyro.sample("treatment", law, obs=rows.treatment)

    def residuals(self, logits: Tensor, rows: Rows) -> Tensor:
        """The features less their means under some logits."""
        return self.features(rows) - self.features.means(self.at_levels(logits).softmax(-1))
