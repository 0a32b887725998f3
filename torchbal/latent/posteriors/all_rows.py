"""From a model's fit to a sample of a long log, to its fit to all rows."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace

import torch
from torch import Tensor

from torchbal.latent.fitting.climbing import Climber, State
from torchbal.latent.fitting.information import Information
from torchbal.latent.posteriors.posterior import Posterior
from torchbal.latent.rows import Rows

Totals = Callable[[Posterior], State]
"""One pass over the log: a model's log-likelihood and its gradient, under sampling weights of mean 1."""


def on_all_rows(posterior: Posterior, totals: Totals, rows: int, sample: Rows, weights: Tensor) -> Posterior:
    """For a log of so many `rows`, of which the model was fitted to a `sample` with sampling `weights` of mean 1.

    One Newton step is enough for most models. A flexible model's traits can be stretched with little loss, along a
    bent ridge of the likelihood, so it takes several steps, and each costs a pass.
    """
    if not posterior.module.on_lattice:
        return posterior.extended(totals(posterior)[1], rows, sample, weights)
    information = posterior.factored.grown(rows / posterior.rows, posterior.recipe.tuning.prior_scale)
    result = replace(posterior, module=deepcopy(posterior.module), information=information.plain, rows=rows)
    passes = _Passes(result, totals, sample)
    left = passes.climb(information, passes.tolerance, 1)
    return replace(result, converged=bool(passes.is_close(left, passes.tolerance)))


class _Passes(Climber):
    """The likelihood of the whole log, with the information that its sample promises."""

    adaptive = True

    def __init__(self, posterior: Posterior, totals: Totals, sample: Rows) -> None:
        self.posterior, self.totals, self.of_sample = posterior, totals, posterior.likelihood(sample.take(slice(1)))
        self.tuning, self.size, self.tilt = posterior.recipe.tuning, posterior.rows, torch.zeros_like(self.point)
        self.reach, self.steps = self.of_sample.reach, self.tuning.most_passes

    @property
    def tolerance(self) -> float:
        """It is lenient, since each step is costly."""
        return self.tuning.smoothing_slack * self.of_sample.tolerance

    @property
    def point(self) -> Tensor:
        return self.of_sample.point

    def move(self, point: Tensor) -> None:
        self.of_sample.move(point)

    def unpenalized(self) -> State:
        return self.totals(self.posterior)

    def information(self, *, rough: bool = False) -> Information:
        return self.posterior.factored
