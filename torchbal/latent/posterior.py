"""A fitted latent model."""

from __future__ import annotations

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchbal.data import LoggedData, Schema
from torchbal.errors import DataError, SolverError
from torchbal.latent.recipe import Recipe
from torchbal.latent.rows import Draws, Rows, slices
from torchbal.latent.scoring import CLOSE, PRIOR_SCALE, Likelihood, flat_gradient
from torchbal.latent.settings import Training

if TYPE_CHECKING:
    from torchbal.latent.module import LatentModule, Nodes


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """The distribution of the hidden confounders given a row, as learned from one log."""

    module: LatentModule
    recipe: Recipe
    schema: Schema
    training: Training
    seed: int
    rows: int
    """How many rows the information comes from."""
    fingerprint: str
    """Of the log that it was fitted to."""
    converged: bool
    information: Tensor | None
    """Of the generative parameters, or None if the model is not identified."""
    comparison: list[dict[str, Any]] = field(default_factory=list)
    """For each model that was tried: its name, its mean held-out log-likelihood, and whether it was chosen."""
    tested: bool = False
    """Whether the model was tested and repaired. If so, an evaluator tests it against the outcome too."""
    rivals: tuple[tuple[float, Posterior], ...] = ()
    """Other models that fit about as well, each with its odds against this one."""
    misfit: float = 0.0
    """The excess mean square of the tests of this model, per row that they were made on."""

    @property
    def description(self) -> str:
        return self.recipe.description

    @property
    def traits(self) -> tuple[str, ...]:
        return self.module.traits

    @property
    def repairs(self) -> list[str]:
        """A sentence for each change that the data forced on the model."""
        return list(
            dict.fromkeys(each.sentence(self.module) for each in getattr(self.module, "repairs", ()) if self.tested)
        )

    @property
    def device(self) -> torch.device:
        return next(self.module.parameters()).device

    def __repr__(self) -> str:
        return f"Posterior({self.description})"

    def to(self, device: torch.device) -> Posterior:
        if device == self.device:
            return self
        information = None if self.information is None else self.information.to(device)
        rivals = tuple((odds, rival.to(device)) for odds, rival in self.rivals)
        return replace(self, module=deepcopy(self.module).to(device), information=information, rivals=rivals)

    def owning(self, rows: Rows) -> Posterior:
        return replace(self, fingerprint=rows.fingerprint())

    def check(self, data: LoggedData) -> None:
        if _measured(data.schema) != _measured(self.schema):
            raise DataError(
                "This log was not encoded like the one that the latent model was fitted to. "
                "Build it with the from_schema of LoggedData or ShardedLog, and posterior.schema."
            )

    def chunks(self, rows: Rows) -> Iterator[tuple[slice, Rows, Nodes]]:
        for part in slices(rows.size, self.module.chunk_rows(self.training.draws)):
            chunk = rows.take(part)
            with torch.no_grad():
                nodes = self.module.nodes(chunk, self.training.draws, self.seed)
            yield part, chunk, nodes

    def draws(self, data: LoggedData | Rows) -> Draws:
        """Draws from the guide, weighted by p/q so that the guide's error does not become bias."""
        if isinstance(data, LoggedData):
            self.check(data)
            data = Rows.of(data, self.device)
        z, log_weights = self.draws_with_nuisance(data)
        return Draws(z[..., : z.shape[-1] - self.module.nuisance], log_weights)

    @torch.no_grad()
    def draws_with_nuisance(self, data: Rows) -> Draws:
        """The draws of the traits, and then of any nuisance factors."""
        z, log_weights = [], []
        for _, rows, nodes in self.chunks(data):
            z.append(nodes.z.transpose(0, 1))
            log_weights.append((self.module(rows, nodes.z) + nodes.log_volume).log_softmax(0).T)
        result = torch.cat(log_weights)
        if result.isnan().any():
            raise SolverError("The latent model gives some rows no finite likelihood. Look for extreme proxy values.")
        return Draws(torch.cat(z), result.clamp(min=-700))

    def likelihood(self, rows: Rows, weights: Tensor | None = None) -> Likelihood:
        return Likelihood(self.module, rows, self.training.draws, self.seed, weights=weights)

    @torch.enable_grad()
    def pull_back(self, rows: Rows, slopes: Tensor, scores: Tensor | None) -> tuple[Tensor, Tensor]:
        """Carry an estimate's dependence on the draws back to the model's parameters.

        `slopes` (n, B) is the estimate's gradient in the normalized log weights' inputs, and `scores` (n,) its error
        per row. Returns g, its gradient in the parameters, and c = Σ scores[i] · s_i with s_i the row's likelihood
        score. Both are whitened by the information, so the estimate's variance is ‖scores‖² + 2 g·c + ‖g‖².
        """
        assert self.information is not None
        parameters = list(self.module.generative_parameters().values())
        total = self.information.new_zeros(len(self.information), 2)
        for part, chunk, nodes in self.chunks(rows):
            log_joint = self.module(chunk, nodes.z)
            total[:, 0] += flat_gradient((log_joint * slopes[part].T).sum(), parameters, retain=True)
            if scores is not None:
                if self.module.observes_z:
                    nodes = self.module.likelihood_nodes(chunk)
                    log_joint = self.module(chunk, nodes.z)
                total[:, 1] += flat_gradient((log_joint + nodes.log_volume).logsumexp(0) @ scores[part], parameters)
        whitened = torch.linalg.solve_triangular(torch.linalg.cholesky(self.information), total, upper=False)
        return whitened[:, 0], whitened[:, 1]

    def score(self, rows: Rows, weights: Tensor | None = None) -> Tensor:
        """The gradient of these rows' log-likelihood. It adds up over the chunks of a log."""
        return self.likelihood(rows, weights).unpenalized()[1]

    def extended(self, score: Tensor, rows: int, sample: Rows, weights: Tensor | None = None) -> Posterior:
        """One Newton step from the fit on a sample, given the `score` of all `rows` of the log.

        To first order this is the fit on all rows, whichever sample it starts from. Sampling weights have mean 1,
        over the log in `score` and over the sample in `weights`.
        """
        assert self.information is not None
        prior, growth = torch.full_like(score, PRIOR_SCALE**-2), rows / self.rows
        information = growth * self.information - (growth - 1) * prior.diag_embed()
        result = replace(self, module=deepcopy(self.module), information=information, rows=rows)
        likelihood = result.likelihood(sample, weights)
        gradient = score - prior * likelihood.point
        # Under misspecification the squared scores are not the curvature, so the step is found on the sample's own
        # likelihood, tilted to have the gradient of the whole log.
        scale = sample.size / rows
        likelihood.maximize(scale * information, scale * gradient - likelihood()[1], CLOSE * scale)
        return result

    def with_noise(self, factor: float, rows: Rows, weights: Tensor | None = None) -> Posterior:
        """The same model if each proxy had `factor` times the noise variance, with the logging policy fitted again."""
        module = deepcopy(self.module)
        module.noise_factor = factor
        if module.generative_parameters("treatment."):
            Likelihood(module, rows, self.training.draws, self.seed, "treatment.", weights).maximize()
        return replace(self, module=module, information=None)


def _measured(schema: Schema) -> tuple:
    """The part of a schema that a latent model depends on."""
    return schema.treatment, schema.treatments, schema.proxies, schema.covariates
