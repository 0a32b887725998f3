"""The first stage of a proximal bridge, whose draws take the place of the hidden confounder's.

If V are proxies that do not affect the outcome and W those that the logger did not see, then E[Y | V, T, C] is
E[h(W, T, C) | V, T, C] for a bridge function h, whose mean under a treatment is that treatment's value. That is the
equation which balancing solves, with W given (V, T, C) for Z.
"""

import math

import pyro
import torch
from torch import Tensor, nn

from torchbal._internal.regression import WeightedRegression
from torchbal._internal.symmetry import skew_signs
from torchbal.data import Schema
from torchbal.latent.defining.base import LatentModule
from torchbal.latent.defining.distributions import SharedNormal
from torchbal.latent.defining.measurement import parameter
from torchbal.latent.defining.nodes import Nodes
from torchbal.latent.defining.sides import Sides, first_stage
from torchbal.latent.defining.treatment import TreatmentFeatures
from torchbal.latent.rows import Rows

_LANDMARKS, _DOSE_LANDMARKS = 16, 48


class BridgeModule(LatentModule):
    """In each arm, a normal regression of the combinations of W that V predicts, on V and the covariates.

    With `kernel`, the regression also has Gaussian bumps around some of the rows. A dose has one regression, in which
    its normal score is a further input, and changes the slopes of the others.

    With `curved`, the bumps are functions of the linear prediction of W, which has few dimensions however many the
    inputs are. Either kind of bump lets the draws serve an outcome that is not linear in them: under a first stage that
    missed a curve, the second would take that curve for the outcome's.
    """

    observes_z = True
    axes: Tensor
    landmarks: Tensor
    prediction: Tensor

    def __init__(
        self, schema: Schema, dimensions: int, kernel: bool = False, curved: bool = False, bumps_per_dimension: int = 6
    ) -> None:
        super().__init__(schema, dimensions, nn.Identity())
        self.schema, self.sides, self.linear = schema, Sides.of(schema), not (kernel or curved)
        self.traits = tuple(f"outcome-side proxies {k + 1}" for k in range(dimensions))
        self.width, self.features = dimensions + len(schema.treatments), TreatmentFeatures(schema)
        proxies, covariates = torch.zeros(0, len(schema.proxies)), torch.zeros(0, len(schema.covariate_names))
        blank, dosed = Rows(proxies, covariates, torch.zeros(0, dtype=torch.long)), self.features.dosed
        first, second, known = (part.shape[1] for part in self.sides.columns(schema, blank))
        inputs, bumps = first + known + dosed, kernel * (_DOSE_LANDMARKS if dosed else _LANDMARKS)
        self.register_buffer("axes", torch.zeros(second, dimensions, dtype=torch.float64))
        self.curved, self._inputs = curved, inputs
        if curved:
            bumps = min(bumps_per_dimension * dimensions, _LANDMARKS)
            self.register_buffer("prediction", torch.zeros(inputs, dimensions, dtype=torch.float64))
        self.register_buffer("landmarks", torch.zeros(bumps, dimensions if curved else inputs, dtype=torch.float64))
        arms, of_dose = (1, first + known + self.features.size - 2) if dosed else (len(schema.treatments), 0)
        self.slopes = parameter(arms, 1 + inputs + bumps + of_dose, dimensions)
        self.log_scales, self.lower = parameter(dimensions), parameter(dimensions, dimensions)

    def _design(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """The regressors (n, k), and the observed combinations of W (n, p)."""
        first, second, known = self.sides.columns(self.schema, rows)
        inputs, of_dose = torch.cat([first, known], -1), []
        if self.features.dosed:
            _, score, others = self.features(rows).tensor_split([1, 2], -1)
            inputs, of_dose = torch.cat([inputs, score], -1), [inputs * score, others]
        points = inputs @ self.prediction if self.curved else inputs
        squares = (
            points.square().sum(-1, keepdim=True) + self.landmarks.square().sum(-1) - 2 * points @ self.landmarks.T
        )
        bumps = (-squares / (2 * points.shape[1])).exp() * (self._tuning.bump_height if self.curved else 1)
        return torch.cat([torch.ones_like(inputs[:, :1]), inputs, bumps, *of_dose], -1), second @ self.axes

    def _arms(self, rows: Rows) -> Tensor:
        """Each row's regression."""
        return torch.zeros_like(rows.treatment) if self.features.dosed else rows.treatment

    @torch.no_grad()
    def start(self, rows: Rows) -> None:
        self.axes.copy_(first_stage(self.schema, rows, self._tuning).axes[:, : self.dimensions])
        if self._tuning.symmetric:
            self.axes.mul_(skew_signs(self._design(rows)[1]))
        design, observed = self._design(rows)
        inputs = design[:, 1 : 1 + self._inputs]
        if self.curved:
            regression = WeightedRegression(torch.cat([inputs, self.features(rows)], 1), penalty=1.0)
            slopes = regression.slopes(observed)[: self._inputs]
            self.prediction.copy_(slopes / (inputs @ slopes).std(0).clamp(min=1e-12))
            self.landmarks.copy_(_spread_out(inputs @ self.prediction, len(self.landmarks), self._tuning.outer_share))
            return
        shares = torch.linspace(0.02, 0.98, len(self.landmarks), device=inputs.device)
        key, ranks = inputs[:, 0], (shares * rows.size).long()
        if self._tuning.symmetric:
            # The ranks mirror each other, since the main axis has no sign of its own.
            key = inputs @ torch.linalg.eigh(inputs.T.cov().view(inputs.shape[1], -1))[1][:, -1]
            ranks = ranks.where(shares < 0.5, rows.size - 1 - ranks.flip(0))
        self.landmarks.copy_(inputs[key.argsort(stable=True)[ranks]])

    @torch.no_grad()
    def solve(self, rows: Rows, weights: Tensor) -> None:
        """Move to the likelihood's maximum. Along each axis of the noise it is a ridge regression."""
        (design, observed), floor = self._design(rows), self._tuning.noise_floor
        prior = torch.full_like(design[0], self._tuning.prior_scale**-2).diag_embed()
        noise = torch.ones_like(observed[0]).diag_embed()
        members = [(self._arms(rows) == arm).nonzero()[:, 0] for arm in range(len(self.slopes))]
        both, residuals = torch.cat([design, observed], -1), torch.empty_like(observed)
        sums = [(design[own] * weights[own, None]).T @ both[own] for own in members]
        for _ in range(2):
            variances, axes = torch.linalg.eigh(noise)
            for own, products, slopes in zip(members, sums, self.slopes, strict=True):
                gram, cross = products.tensor_split([len(prior)], 1)
                solved = torch.linalg.solve(gram + variances[:, None, None] * prior, (cross @ axes).T[..., None])
                slopes.copy_(solved[..., 0].T @ axes.T)
                residuals[own] = observed[own] - design[own] @ slopes
            noise = residuals.T @ (weights[:, None] * residuals) / weights.sum()
            noise.diagonal().clamp_(min=floor**2).mul_(1 + 1e-9)
        root = torch.linalg.cholesky(noise)
        self.lower.copy_(root.tril(-1))
        self.log_scales.copy_((root.diagonal() - floor).clamp(min=floor / 10).log())

    def _law(self, rows: Rows) -> SharedNormal:
        arms = self._arms(rows)[:, None] == torch.arange(len(self.slopes), device=self.slopes.device)
        loc = (arms[..., None] * (self._design(rows)[0] @ self.slopes).transpose(0, 1)).sum(1)
        return SharedNormal(loc, self.lower.tril(-1) + (self._tuning.noise_floor + self.log_scales.exp()).diag_embed())

    def model(self, rows: Rows) -> None:
        with self.plate(rows):
            pyro.sample("z", self._law(rows))

    def guide(self, rows: Rows) -> None:
        """The draws ignore the row's own W, so the model is its own guide."""
        self.model(rows)

    def _guide_moments(self, rows: Rows) -> tuple[Tensor, Tensor]:
        law = self._law(rows)
        return law.loc, law.root.expand(rows.size, -1, -1)

    def likelihood_nodes(self, rows: Rows, count: int | None = None, seed: int = 0) -> Nodes:
        z = self._design(rows)[1][None]
        return Nodes(z, torch.zeros_like(z[..., 0]), z.new_zeros(1, 1))


def _spread_out(points: Tensor, count: int, outer_share: float) -> Tensor:
    """Points that lie far apart, leaving out the outermost. Neither their order nor an axis's sign matters."""
    distances = (points - points.mean(0)).square().sum(1)
    points = points[distances.argsort()[: math.ceil((1 - outer_share) * len(points))]]
    chosen, nearest = [points[0]], torch.full_like(points[:, 0], torch.inf)
    for _ in range(count - 1):
        nearest = nearest.minimum((points - chosen[-1]).square().sum(1))
        chosen.append(points[nearest.argmax()])
    return torch.stack(chosen)
