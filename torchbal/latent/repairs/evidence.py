"""Score tests of a fitted model, from posterior expectations of the scores that it would have with Z known."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor

from torchbal._internal.cores import mapped
from torchbal._internal.linalg import without_tiny
from torchbal.latent.defining.measured import MeasuredModule, Repair
from torchbal.latent.fitting.information import Information
from torchbal.latent.fitting.likelihood import Likelihood
from torchbal.latent.fitting.residuals import as_correlations, residual_products
from torchbal.latent.rows import Rows, Sampling, slices

LEVEL = 0.004
"""How often one kind of repair may be made to a sound model."""
_VALUES_AT_ONCE = 1_000_000


class Proposal(NamedTuple):
    """A repair at its starting values, with the evidence for it."""

    repair: Repair
    z: float
    """The largest score statistic."""
    tests: int
    """How many it is the largest of."""
    freedom: int = 1
    subjects: frozenset[Any] = frozenset()
    """What it explains. Proposals that share a subject may be rival explanations of one misfit."""

    @property
    def threshold(self) -> float:
        """What twice the gain in log-likelihood must exceed."""
        return float(chdtri(self.freedom, LEVEL / self.tests))

    @property
    def strength(self) -> float:
        """Above 1 where the score test rejects."""
        return self.z**2 / float(chdtri(1, LEVEL / self.tests))


class Evidence:
    """The residuals of a fitted model in some rows, and score tests of further parameters.

    Attributes:
        z, mass: The draws (B, n, dimensions) and their posterior probabilities (B, n).
        deviations: The draws less their prior means.
        proxies, arms: Residuals given Z, (B, n, features) and (B, n, m). The first are in float32.
        owner: The proxy of each feature.
    """

    @torch.no_grad()
    def __init__(self, module: MeasuredModule, rows: Rows, sampling: Sampling, likelihood: Likelihood) -> None:
        self.module, self.schema, self.rows, self.sampling = module, module.schema, rows, sampling
        self.owner, (z, log_weights) = module.measurement.features.owner, likelihood.weighted_draws()
        assert log_weights is not None
        self.z, self.mass = z.transpose(0, 1), log_weights.T.exp()
        self.deviations = self.z - module.prior(rows).mean
        parts = slices(rows.size, module.chunk_rows(likelihood.draws) // 4)
        residuals = mapped(lambda part: likelihood.residuals(rows.take(part), self.z[:, part]).float(), parts, z.device)
        self.proxies, self.arms = torch.cat(list(residuals), 1).tensor_split([len(self.owner)], -1)
        # With two arms one residual is minus the other.
        self.arms = self.arms[..., self.arms.shape[-1] == 2 :].double()
        weights, scores = sampling.relative(rows.proxies)[:, None], likelihood.scores()
        # Only the large block is projected out. What the others would absorb stays in, which makes a test cautious.
        core = likelihood.groups == 0
        scores = scores if core.all() else scores[:, core]
        prior = Information.of_prior(likelihood.groups[core], module._tuning.prior_scale)
        information = prior.plus([prior.squares(scores * weights.sqrt())])
        self.likelihood, self._core, self._information = likelihood, core, information
        self._scores, self._weights = without_tiny(information.whiten(scores.T).T.float()), weights

    @property
    def design_effect(self) -> float:
        """How many times the scores' variance exceeds that of as many independent, unweighted rows."""
        if self.sampling.is_plain:
            return 1.0
        scores = self._scores.double()
        return max(1.0, float(self.sampling.totals(scores).square().sum() / (self._weights * scores.square()).sum()))

    @cached_property
    def correlations(self) -> Tensor:
        """Between the residuals of features, and zero within a proxy."""
        return as_correlations(residual_products(self.mass.sqrt().float(), self.proxies)) * (
            self.owner[:, None] != self.owner
        )

    def fit_variance(self, slopes: Tensor) -> float:
        """The variance, from the model's own fit, of a figure with the gradient `slopes` (n, B) in the log weights."""
        gradient = self.likelihood.pull_back(slopes, None)[self._core, 0]
        return self.design_effect * float(self._information.whiten(gradient).square().sum())

    def expected(self, values: Tensor) -> Tensor:
        """The posterior mean (n, k) of values (B, n, k)."""
        return (self.mass.T.to(values)[:, None] @ values.transpose(0, 1))[:, 0].double()

    def products(self, first: Tensor, second: Tensor) -> Tensor:
        """The posterior means (n, a·b) of the products of values (B, n, a) and (B, n, b)."""
        return torch.einsum("bna,bnc->nac", first, (self.mass[..., None] * second).to(first)).flatten(1).double()

    def test(self, scores: Tensor, least_left: float = 1e-4) -> Tensor:
        """Efficient score statistics (k,) of further parameters, from their scores (n, k)."""
        if scores.shape[1] > (most := max(1, _VALUES_AT_ONCE // len(scores))):
            return torch.cat([self.test(part, least_left) for part in scores.split(most, 1)])
        left = scores - self._scores @ (self._scores.T @ without_tiny((self._weights * scores).float()))
        # The projection also fits noise, and a score that it absorbs almost whole says nothing.
        shrinkage = max(0.0, 1 - self._scores.shape[1] / len(scores)) ** 0.5
        return shrinkage * self.sampling.z_scores(left) * (left.square().sum(0) > least_left * scores.square().sum(0))

    def screen(self, first: Tensor, second: Tensor) -> Tensor:
        """Rough statistics (a, b) for the products of columns (n, a) and (n, b), without forming the products."""
        first = first * self.sampling.relative(first)[:, None]
        return (first.T @ second).abs() / (first.square().T @ second.square()).sqrt().clamp(min=1e-12)

    def having(self, kind: str) -> list[dict[str, Any]]:
        """The settings of the model's repairs of one kind."""
        return [repair.settings for repair in self.module.repairs if repair.kind == kind]

    def group(self, proxy: int) -> list[int]:
        """The proxies of the same trait."""
        return [j for j, column in enumerate(self.schema.proxies) if column.trait == self.schema.proxies[proxy].trait]


def strongest(statistics: Tensor, count: int = 1) -> list[tuple[float, tuple[int, ...]]]:
    """The statistics that are farthest from zero, each with its place."""
    places = statistics.abs().flatten().topk(min(count, statistics.numel())).indices.tolist()
    indices = (tuple(map(int, np.unravel_index(place, statistics.shape))) for place in places)
    return [(float(statistics[index]), index) for index in indices if statistics[index]]
