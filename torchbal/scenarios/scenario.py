"""What a scenario gives to an experiment."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

from torch import Tensor

from torchbal.errors import DataError

if TYPE_CHECKING:
    from torchbal.data import LoggedData
    from torchbal.latent import Draws


@dataclass(frozen=True, eq=False)
class Sample:
    """A simulated log, with what only the simulator knows.

    Attributes:
        data: The log that a user would have.
        policy: (n, m) probabilities of the policy to evaluate, in the order of `data.treatments`.
        z: (n, p) latent confounders.
        propensities: (n, m) probabilities of each treatment given Z, if the scenario knows them.
        potential_outcomes: (n, m) outcomes under each treatment, less their additive noise, if it knows them.
        reference: (n, m) probabilities of another policy. With it, the question is the difference from that one.
        question: Anything else that the scenario asks. A run hands it to the methods as `problem.question`.
        truth: This log's own true answer, in place of the scenario's `value`. For a `DoseCurve` or `RowEffects` it has
            a number for each dose or row.
    """

    data: LoggedData
    policy: Tensor
    z: Tensor
    propensities: Tensor | None = None
    potential_outcomes: Tensor | None = None
    reference: Tensor | None = None
    question: Any = None
    truth: float | Tensor | None = None


class Scenario(Protocol):
    """A source of logs and a policy whose value is known. Any class with these members can be run.

    It needs no `value` if its samples have their own `truth`. One that is built on a real table may have `fixed_rows`,
    and is then run at that size alone. With `realizations`, it has at most so many replicates, and gets each one's
    number as its seed.
    """

    @property
    def value(self) -> float:
        """The true value of the scenario's policy."""

    def sample(self, n: int, seed: int = 0) -> Sample:
        """Simulate a log of `n` rows, which depends on nothing but `n` and `seed`."""

    def posterior(self, sample: Sample, draws: int = 50, seed: int = 0) -> Draws:
        """Draw from the true posterior of Z given the proxies and the treatment. Only the oracle needs this.

        Args:
            sample: One of this scenario's, of n rows.
            draws: How many per row.
            seed: The only source of randomness.
        """


def true_value(scenario: Scenario) -> float:
    """The truth of a sample that has none of its own."""
    if not (hasattr(type(scenario), "value") or hasattr(scenario, "value")):
        raise DataError(f"{type(scenario).__name__} needs an attribute `value`, or samples that have a `truth`.")
    return float(scenario.value)
