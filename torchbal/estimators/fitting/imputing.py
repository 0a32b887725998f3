"""Missing covariates as hidden dimensions, with a normal posterior given the rest of the row and its treatment.

The outcome is never used, as it is not for the traits. The posterior mean is balanced, beside the indicator of the gap,
which takes up what the posterior's variance adds under a curved outcome.
"""

from dataclasses import dataclass, replace
from itertools import accumulate

import torch
from torch import Tensor

from torchbal._internal.regression import WeightedRegression
from torchbal.data.labels import show_all
from torchbal.data.schema import Schema, settings_of
from torchbal.estimators.fitting.logs import Chunk
from torchbal.estimators.weighting.batch import Batch
from torchbal.estimators.weighting.tuning import ImputationTuning
from torchbal.findings import Finding, repair
from torchbal.latent.defining.sides import Sides, proxy_columns
from torchbal.latent.defining.treatment import treatment_columns
from torchbal.latent.posteriors.posterior import Posterior
from torchbal.latent.rows import Rows

_CHUNK_ROWS = 4096


@dataclass(frozen=True, eq=False)
class Imputation:
    """The view of a log in which the covariates at `places` have their posterior means.

    Attributes:
        gaps: The place of each one's indicator.
        known: The places of the other covariates that predict them.
        proxies, axes: Those that may predict them, and the matrix from their centred columns to a few components.
        slopes, precision: Of the normal regression on the `design`.
    """

    schema: Schema
    places: list[int]
    gaps: list[int]
    known: list[int]
    proxies: list[int]
    axes: Tensor
    slopes: Tensor
    precision: Tensor

    def design(self, rows: Rows) -> Tensor:
        arms = treatment_columns(self.schema, rows)
        return torch.cat(
            [arms, rows.covariates[:, self.known], proxy_columns(self.schema, self.proxies, rows) @ self.axes], 1
        )

    def posterior(self, rows: Rows) -> tuple[Tensor, Tensor, Tensor]:
        """The means and variances (n, k), and the sum over the rows of the covariances."""
        values, missing = rows.covariates[:, self.places], rows.covariates[:, self.gaps] > 0
        prior = self.design(rows) @ self.slopes
        variances, total = torch.zeros_like(values), torch.zeros_like(self.precision)
        pulls, identity = -((values - prior) * ~missing) @ self.precision, torch.ones_like(total[0]).diag_embed()
        for index in missing.any(1).nonzero()[:, 0].split(_CHUNK_ROWS):
            both = missing[index, :, None] & missing[index, None]
            covariances = torch.linalg.inv(self.precision.where(both, identity)) * both
            means = prior[index] + (covariances * pulls[index, None]).sum(-1)
            values[index], variances[index] = means.where(missing[index], values[index]), covariances.diagonal(0, 1, 2)
            total += covariances.sum(0)
        return values, variances, total

    def __call__(self, chunk: Chunk) -> Batch:
        batch = chunk.batch
        balanced, spread = batch.balanced.clone(), torch.zeros_like(batch.rows.covariates)
        balanced[:, self.places], spread[:, self.places], _ = self.posterior(batch.rows)
        return batch._replace(balanced=balanced, spread=spread.sqrt())

    def influence(self, batch: Batch, pulls: Tensor) -> Tensor:
        """Each row's or cluster's share of the error of a figure whose slopes in the covariates are `pulls` (n, c)."""
        rows, weights, design = batch.rows, batch.sampling.relative(pulls), self.design(batch.rows)
        missing, total = rows.covariates[:, self.gaps] > 0, torch.zeros_like(weights)
        residuals = (self.posterior(rows)[0] - design @ self.slopes) @ self.precision / self.precision.diagonal()
        for place, gaps, errors in zip(self.places, missing.T, residuals.T, strict=True):
            direction = WeightedRegression(design, weights * ~gaps, 1.0).solve(design.T @ (pulls[:, place] * gaps))
            total += errors * ~gaps * (design @ direction)
        return batch.sampling.totals(total)

    @property
    def finding(self) -> Finding:
        names = [self.schema.covariate_names[gap].removesuffix(" missing") for gap in self.gaps]
        text = f"The missing values of {show_all(names)} were inferred from the rest of their rows."
        return repair("imputed_covariates", text)


def fit_imputation(schema: Schema, latent: object, tuning: ImputationTuning, batch: Batch) -> Imputation | None:
    """By EM. None if no covariate needs it. A category's gaps stay a category, and logged propensities need no help."""
    rows = batch.rows
    if not tuning.imputes or schema.propensity is not None or "missing_covariates" in settings_of(schema):
        return None
    ends = list(accumulate(len(column.feature_names) for column in schema.covariates))
    found = [
        (column.missing_share, end - 1)
        for column, end in zip(schema.covariates, ends, strict=True)
        if column.missing_share
        and len(column.feature_names) == 2
        and _can_be_imputed(rows.covariates[:, end - 2 : end])
    ]
    if not (gaps := sorted(gap for _, gap in sorted(found)[-tuning.most_imputed :])):
        return None
    places, proxies = [gap - 1 for gap in gaps], list(range(len(schema.proxies)))
    if isinstance(latent, Posterior) and latent.module.observes_z:
        proxies = [j for j in proxies if j not in Sides.of(schema).outcome]
    columns = proxy_columns(schema, proxies, rows)
    axes = torch.linalg.eigh((columns - columns.mean(0)).T @ columns)[1][:, -tuning.imputing_axes :]
    known, identity = sorted({*range(ends[-1])} - {*places, *gaps}), columns.new_ones(len(gaps)).diag_embed()
    model = Imputation(schema, places, gaps, known, proxies, axes, identity, identity)
    design, weights = model.design(rows), batch.sampling.relative(rows.covariates)
    fit = WeightedRegression(design, weights, tuning.imputing_penalty)
    model = replace(model, slopes=design.new_zeros(design.shape[1], len(gaps)))
    for _ in range(tuning.imputing_steps):
        values, _, covariances = model.posterior(rows)
        residuals = values - design @ (slopes := fit.slopes(values))
        scatter = residuals.T * weights @ residuals + covariances + tuning.imputing_penalty * identity
        model = replace(model, slopes=slopes, precision=torch.linalg.inv(scatter / rows.size))
    return model


def _can_be_imputed(columns: Tensor) -> bool:
    present = columns[columns[:, 1] <= 0, 0]
    return 1 < len(present) < len(columns) and bool(present.std() > 1e-9)
