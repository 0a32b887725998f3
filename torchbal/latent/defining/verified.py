"""A confounder that is known in some rows, and predicted in the others by a cross-fitted, calibrated score."""

import math
from collections.abc import Hashable
from functools import partial
from itertools import product

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot, pad

from torchbal._internal.regression import WeightedRegression, standardize
from torchbal._internal.symmetry import hashed, row_keys
from torchbal.data.measures.views import axis_columns
from torchbal.data.schema import Schema
from torchbal.latent.defining.base import LatentModule
from torchbal.latent.defining.distributions import NormalBlock
from torchbal.latent.defining.features import ProxyFeatures
from torchbal.latent.defining.measurement import TreatmentModel, parameter
from torchbal.latent.defining.sides import proxy_columns, proxy_names
from torchbal.latent.rows import Rows


class VerifiedModule(LatentModule):
    """Z given the score and the covariates, and the treatment given Z, which all rows inform.

    The score is linear in the proxies. A row takes it from the fold that a hash of its proxies picks, whose verified
    rows it was not trained on. So it is as good on verified rows as on others, and their calibration holds for all.
    With `direct`, the treatment depends on the score as well as on Z. With `balanced`, so may the outcome.
    """

    maps: Tensor
    scaling: Tensor
    """The mean and the standard deviation of each score."""

    def __init__(self, schema: Schema, dimensions: int, direct: bool = False, balanced: bool = False) -> None:
        super().__init__(schema, dimensions, nn.Identity())
        self.place = next(j for j, column in enumerate(schema.proxies) if column.verified)
        column, others = schema.proxies[self.place], [j for j in range(len(schema.proxies)) if j != self.place]
        self.discrete, self.features = bool(column.levels), ProxyFeatures(schema.proxies, others)
        self.traits = tuple(f"{column.name}={level}" for level in column.levels) or (str(column.name),)
        self.width, self.treatment = dimensions + len(schema.treatments), TreatmentModel(schema, dimensions)
        self.register_buffer(
            "maps", torch.zeros(self._tuning.verified_folds, 1 + self.features.size, dimensions, dtype=torch.float64)
        )
        self.log_slope, self.intercept, self.log_noise = (
            parameter(),
            parameter(dimensions),
            parameter(int(not self.discrete)),
        )
        scores = self.traits[self.discrete :] if balanced else ()
        axes = axis_columns(schema.views)
        plain = [j for j in others if schema.proxies[j].name not in axes and not schema.proxies[j].affects_outcome]
        self.beside = plain if balanced and len(proxy_names(schema, plain)) <= self._tuning.most_beside_score else []
        self.schema, self.summaries = (
            schema,
            (*(f"score for {name}" for name in scores), *proxy_names(schema, self.beside)),
        )
        if balanced:
            self.register_buffer("scaling", torch.ones(2, len(scores), dtype=torch.float64))
        self.covariate_slopes = parameter(dimensions, len(schema.covariate_names))
        self.score_slopes = parameter(self.treatment.features.size, dimensions) if direct else None
        # The leading axes of a view are penalized least.
        relative = {name: own for view in schema.views for name, own in _relative_scales(schema, view.axis_names)}
        self._scales = [relative.get(schema.proxies[j].name, 1.0) for j in self.features.owner.tolist()]

    def _design(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """The features with a constant first, and each row's fold."""
        values = self.features(rows.proxies).nan_to_num()
        if self._row_key.numel():
            hashes = hashed(row_keys(rows.proxies, self._row_key), 1009)
        else:  # A model that was saved without a key hashes the columns by their position.
            mix = torch.arange(1, values.shape[1] + 1, device=values.device)
            hashes = ((values.clamp(-1e3, 1e3) * 64).round().long() * mix).sum(-1) % 1009
        return pad(values, (1, 0), value=1.0), hashes % len(self.maps)

    @torch.no_grad()
    def start(self, rows: Rows) -> None:
        """Of several fits, keep the one whose held-out scores predict the verified rows best."""
        (design, folds), labels, tuning = self._design(rows), rows.proxies[:, self.place], self._tuning
        known, best = ~labels.isnan(), math.inf
        targets = (
            one_hot(labels.nan_to_num().long(), self.dimensions).to(design)
            if self.discrete
            else labels.nan_to_num()[:, None]
        )
        ridge = design.new_tensor(self._scales).pow(-2).diag_embed()
        for penalty, steps in product(tuning.verified_penalties, tuning.verified_steps if self.discrete else (0,)):
            fit = partial(_discriminant, steps=steps) if self.discrete else _regression
            maps = torch.stack(
                [fit(design, targets, known & (folds != k), penalty * ridge) for k in range(len(self.maps))]
            )
            scores = torch.einsum("nd,ndk->nk", design[known], maps[folds[known]])
            loss, slope = _calibrated_loss(scores, targets[known], self.discrete)
            if loss < best:
                best = loss
                self.maps.copy_(slope * maps)
        self.log_noise.fill_(math.log(max(best, 1e-4)) / 2)
        self.treatment.start(rows)
        if self.summaries:
            self.scaling.copy_(torch.stack(standardize(self._contrasts(rows), torch.ones_like(labels))[1:]))

    def _scores(self, rows: Rows) -> Tensor:
        design, folds = self._design(rows)
        picked = (folds == torch.arange(len(self.maps), device=folds.device)[:, None]).to(design.dtype)
        return (design @ self.maps * picked[..., None]).sum(0)

    def _location(self, rows: Rows) -> Tensor:
        return self.log_slope.exp() * self._scores(rows) + self.intercept + rows.covariates @ self.covariate_slopes.T

    def _contrasts(self, rows: Rows) -> Tensor:
        scores = self._scores(rows)
        return (scores - scores.mean(1, keepdim=True))[:, 1:] if self.discrete else scores

    @torch.no_grad()
    def summarize(self, rows: Rows) -> Tensor:
        """The `rows`' score, or for classes their centred log odds.

        The draws depend on the proxies only through it. So with it beside them, whatever else the proxies say of the
        outcome is not taken for the confounder's effect, which the verified rows then identify. A few single proxies
        follow it, since they also take noise out of the outcome.
        """
        scores = (self._contrasts(rows) - self.scaling[0]) / self.scaling[1]
        return torch.cat([scores, proxy_columns(self.schema, self.beside, rows)], -1) if self.beside else scores

    def model(self, rows: Rows) -> None:
        labels, loc = rows.proxies[:, self.place], self._location(rows)
        with self.plate(rows):
            if self.discrete:
                z = pyro.sample("z", dist.OneHotCategorical(logits=loc, validate_args=False))
                other = labels[:, None] != torch.arange(self.dimensions, device=loc.device)
                pyro.factor("verified", -1e3 * (z * (other & ~labels.isnan()[:, None])).sum(-1))
            else:
                z = pyro.sample("z", NormalBlock(loc, self.log_noise.exp()))
                pyro.sample("verified", NormalBlock(z, z.new_full((1,), self._tuning.noise_floor)), obs=labels[:, None])
            logits = z @ self.treatment.slopes.T + self.treatment.offset(rows)
            if self.score_slopes is not None:
                logits = logits + (loc.softmax(-1) if self.discrete else loc) @ self.score_slopes.T
            self.treatment.observe(logits, rows)

    def guide(self, rows: Rows) -> None:
        with self.plate(rows):
            if self.discrete:
                pyro.sample("z", dist.OneHotCategorical(logits=self(rows, self.classes(rows)).T, validate_args=False))
            else:
                loc, root = self._guide_moments(rows)
                pyro.sample("z", dist.MultivariateNormal(loc, scale_tril=root, validate_args=False))

    def _guide_moments(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """Exact but for the treatment, which the importance weights bring in."""
        labels, loc = rows.proxies[:, self.place, None], self._location(rows).detach()
        prior, own = (
            (-2 * self.log_noise.detach()).exp(),
            ~labels.isnan() * loc.new_tensor(self._tuning.noise_floor) ** -2,
        )
        return (prior * loc + own * labels.nan_to_num()) / (prior + own), (prior + own).rsqrt()[..., None]


def _relative_scales(schema: Schema, names: list[str]) -> list[tuple[Hashable, float]]:
    scales = [(column.name, column.scale) for column in schema.proxies if column.name in names]
    typical = math.sqrt(sum(scale**2 for _, scale in scales) / len(scales))
    return [(name, scale / typical) for name, scale in scales]


def _regression(design: Tensor, targets: Tensor, used: Tensor, ridge: Tensor) -> Tensor:
    penalty = pad(ridge * len(ridge), (1, 0, 1, 0)) + 1e-6 * torch.ones_like(design[0]).diag_embed()
    return WeightedRegression(design[used], penalty=penalty).slopes(targets[used])


def _discriminant(design: Tensor, targets: Tensor, used: Tensor, ridge: Tensor, steps: int) -> Tensor:
    """Linear discriminant analysis, followed by steps of EM in which the other rows count by their memberships."""
    values, members = design[:, 1:], targets * used[:, None]
    scatter = values[used].T @ values[used]
    for step in range(steps + 1):
        scatter = values.T @ values if step == 1 else scatter
        sizes = members.sum(0)[:, None] + 1
        means = members.T @ values / sizes
        within = (scatter - means.T @ (sizes * means)) / sizes.sum()
        slopes = torch.linalg.solve(within + ridge, means.T)
        result = torch.cat([((sizes / sizes.sum()).log()[:, 0] - (means.T * slopes).sum(0) / 2)[None], slopes])
        # The penalty shrinks the logits, which would leave the memberships too even.
        sharpness = (means.T * slopes).sum() / (slopes * (within @ slopes)).sum().clamp(min=1e-12)
        members = targets.where(used[:, None], (sharpness * design @ result).softmax(1))
    return result


def _calibrated_loss(scores: Tensor, targets: Tensor, discrete: bool) -> tuple[float, float]:
    """The least log loss or squared error over a grid of slopes, and that slope."""
    slopes = torch.logspace(-1.5, 1.5, 25, dtype=scores.dtype, device=scores.device)
    scaled = slopes[:, None, None] * scores
    loss, place = (
        ((-targets * scaled.log_softmax(-1)) if discrete else (targets - scaled).square()).sum(-1).mean(1).min(0)
    )
    return float(loss), float(slopes[place])
