"""A correlated factor model."""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchbal._internal.linalg import entries_at
from torchbal._internal.seeding import seeded
from torchbal._internal.stacking import possibly, product
from torchbal.data import Schema
from torchbal.latent.defining import spectral
from torchbal.latent.defining.base import Encoder
from torchbal.latent.defining.distributions import SharedNormal, softmax_derivatives
from torchbal.latent.defining.measured import MeasuredModule, Repair, TraitSpread
from torchbal.latent.defining.measurement import parameter
from torchbal.latent.defining.warp import Warp
from torchbal.latent.rows import Rows


class FactorModule(MeasuredModule):
    """Z ~ N(A · covariates, R) with R a correlation matrix; each proxy is a generalized linear function of Z.

    With named groups a proxy loads on its own trait. Otherwise every proxy loads on every factor, except for one
    anchor per factor, which fixes the rotation. Replicates share one loading and one noise, and each has its own mean.
    """

    position: Tensor
    further_steps = 0
    """Ever shorter ones toward the posterior's mode, for a likelihood that is nearly a step."""

    def __init__(self, schema: Schema, dimensions: int, warp: bool = True, damping: int = 1) -> None:
        super().__init__(schema, dimensions, Encoder(schema, dimensions, hidden=32, layers=1), damping)
        self.warp, self.may_warp = Warp(schema), warp
        self.raw_correlation = parameter(dimensions, dimensions)
        if schema.doses is not None:
            self.spreads.extend(TraitSpread(k, self.treatment.features.size) for k in range(dimensions))
        self.named = bool(schema.traits)
        free = torch.ones(self.measurement.features.size, dimensions, dtype=torch.bool)
        if self.named:
            self.traits = schema.traits
            groups = [schema.proxies[j].trait for j in self.measurement.features.owner.tolist()]
            free = torch.tensor([[group in (trait, None) for trait in schema.traits] for group in groups])
        else:
            free[:dimensions] = torch.eye(dimensions, dtype=torch.bool)
        self.free_loadings, self._trait_sizes = parameter(int(free.sum())), free.sum(0).tolist()
        self.register_buffer("position", _positions(free))

    @property
    def loadings(self) -> Tensor:
        places = self.position[self.measurement.shared] if self.measurement.has_replicates else self.position
        own = entries_at(pad(self.free_loadings, (1, 0)), places)
        return self.repaired("loadings", pad(own, (0, self.nuisance))) if self.repairs else own

    def add(self, repair: Repair) -> None:
        super().add(repair)
        if repair.nuisance:
            self.nuisance, self.dimensions = self.nuisance + repair.nuisance, self.dimensions + repair.nuisance
            with seeded(0), torch.device("cpu"):
                self.encoder = Encoder(self.schema, self.dimensions, hidden=32, layers=1).to(self.position.device)

    def normal_prior(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """The means (n, p) and the root of the covariance, before any repair of the shape."""
        root = self.raw_correlation.tril(-1) + torch.ones_like(self.raw_correlation[0]).diag_embed()
        means, root = self.trait_means(rows), root / root.norm(dim=-1, keepdim=True)
        if not self.nuisance:
            return means, root
        independent = pad(root.new_ones(self.nuisance), (len(root), 0)).diag_embed()
        return pad(means, (0, self.nuisance)), pad(root, (0, self.nuisance) * 2) + independent

    @torch.no_grad()
    def start(self, rows: Rows) -> None:
        if self.may_warp:
            self.warp.start(rows, self._tuning.symmetric)
        rows = self.warp(rows)
        correlation = spectral.correlations(self.measurement.features, rows)
        if self.measurement.has_replicates:
            # Gaps count as the mean, which hides how well a reading that few rows have agrees with the others.
            present = (~self.measurement.features(rows.proxies).isnan()).to(correlation)
            overlap, shared = present.T @ present, self.measurement.shared
            factors = overlap.diagonal().outer(overlap.diagonal()).sqrt() / overlap.clamp(min=1)
            pairs = (shared[:, None] == shared) & (torch.ones_like(shared).diag_embed() == 0)
            correlation = (correlation * factors).clamp(-0.95, 0.95).where(pairs, correlation)
        loadings, between = self._start_named(correlation) if self.named else self._start_anchored(correlation)
        unit = self.measurement.start(rows, (loadings @ between * loadings).sum(-1))
        between = 0.95 * between + 0.05 * torch.ones_like(between[0]).diag_embed()
        # The traits have variance 1 given the covariates, so what those explain is taken out of their scale.
        values, noise = spectral.standardized(self.measurement.features(rows.proxies)), 1 - loadings.square().sum(-1)
        weighted = loadings / noise.clamp(min=0.1)[:, None]
        precision = loadings.T @ weighted
        means = values @ weighted @ _inverse(precision + _inverse(between))
        slopes = spectral.regression(means, rows.covariates)
        explained = (rows.covariates - rows.covariates.mean(0)) @ slopes.T
        left = between - 0.9 * explained.T @ explained / rows.size
        root, failed = torch.linalg.cholesky_ex(left)
        root = root.where(failed == 0, torch.linalg.cholesky_ex(between).L)
        scale = root.norm(dim=-1)
        self.raw_correlation.copy_((root / root.diagonal()[:, None]).tril(-1))
        free = (self.position == 0).flatten().argsort(stable=True)[: len(self.free_loadings)]
        self.free_loadings.copy_((loadings * unit[:, None] * scale).flatten()[free])
        self.covariate_slopes.copy_(slopes / scale[:, None])
        center = self.covariate_slopes @ rows.covariates.mean(0)
        self.measurement.intercept.sub_(self.loadings[:, : len(center)] @ center)
        self.treatment.start(rows, means / scale + center)

    def _start_named(self, correlation: Tensor) -> tuple[Tensor, Tensor]:
        loadings, steps = correlation.new_zeros(self.position.shape), self._tuning.axis_steps
        for k, count in enumerate(self._trait_sizes):
            members = (self.position[:, k] == 0).argsort(stable=True)[:count]
            loadings[members, k] = spectral.principal_axes(correlation[members][:, members], 1, steps)[:, 0]
        covariance = loadings.T @ correlation @ loadings + 1e-3 * torch.ones_like(loadings[0]).diag_embed()
        scale = covariance.diagonal().sqrt()
        return loadings, covariance / scale / scale[:, None]

    def _start_anchored(self, correlation: Tensor) -> tuple[Tensor, Tensor]:
        loadings = spectral.principal_axes(correlation, len(self.traits), self._tuning.axis_steps)
        anchors = spectral.anchors(loadings)
        anchors = anchors if self._tuning.symmetric else anchors.sort().values
        anchored = torch.arange(len(loadings), device=anchors.device)[:, None] == anchors
        self.position.copy_(_positions(anchored | ~anchored.any(-1, keepdim=True)))
        axes = nn.functional.normalize(loadings[anchors], dim=-1)
        return loadings @ torch.linalg.pinv(axes), axes @ axes.T

    def _signs(self) -> Tensor | None:
        """A trait's sign follows that of its proxies. The sign of the row key's slope in the trait changes with it."""
        if not self._row_key.numel():
            return None
        features = self.measurement.features
        steps = torch.where(features.level >= 0, features.level - features.center, features.spread)
        slopes = (self._row_key[1, features.owner] * steps) @ self.loadings.detach()
        return 1 - 2 * (slopes < 0).to(slopes.dtype)

    def prior(self, rows: Rows) -> dist.TorchDistribution:
        return self.repaired("prior", SharedNormal(*self.normal_prior(rows)))

    def predictors(self, z: Tensor) -> Tensor:
        return product(z, self.loadings.T)

    def model(self, rows: Rows) -> None:
        super().model(self.warp(rows))

    def prepared(self, rows: Rows) -> Rows:
        return self.warp(rows)

    def log_jacobian(self, rows: Rows) -> Tensor | float:
        return self.warp.log_jacobian(rows) if self.warp.bent.any() else 0.0

    def _log_terms(self, rows: Rows, z: Tensor) -> dict[str, Tensor]:
        jacobian = {"jacobian": self.warp.log_jacobian(rows)} if self.warp.bent.any() else {}
        return super()._log_terms(rows, z) | jacobian

    @torch.no_grad()
    def slack_directions(self) -> list[dict[str, Tensor]]:
        columns, free = self.loadings.T[: len(self.traits)].contiguous(), self.position > 0
        axes = torch.ones_like(free[0], dtype=columns.dtype).diag_embed()
        turns = [{"free_loadings": own.outer(axis)[free]} for own in columns for axis in axes]
        return [*({"measurement.intercept": own} for own in columns), *turns]

    def separable_parameters(self) -> dict[str, Tensor]:
        parameters = super().separable_parameters()
        return parameters | {"free_loadings": parameters["loadings"][:, : len(self.traits)][self.position > 0]}

    def residuals(self, rows: Rows, z: Tensor) -> Tensor:
        return super().residuals(self.warp(rows), z)

    def guide(self, rows: Rows) -> None:
        proposal = self.proposal(rows)
        with self.plate(rows):
            pyro.sample("z", proposal)

    def proposal(self, rows: Rows) -> dist.MultivariateNormal:
        loc, root = self._guide_moments(rows)
        return dist.MultivariateNormal(loc, scale_tril=root, validate_args=False)

    def _guide_moments(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """The encoder corrects a Laplace approximation, so the guide keeps up with the model as that trains."""
        rows = self.warp(rows)
        # In training the guide's loss must not move the model. Afterwards the draws follow the parameters smoothly.
        with torch.set_grad_enabled(torch.is_grad_enabled() and not self.training):
            mode, root = self.laplace(rows)
        return self.corrected(rows, mode, root)

    def corrected(self, rows: Rows, mode: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
        """The guide's means and roots for `prepared` rows, from their `laplace` approximation."""
        shift, stretch = self.encoder(rows)
        return mode + (root * shift[:, None]).sum(-1), root @ stretch

    def laplace(self, rows: Rows, start: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The modes (n, p) for `prepared` rows, and the roots (n, p, p) of the covariances there.

        It takes a few Newton steps on the log posterior, which is concave without the curves of any repairs. From a
        `start` near the modes it takes only as many as it needs.
        """
        loc, root = self.normal_prior(rows)
        prior_precision, loadings = _inverse(root @ root.T), self.loadings
        offset, slopes, chosen = self.log_odds(rows)
        of_arms = softmax_derivatives(
            offset.T[:, None], slopes[:, None, : self.dimensions], chosen.T.contiguous()[:, None]
        )
        normal = self.measurement.counts[0] == rows.proxies.shape[1] and not self.heavy_tails
        shifts = self.repaired("predictors", self.measurement.intercept[None], rows)
        of_proxies = self.measurement.derivatives(shifts, loadings, rows, self.tails)
        z, precision, arrived = loc if start is None else start, prior_precision, None
        for number in range(self._tuning.mode_steps - normal + self.further_steps):
            (gradient, curvature), (arm_gradient, arm_curvature) = of_proxies(z), of_arms(z)
            here = prior_precision + curvature / self.noise_factor + arm_curvature
            precision = here if arrived is None else precision.where(arrived, here)
            gradient = (loc - z) @ prior_precision + gradient / self.noise_factor + arm_gradient
            step = gradient / precision[:, 0] if self.dimensions == 1 else torch.linalg.solve_ex(precision, gradient)[0]
            step = step if arrived is None else step * ~arrived
            # On a logistic likelihood a full step can overshoot into a flat tail, and never come back.
            longest = self._tuning.longest_mode_step / (2 ** max(0, number - 1) if self.further_steps else 1)
            z = z + (step if normal else step / (step.abs().amax(-1, keepdim=True) / longest).clamp(min=1))
            if start is not None and not possibly(
                ~(arrived := (step * gradient).sum(-1).mean() < self._tuning.short_mode_step)
            ):
                break
        return z, precision.rsqrt() if self.dimensions == 1 else torch.linalg.cholesky_ex(_inverse(precision)).L


def _inverse(matrices: Tensor) -> Tensor:
    """Of positive definite matrices. `inv` would make the host wait for a check that they are not singular."""
    return torch.linalg.inv_ex(matrices).inverse


def _positions(free: Tensor) -> Tensor:
    """For each loading, 0 if it is fixed at zero, else its place among the free ones, counted from 1."""
    return free.flatten().cumsum(0).view_as(free) * free
