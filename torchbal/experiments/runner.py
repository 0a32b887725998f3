"""Simulating a batch of replicates, and solving it with every method."""

import math
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any, TypeGuard, cast

import numpy as np
import torch

from torchbal._internal.memory import ShrinkingBatches
from torchbal.errors import SolverError
from torchbal.estimators.methods.errors import with_intervals
from torchbal.estimators.methods.problem import FreshLog, FreshSource, Method, Problem, Result, check_batch
from torchbal.estimators.methods.sharing import Attempt, Cache, attempt
from torchbal.experiments.journal import Key, Row
from torchbal.experiments.plan import Plan
from torchbal.experiments.posteriors import LearnedPosterior, OracleMember, OraclePosterior, StackedOracle
from torchbal.experiments.summary import REPAIR
from torchbal.experiments.table import TableScenario
from torchbal.scenarios import Scenario, Simulator
from torchbal.scenarios.stacks import SampleStack


def derive_seed(*identity: int) -> int:
    """Return a seed that depends only on these numbers.

    A replicate's is derived from the run's seed, n and its number. The scenario is left out on purpose: scenarios
    that differ only in their outcome then share Z, X and T, and all the work that does not look at Y.
    """
    return int(np.random.SeedSequence([len(identity), *identity]).generate_state(1)[0] >> 1)


def _is_stacked(scenario: Scenario) -> TypeGuard[Simulator]:
    return isinstance(scenario, Simulator) and scenario._is_portable


def _fresh_source(plan: Plan, scenario: Scenario, number: int, cache: Cache) -> FreshSource:
    def simulate(rows: int) -> FreshLog:
        seed = derive_seed(plan.seed, rows, number, 1)
        stack = scenario._sample_stack(rows, [seed], "cpu") if _is_stacked(scenario) else None
        sample = stack.sample(0) if stack and stack.schemas[0] else scenario.sample(rows, seed)
        return FreshLog(sample.data, sample.propensities, lambda draws: scenario.posterior(sample, draws, seed))

    return FreshSource(simulate, derive_seed(plan.seed, number), isinstance(plan.posterior, OraclePosterior), cache)


class _Replicates:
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
        self.truth = self._attempt(
            lambda: float(scenario._value_on(plan.device) if isinstance(scenario, Simulator) else scenario.value)
        )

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
        sample = self.scenario.sample(self.n, self.seeds[number])
        posterior = partial(self.plan.posterior, self.scenario, sample)
        # A user's scenario may return a sample of a class of its own.
        reference, question = (getattr(sample, name, None) for name in ("reference", "question"))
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


def solve(plan: Plan, batches: Iterable[Collection[Key]], notify: Callable[[int], object]) -> Iterator[list[Row]]:
    """Yield the rows of the keys as they finish. The replicates of a batch are held in memory together.

    If they do not fit, that batch and the later ones are solved in parts, and `notify` is told how many did not.
    """
    shrinking = ShrinkingBatches(notify)
    for batch in batches:
        wanted = set(batch)

        def solve_part(numbers: Sequence[int], wanted: set[Key] = wanted) -> Iterator[list[Row]]:
            return _solve_replicates(plan, numbers, wanted, shrinking)

        for rows in shrinking.run(solve_part, sorted({key.replicate for key in wanted})):
            wanted.difference_update(row[: len(Key._fields)] for row in rows)
            yield rows


def _solve_replicates(
    plan: Plan, numbers: Sequence[int], wanted: Collection[Key], shrinking: ShrinkingBatches
) -> Iterator[list[Row]]:
    check_batch(len(numbers), max(plan.sizes), plan.device)
    # Fresh training logs do not depend on n, so the networks trained on them serve every size.
    lasting, alone = Cache(), len(numbers) == 1
    sources = {
        (name, number): _fresh_source(plan, scenario, number, lasting)
        for (name, scenario), number in product(plan.scenarios.items(), numbers)
    }
    for n in plan.sizes:
        cache = Cache()
        for name, scenario in plan.scenarios.items():
            keys_of = {
                method: [key for number in numbers if (key := Key(name, n, *method, number)) in wanted]
                for method in plan.methods
            }
            needed = {key.replicate: sources[name, key.replicate] for keys in keys_of.values() for key in keys}
            if not needed:
                continue
            replicates = _Replicates(plan, scenario, n, needed, cache, alone=alone)
            for method, keys in zip(plan.methods.values(), keys_of.values(), strict=True):
                posed = {key: replicates.problem(key.replicate, resident=method._resident) for key in keys}
                start = time.perf_counter()
                if len(problems := [each.value for each in posed.values() if each.error is None]) > 1:
                    method._prepare(problems)
                shared = (time.perf_counter() - start) / max(1, len(keys))
                for batch in [keys] if keys and method.batched else [[key] for key in keys]:
                    start = time.perf_counter()
                    attempts = _attempt_batch(method, replicates, [posed[key] for key in batch], alone)
                    seconds = round(shared + (time.perf_counter() - start) / len(batch), 6)
                    shrinking.excuse(attempts[0].error)
                    yield [
                        _row(key, replicates.seeds[key.replicate], tried, seconds)
                        for key, tried in zip(batch, attempts, strict=True)
                    ]


def _attempt_batch(method: Method, replicates: _Replicates, posed: list[Attempt], alone: bool) -> list[Attempt]:
    def solve_some(some: Sequence[Attempt]) -> list[dict[str, Any]]:
        problems, truth = [each.replay() for each in some], replicates.truth.replay()
        results = with_intervals(method, problems) if replicates.is_table else method._differences(problems)
        return [_columns(result, truth, replicates.is_table) for result in results]

    return attempt(solve_some, posed, alone=alone)


def _row(key: Key, seed: int, tried: Attempt, seconds: float) -> Row:
    columns = tried.value or {"failure": tried.failure}
    texts = tried.texts(columns.get("warnings", ()))
    columns |= {"warned": bool(texts), "warnings": " | ".join([*texts, *columns.pop("repairs", ())])}
    return Row(*key, seed, seconds=seconds, **columns)


def _columns(result: Result, truth: float, is_table: bool) -> dict[str, Any]:
    if not isinstance(result, Result):
        raise TypeError(f"A method must return a Result, as in Result(value), not a {type(result).__name__}.")
    if result.failure is not None:
        return {"failure": result.failure or "The method gave no estimate.", "warnings": result.warnings}
    if not (math.isfinite(result.value) and (is_table or math.isfinite(truth))):
        raise SolverError(f"The estimate is {float(result.value)} and the truth is {truth}. Both must be finite.")
    low, high = (None, None) if result.interval is None else map(float, result.interval)
    stderr = None if result.stderr is None else float(result.stderr)
    columns = {"estimate": float(result.value), "truth": truth, "stderr": stderr, "low": low, "high": high}
    numbers = {name: None if value is None or math.isnan(value) else value for name, value in columns.items()}
    return numbers | {"warnings": result.warnings, "repairs": [f"{REPAIR}{text}" for text in result.repairs]}
