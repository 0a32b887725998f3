"""The likelihood of a factor model in which some rows' answers say nothing of the traits."""

import math
from copy import copy
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchbal.latent.fitting.analytic import AnalyticLikelihood
from torchbal.latent.fitting.likelihood import Joint, flat_gradient
from torchbal.latent.rows import Rows


class CarelessLikelihood(AnalyticLikelihood):
    """A row has two sets of draws: those if it is attentive, and then those of a model that ignores its proxies."""

    module: Any
    follows_draws = False

    @cached_property
    def _blind(self) -> AnalyticLikelihood:
        module = copy(self.module)
        module.noise_factor = math.inf
        other = AnalyticLikelihood(module, self.chunks[0], self.draws, self.seed)
        other.parameters, other.tilt = self.parameters, self.tilt
        return other

    def _joint(self, rows: Rows, precision: torch.dtype = torch.float64) -> Joint:
        parts, careless = (super()._joint(rows, precision), self._blind._joint(rows, precision)), self.module.careless
        logs = careless.log_weights(rows, careless.log_odds)

        def gradient(factors: Tensor) -> Tensor:
            halves = factors.unflatten(0, (2, -1))
            shares = flat_gradient((halves.sum(1) * logs).sum(), self.parameters.values(), retain=True)
            return parts[0].gradient(halves[0]) + parts[1].gradient(halves[1]) + shares

        masses = [each.log_mass + own for each, own in zip(parts, logs.detach(), strict=True)]
        return Joint(torch.cat([each.z for each in parts]), torch.cat(masses), gradient)

    def _joint_known(self, rows: Rows, z: Tensor, log_mass: Tensor) -> Joint:
        return self._joint(rows)

    @torch.enable_grad()
    def unpenalized(self) -> tuple[Tensor, Tensor]:
        def of_chunk(number: int) -> tuple[Tensor, Tensor]:
            joint, weights = self._joint(self.chunks[number], self.precision), self.weights[number]
            return weights @ joint.log_mass.logsumexp(0), joint.gradient(weights * joint.log_mass.softmax(0))

        values, gradients = zip(*self._map(of_chunk, range(len(self.chunks))), strict=True)
        return torch.stack(values).sum(), torch.stack(gradients).sum(0)

    @torch.no_grad()
    def row_scores(self, rows: Rows) -> Tensor:
        shares = self._joint(rows, self.precision).log_mass.softmax(0).unflatten(0, (2, -1)).sum(1)
        scores = shares[0, :, None] * super().row_scores(rows) + shares[1, :, None] * self._blind.row_scores(rows)
        careless = self.module.careless
        if (name := next((name for name, each in self.parameters.items() if each is careless.log_odds), None)) is None:
            return scores
        return scores + self._gradients_by_row(lambda own: shares * careless.log_weights(rows, own[name]), rows.size)

    def residuals(self, rows: Rows, z: Tensor) -> Tensor:
        result = super().residuals(rows, z)
        result[len(z) // 2 :, :, : rows.proxies.shape[1]] = 0
        return result


def analytic_likelihood(module: Any, *arguments: Any, **options: Any) -> AnalyticLikelihood:
    return (AnalyticLikelihood if module.careless is None else CarelessLikelihood)(module, *arguments, **options)
