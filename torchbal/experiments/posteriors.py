"""Where a run's draws of the latent confounders come from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchbal._internal.transfers import on_device, on_host
from torchbal.errors import DataError
from torchbal.estimators.methods.problem import Problem
from torchbal.estimators.methods.sharing import Cache, attempt
from torchbal.latent import Draws, LatentModel, Posterior, Training
from torchbal.scenarios import Sample, Scenario, Simulator
from torchbal.scenarios.stacks import SampleStack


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


class StackedOracle:
    """The true posteriors of a stack of samples. All are drawn on its device as soon as one is asked for.

    Args:
        seeds: Of every member.
        members: Those that may be asked for.
        cache: Holds the draws, for every simulator that has the same posteriors.
    """

    def __init__(
        self,
        simulator: Simulator,
        stack: SampleStack,
        seeds: Sequence[int],
        members: Sequence[int],
        draws: int,
        cache: Cache,
    ) -> None:
        self.simulator, self.stack, self.seeds, self.members = simulator, stack, seeds, members
        self.draws, self.cache = draws, cache
        self._key = "oracle", simulator._design, stack.policy.shape[1], draws
        self._is_drawn = False

    def on_device(self, member: int) -> Tensor:
        if not self._is_drawn:
            # A member's own error comes when it is asked for.
            attempt(lambda _: [self._cached(self.members)], [None])
            self._is_drawn = True
        return self._cached([member])[0]

    def on_host(self, member: int) -> Tensor:
        z = self.on_device(member)
        return z if z.is_cpu else self._host_copies[member]

    @cached_property
    def _host_copies(self) -> dict[int, Tensor]:
        attempts = zip(self.members, attempt(self._cached, self.members), strict=True)
        drawn = {member: tried.value for member, tried in attempts if tried.error is None}
        return dict(zip(drawn, on_host(list(drawn.values())), strict=True))

    def _cached(self, members: Sequence[int]) -> list[Tensor]:
        return self.cache.map([(self._key, self.seeds[member]) for member in members], self._draw, members)

    def _draw(self, members: Sequence[int]) -> Sequence[Tensor]:
        rows, seeds = self.stack.rows, [self.seeds[member] for member in members]
        index = on_device(torch.tensor(members, device="cpu"), rows.z.device)
        simulator = self.simulator._on(rows.z.device)
        return simulator._draw_stack(rows.proxies[index], rows.treatment[index], self.draws, seeds).unbind()


@dataclass(frozen=True)
class OracleMember:
    """The `posterior` of one problem of a stack. Its draws lie where the problem's log does."""

    oracle: StackedOracle
    member: int
    alone: Callable[[Problem], Draws]
    """Draws for a copy of the problem that has another seed."""

    def __call__(self, problem: Problem) -> Draws:
        if problem.seed != self.oracle.seeds[self.member]:
            return self.alone(problem)
        return Draws((self.oracle.on_host if problem.policy.is_cpu else self.oracle.on_device)(self.member))

    def _device_draws(self, problem: Problem) -> Draws:
        is_own = problem.seed == self.oracle.seeds[self.member]
        return Draws(self.oracle.on_device(self.member)) if is_own else problem.draws
