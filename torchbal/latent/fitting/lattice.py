"""The likelihood of the flexible model, summed over points that all rows share.

Its log joint density at row i and point s is left[i] · right[s] − log(row_odds[i] · point_odds[s]) plus a constant of
the row. So the posteriors of all rows, and the gradient, take a few matrix products.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchbal._internal.linalg import without_tiny
from torchbal.latent.fitting.information import Information, squared
from torchbal.latent.fitting.likelihood import Likelihood
from torchbal.latent.rows import Draws, Rows, slices

if TYPE_CHECKING:
    from torchbal.latent.defining.flexible.module import Encoded, FlexibleModule

# A tile of rows by points stays in one core's cache.
_TILE_VALUES, _ACCELERATOR_TILE_VALUES, _LARGEST_TILE = 2**18, 2**25, 4096
# Smaller chances would be subnormal numbers in float32, which a processor multiplies a hundred times more slowly.
_LEAST_LOG = -40.0


class _Factors(NamedTuple):
    """The first four belong to the rows, and the rest to the points."""

    left: Tensor
    constants: Tensor
    row_odds: Tensor
    pulls: Tensor
    right: Tensor
    point_odds: Tensor
    log_prior: Tensor


class _Tile(NamedTuple):
    """Some rows at all points, (rows, S)."""

    rows: slice
    posterior: Tensor
    prior: Tensor
    totals: Tensor
    """The sum of the treatments' odds."""
    by_row: Tensor


def _exponentiated(logs: Tensor) -> tuple[Tensor, Tensor]:
    """The softmax of each line, in place, and its logsumexp."""
    top = logs.amax(1, keepdim=True)
    total = logs.sub_(top).clamp_(min=_LEAST_LOG).exp_().sum(1, keepdim=True)
    return logs.div_(total), (top.double() + total.log())[:, 0]


class LatticeLikelihood(Likelihood):
    """Of a `FlexibleModule`. The steps to the maximum are computed in float32, and the draws in float64."""

    module: FlexibleModule
    adaptive, reach = True, 6.0
    rounds, steps = 6, 20

    def __init__(
        self,
        module: FlexibleModule,
        rows: Rows,
        draws: int | None = None,
        seed: int = 0,
        prefix: str = "",
        weights: Tensor | None = None,
    ) -> None:
        super().__init__(module, rows, draws, seed, prefix, weights)
        self.points, self.all_weights = module.basis.points, torch.cat(self.weights)
        with torch.no_grad():
            self.encoded, self.basis = module.encoded(rows), module.basis(self.points)
        values = _TILE_VALUES if self.points.is_cpu else _ACCELERATOR_TILE_VALUES
        self.tile_rows = min(_LARGEST_TILE, values // len(self.points))

    def _chunk_rows(self) -> int:
        return self.size

    @property
    def tolerance(self) -> float:
        """What is left spreads over all parameters, so this moves an estimate by some 3% of its standard error."""
        return max(0.05, len(self.tilt) / 1000)

    def _factors(self, own: Encoded) -> _Factors:
        module, laws, law = self.module, self.module.proxies, self.module.treatment
        curves, odds = self.basis @ laws.curves().T, self.basis @ law.curves().T
        pulls, log_prior = own.terms @ module.prior.slopes().T, self.basis @ module.prior.shape()[0]
        log_prior = log_prior + module.basis.log_masses
        # Both parts of the log odds are shifted so that their largest is 0, which cancels in the chances.
        offsets, at_points = law.offsets(own.known), odds @ law.contrasts.T
        offsets, top = offsets - offsets.detach().amax(1, keepdim=True), at_points.detach().amax(1, keepdim=True)
        of_proxies = torch.cat([laws.by_curve(own.features), own.present], 1) / module.noise_factor
        ones = torch.ones_like(pulls[:, :1])
        return _Factors(
            torch.cat([of_proxies, own.chosen @ law.contrasts, pulls, ones], 1),
            laws.constants(own.features, own.log_base) / module.noise_factor + (own.chosen * offsets).sum(1),
            offsets.clamp(min=_LEAST_LOG).exp(),
            pulls,
            torch.cat([curves, -laws.normalizers(curves), odds, self.points, log_prior[:, None] - top], 1),
            (at_points - top).clamp(min=_LEAST_LOG).exp(),
            log_prior,
        )

    def _tiles(self, factors: _Factors) -> Iterator[_Tile]:
        """In the type of the `factors`, which have no gradient."""
        points = self.points.to(factors.left).T
        for rows in slices(len(factors.left), self.tile_rows):
            prior, normalizers = _exponentiated(torch.addmm(factors.log_prior, factors.pulls[rows], points))
            totals = factors.row_odds[rows] @ factors.point_odds.T
            posterior, logs = _exponentiated(totals.log().addmm_(factors.left[rows], factors.right.T, beta=-1))
            yield _Tile(rows, posterior, prior, totals, logs - normalizers)

    @torch.no_grad()
    def _exact_tiles(self) -> Iterator[_Tile]:
        factors = self._factors(self.encoded)
        for tile in self._tiles(factors):
            yield tile._replace(by_row=tile.by_row + factors.constants[tile.rows])

    def by_row(self) -> Tensor:
        return torch.cat([tile.by_row for tile in self._exact_tiles()])

    def posterior_means(self) -> Tensor:
        """(n, p)."""
        return torch.cat([tile.posterior @ self.points for tile in self._exact_tiles()])

    def point_shares(self) -> Tensor:
        """(S,): the mean of the rows' posteriors."""
        return torch.stack([tile.posterior.sum(0) for tile in self._exact_tiles()]).sum(0) / self.size

    def _drawn(self, posterior: Tensor) -> Tensor:
        """(n, B): the points that stand for each row. One trait keeps all, and several get a systematic sample."""
        if self.module.dimensions == 1:
            return torch.arange(posterior.shape[1], device=posterior.device).expand_as(posterior)
        count = self.draws or self.tuning.lattice_draws
        places = (torch.arange(count, device=posterior.device).to(posterior) + 0.5) / count
        return torch.searchsorted(posterior.cumsum(1), places.repeat(len(posterior), 1))

    def weighted_draws(self) -> Draws:
        def of_tile(tile: _Tile) -> tuple[Tensor, Tensor]:
            z = self.points[self._drawn(tile.posterior)]
            logs = tile.posterior.log() if self.module.dimensions == 1 else torch.zeros_like(z[..., 0])
            return z, logs.log_softmax(1)

        return Draws(*map(torch.cat, zip(*map(of_tile, self._exact_tiles()), strict=True)))

    @torch.no_grad()
    def residuals(self, rows: Rows, z: Tensor) -> Tensor:
        """Of the proxies' leading features, and the treatment's, at draws z (B, n, p) from the lattice."""
        module, laws, law, own = self.module, self.module.proxies, self.module.treatment, self.module.encoded(rows)
        # The points are in the order of a dictionary.
        digits = 1e3 ** torch.arange(module.dimensions - 1, -1, -1, device=z.device).to(z)
        places = torch.searchsorted(self.points @ digits, (z @ digits - 1e-3).contiguous())
        means = laws.means(self.basis @ laws.curves().T).flatten(1)[:, laws.leading]
        of_proxies = own.features.flatten(1)[:, laws.leading] - means[places] * own.present[:, laws.leading_owner]
        chances = ((self.basis @ (law.contrasts @ law.curves()).T)[places] + law.offsets(own.known)).softmax(-1)
        return torch.cat([of_proxies, law.features.means(own.chosen - chances)], -1)

    def _add_slopes(self, slopes: _Factors, factors: _Factors, tile: _Tile, masses: Tensor) -> None:
        """Add the gradient in the `factors` of Σ masses (rows, S) · log joint density. The masses are overwritten."""
        rows, totals = tile.rows, masses.sum(1)
        slopes.constants[rows], slopes.left[rows] = totals, masses @ factors.right
        slopes.right.addmm_(masses.T, factors.left[rows])
        slopes.pulls[rows] = -totals[:, None] * (tile.prior @ self.points.to(masses))
        slopes.log_prior.sub_(totals @ tile.prior)
        masses.div_(tile.totals)
        slopes.row_odds[rows] = -masses @ factors.point_odds
        slopes.point_odds.addmm_(masses.T, factors.row_odds[rows], alpha=-1)

    def _chained(self, factors: _Factors, slopes: _Factors) -> Tensor:
        pairs = [(each, slope.to(each)) for each, slope in zip(factors, slopes, strict=True) if each.requires_grad]
        outputs, gradients = zip(*pairs, strict=True)
        parts = torch.autograd.grad(outputs, [*self.parameters.values()], gradients, True, materialize_grads=True)
        return torch.cat(parts)

    @torch.enable_grad()
    def unpenalized(self) -> tuple[Tensor, Tensor]:
        factors = self._factors(self.encoded)
        rough = _Factors(*(each.detach().float() for each in factors))
        slopes, value = _Factors(*map(torch.zeros_like, rough)), self.all_weights @ factors.constants.detach()
        for tile in self._tiles(rough):
            weights = self.all_weights[tile.rows]
            value = value + weights @ tile.by_row
            self._add_slopes(slopes, rough, tile, tile.posterior.mul_(weights.float()[:, None]))
        return value, self._chained(factors, slopes)

    @torch.enable_grad()
    def pull_back(self, slopes: Tensor, factors: Tensor | None, known: Draws | None = None) -> Tensor:
        own = self._factors(self.encoded)
        plain = _Factors(*(each.detach() for each in own))
        first, second = (_Factors(*map(torch.zeros_like, plain)) for _ in range(2))
        for tile in self._tiles(plain):
            at_points = torch.zeros_like(tile.posterior).scatter_add_(1, self._drawn(tile.posterior), slopes[tile.rows])
            self._add_slopes(first, plain, tile, at_points)
            if factors is not None:
                self._add_slopes(second, plain, tile, tile.posterior * factors[tile.rows, None])
        return torch.stack([self._chained(own, first), self._chained(own, second)], 1)

    @torch.no_grad()
    def _score_tiles(self) -> Iterator[Tensor]:
        """The gradient (rows, P) of each row's log-likelihood, in float32."""
        module, laws, law = self.module, self.module.proxies, self.module.treatment
        factors, basis = _Factors(*(each.float() for each in self._factors(self.encoded))), self.basis.float()
        curves = self.basis @ laws.curves().T
        means, first_curves = laws.means(curves), laws.by_feature(curves)[..., 0].float()
        (curve, column), (warped, feature) = laws.curves.places, laws.warps.places
        owner, contrasts = laws.slots[curve] // means.shape[-1], law.contrasts.float()
        of_curves = laws.by_curve(means).float()[:, curve] * basis[:, column]
        of_warps, means = means[:, warped, feature].float() * first_curves[:, warped], means.float()
        owners = {name.removesuffix(".raw"): each for name, each in module.penalized.items() if name in self.parameters}
        for tile in self._tiles(factors):
            own, posterior = self.encoded.take(tile.rows), tile.posterior
            observed, (features, _, present, terms, known, chosen) = (
                laws.by_curve(own.features).float(),
                (each.float() for each in own),
            )
            expected, row_odds, relative = posterior @ basis, factors.row_odds[tile.rows], posterior / tile.totals
            surprise, gaps = chosen - row_odds * (relative @ factors.point_odds), expected - tile.prior @ basis
            fitted = [((row_odds * each) @ factors.point_odds.T).mul_(relative) @ basis for each in contrasts.T]
            matrices = {
                "proxies.intercepts": features - present[..., None] * (posterior @ means.flatten(1)).view_as(features),
                "prior.shape": gaps,
                "prior.slopes": gaps[:, : module.dimensions, None] * terms[:, None],
                "treatment.curves": (chosen @ contrasts)[..., None] * expected[:, None] - torch.stack(fitted, 1),
                "treatment.slopes": (surprise @ contrasts)[..., None] * known[:, None],
                "treatment.intercepts": surprise,
            }
            free = {
                "proxies.curves": observed[:, curve] * expected[:, column]
                - present[:, owner] * (posterior @ of_curves),
                "proxies.warps": features[:, warped, feature] * (posterior @ first_curves)[:, warped]
                - present[:, warped] * (posterior @ of_warps),
            }
            parts = []
            for name, owned in owners.items():
                scores = free[name] if name in free else matrices[name].flatten(1)[:, owned.index]
                parts.append(scores * (owned.factors / (module.noise_factor if "proxies" in name else 1)).float())
            yield torch.cat(parts, 1)

    def scores(self) -> Tensor:
        return torch.cat(list(self._score_tiles()))

    def information(self, *, rough: bool = False) -> Information:
        return self.information_from(self._score_tiles())

    def information_from(self, parts: Iterable[Tensor]) -> Information:
        """From the `scores` of consecutive parts of the rows."""
        total, done = self.tilt.new_zeros(len(self.tilt), len(self.tilt)), 0
        for scores in parts:
            total += squared(without_tiny(scores * self.all_weights[done : done + len(scores), None].sqrt().float()).T)
            done += len(scores)
        total.diagonal().add_(self.tuning.prior_scale**-2)
        return Information.of(total)

    def slopes_along(self, direction: Tensor) -> Tensor:
        return torch.cat([scores.double() @ direction for scores in self._score_tiles()])

    def leave_one_out(self, information: Information) -> Tensor:
        leverages = torch.cat([information.whiten(each.T.double()).square().sum(0) for each in self._score_tiles()])
        return self.by_row() - self.all_weights * leverages
