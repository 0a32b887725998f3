"""Simulating a batch of replicates: their seeds, their logs and the problems that they pose."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, TypeGuard, cast

import numpy as np
import torch
from torch import Tensor

from torchbal.estimators.methods.problem import FreshLog, FreshSource, Problem
from torchbal.estimators.methods.sharing import Attempt, Cache, attempt
from torchbal.experiments.plan import Plan
from torchbal.experiments.posteriors import LearnedPosterior, OracleMember, OraclePosterior, StackedOracle
from torchbal.experiments.table import TableScenario
from torchbal.scenarios import Scenario, Simulator
from torchbal.scenarios.scenario import true_value
from torchbal.scenarios.stacks import SampleStack


def derive_seed(*identity: int) -> int:
    """Return a seed that depends only on these numbers.

    A replicate's is derived from the run's seed, n and its number. The scenario is left out on purpose: scenarios
    that differ only in their outcome then share Z, X and T, and all the work that does not look at Y.
    """
    return int(np.random.SeedSequence([len(identity), *identity]).generate_state(1)[0] >> 1)


def _is_stacked(scenario: Scenario) -> TypeGuard[Simulator]:
    return isinstance(scenario, Simulator) and scenario._is_portable


def fresh_source(plan: Plan, scenario: Scenario, number: int, cache: Cache) -> FreshSource:
    def simulate(rows: int) -> FreshLog:
        seed = derive_seed(plan.seed, rows, number, 1)
        stack = scenario._sample_stack(rows, [seed], "cpu") if _is_stacked(scenario) else None
        sample = stack.sample(0) if stack and stack.schemas[0] else scenario.sample(rows, seed)
        return FreshLog(sample.data, sample.propensities, lambda draws: scenario.posterior(sample, draws, seed))

    return FreshSource(simulate, derive_seed(plan.seed, number), isinstance(plan.posterior, OraclePosterior), cache)


class Replicates:
    """Some replicates of one scenario and size. A built-in simulator makes them as one stack on the run's device.

    Any other scenario is sampled for each seed in turn, and so is a member that the stack could not encode.

    Args:
        sources: The fresh logs of each replicate, by its number.
        alone: Whether the run holds one replicate only, so that a lack of memory is its own failure.
    """

    def __init__(
        self, plan: Plan, scenario: Scenario, n: int, sources: Mapping[int, FreshSource], cache: Cache, *, alone: bool
    ) -> None:
        self.plan, self.scenario, self.n = plan, scenario, n
        self.sources, self.cache, self.alone = sources, cache, alone
        self.seeds = {number: derive_seed(plan.seed, n, number) for number in sources}
        self.is_table = isinstance(scenario, TableScenario)
        self._stack: SampleStack | None = None
        if _is_stacked(scenario):
            self._stack = self._attempt(partial(scenario._sample_stack, n, [*self.seeds.values()], plan.device)).value
        schemas = [None] * len(sources) if self._stack is None else self._stack.schemas
        self._members = {number: member for member, number in enumerate(sources) if schemas[member] is not None}
        self._oracle: StackedOracle | None = None
        if self._stack and type(plan.posterior) is OraclePosterior and type(scenario).posterior is Simulator.posterior:
            seeds, members = [*self.seeds.values()], [*self._members.values()]
            self._oracle = StackedOracle(
                cast(Simulator, scenario), self._stack, seeds, members, plan.posterior.draws, cache
            )
        self._problems: dict[tuple[int, bool], Attempt] = {}
        # A user's own posterior expects its sample on the host.
        is_ours = self._oracle is not None or type(plan.posterior) is LearnedPosterior
        self._may_reside = is_ours and torch.device(plan.device).type != "cpu"
        self._truths: dict[int, float | Tensor] = {}

    @cached_property
    def _value(self) -> Attempt:
        scenario, device = self.scenario, self.plan.device
        return self._attempt(
            lambda: float(scenario._value_on(device) if isinstance(scenario, Simulator) else true_value(scenario))
        )

    def truth(self, seed: int) -> float | Tensor:
        """That of the replicate with this seed, once its problem has been posed."""
        return self._truths[seed] if seed in self._truths else self._value.replay()

    def problem(self, number: int, *, resident: bool) -> Attempt:
        """A replicate's problem, or why it has none. Its tensors are on the host, unless they may be `resident`."""
        key = number, resident and self._may_reside and number in self._members
        if key not in self._problems:
            self._problems[key] = (
                Attempt(self._stacked(*key), None, ())
                if number in self._members
                else self._attempt(partial(self._sampled, number))
            )
        return self._problems[key]

    def _stacked(self, number: int, resident: bool) -> Problem:
        assert self._stack is not None
        sample = (self._stack if resident else self._stack.on_host).sample(self._members[number])
        posterior: Callable[[Problem], Any] = partial(self.plan.posterior, self.scenario, sample)
        if self._oracle is not None:
            posterior = OracleMember(self._oracle, self._members[number], posterior)
        return Problem(sample.data, sample.policy, posterior, **self._fields(number))

    def _sampled(self, number: int) -> Problem:
        sample = self.scenario.sample(self.n, number if hasattr(self.scenario, "realizations") else self.seeds[number])
        posterior = partial(self.plan.posterior, self.scenario, sample)
        # A user's scenario may return a sample of a class of its own.
        reference, question, truth = (getattr(sample, name, None) for name in ("reference", "question", "truth"))
        if truth is not None:
            self._truths[self.seeds[number]] = truth
        return Problem.of(sample.data, sample.policy, reference, posterior, question=question, **self._fields(number))

    def _fields(self, number: int) -> dict[str, Any]:
        posterior = self.plan.posterior
        return {
            "seed": self.seeds[number],
            "device": self.plan.device,
            "cache": self.cache,
            "fresh": self.sources[number],
            "learned": (posterior.latent, posterior.training) if isinstance(posterior, LearnedPosterior) else None,
        }

    def _attempt(self, compute: Callable[[], Any]) -> Attempt:
        return attempt(lambda _: [compute()], [None], alone=self.alone)[0]
