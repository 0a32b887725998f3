"""Where a run's draws of the latent confounders come from."""

from dataclasses import dataclass

from torchbal.errors import DataError
from torchbal.estimators.methods.problem import Problem
from torchbal.latent import Draws, LatentModel, Posterior, Training
from torchbal.scenarios import Sample, Scenario


@dataclass(frozen=True)
class OraclePosterior:
    """The scenario's true posterior, with so many draws per row."""

    draws: int = 50

    def __call__(self, scenario: Scenario, sample: Sample, problem: Problem) -> Draws:
        if not hasattr(scenario, "posterior"):
            raise DataError(f"{type(scenario).__name__} has no method `posterior`. Add one, or set posterior=learned.")
        return scenario.posterior(sample, draws=self.draws, seed=problem.seed)


@dataclass(frozen=True)
class LearnedPosterior:
    """A latent model fitted to each replicate's log."""

    latent: LatentModel
    training: Training | None = None

    def __call__(self, scenario: Scenario, sample: Sample, problem: Problem) -> Posterior:
        return problem.fit(self.latent, self.training)
