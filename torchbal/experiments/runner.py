"""Solving a batch of replicates with every method."""

import math
import time
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from torchbal.errors import SolverError
from torchbal.estimators.methods.errors import differences, with_intervals
from torchbal.estimators.methods.problem import FreshLog, FreshSource, Method, Problem, Result
from torchbal.estimators.methods.sharing import Attempt, Cache, attempt
from torchbal.experiments.journal import Key, Row
from torchbal.experiments.plan import Plan
from torchbal.experiments.posteriors import LearnedPosterior, OraclePosterior
from torchbal.experiments.summary import REPAIR
from torchbal.experiments.table import TableScenario
from torchbal.scenarios import Scenario


class _Replicate(NamedTuple):
    problem: Problem
    truth: float
    is_table: bool


def derive_seed(*identity: int) -> int:
    """Return a seed that depends only on these numbers.

    A replicate's is derived from the run's seed, n and its number. The scenario is left out on purpose: scenarios
    that differ only in their outcome then share Z, X and T, and all the work that does not look at Y.
    """
    return int(np.random.SeedSequence([len(identity), *identity]).generate_state(1)[0] >> 1)


def solve(plan: Plan, wanted: Collection[Key]) -> Iterator[list[Row]]:
    """Yield the rows of the `wanted` keys as they finish. Their replicates form one batch, held in memory together."""
    numbers = sorted({key.replicate for key in wanted})
    # Fresh training logs do not depend on n, so the networks trained on them serve every size.
    lasting = Cache()
    sources = {
        (name, number): _fresh_source(plan, scenario, number, lasting)
        for (name, scenario), number in product(plan.scenarios.items(), numbers)
    }
    for n in plan.sizes:
        cache = Cache()
        for name, scenario in plan.scenarios.items():
            simulated: dict[int, Attempt] = {}
            for (label, gamma), method in plan.methods.items():
                keys = [key for number in numbers if (key := Key(name, n, label, gamma, number)) in wanted]
                for key in keys:
                    if key.replicate not in simulated:
                        simulate = partial(_simulate, plan, scenario, sources[name, key.replicate], cache)
                        (simulated[key.replicate],) = attempt(simulate, [key])
                start, ready = time.perf_counter(), [simulated[key.replicate].value for key in keys]
                if problems := [each.problem for each in ready if each is not None]:
                    method._prepare(problems)
                shared = (time.perf_counter() - start) / max(1, len(keys))
                for batch in [keys] if keys and method.batched else [[key] for key in keys]:
                    yield _solve_batch(plan, method, batch, simulated, shared)


def _fresh_source(plan: Plan, scenario: Scenario, number: int, cache: Cache) -> FreshSource:
    def simulate(rows: int) -> FreshLog:
        seed = derive_seed(plan.seed, rows, number, 1)
        sample = scenario.sample(rows, seed)
        return FreshLog(sample.data, sample.propensities, lambda draws: scenario.posterior(sample, draws, seed))

    return FreshSource(simulate, derive_seed(plan.seed, number), isinstance(plan.posterior, OraclePosterior), cache)


def _simulate(
    plan: Plan, scenario: Scenario, fresh: FreshSource, cache: Cache, keys: Sequence[Key]
) -> list[_Replicate]:
    (key,) = keys
    seed = derive_seed(plan.seed, key.n, key.replicate)
    sample = scenario.sample(key.n, seed)
    posterior = partial(plan.posterior, scenario, sample)
    learned = (plan.posterior.latent, plan.posterior.training) if isinstance(plan.posterior, LearnedPosterior) else None
    # A user's scenario may return a sample of a class of its own.
    reference, question = (getattr(sample, name, None) for name in ("reference", "question"))
    fields = {"seed": seed, "device": plan.device, "cache": cache, "fresh": fresh, "learned": learned}
    problem = Problem.of(sample.data, sample.policy, reference, posterior, question=question, **fields)
    return [_Replicate(problem, float(scenario.value), isinstance(scenario, TableScenario))]


def _solve_batch(
    plan: Plan, method: Method, keys: list[Key], simulated: dict[int, Attempt], shared: float
) -> list[Row]:
    def solve_some(some: Sequence[Key]) -> list[dict[str, Any]]:
        replicates = [simulated[key.replicate].replay() for key in some]
        results = (with_intervals if replicates[0].is_table else differences)(
            method, [each.problem for each in replicates]
        )
        return [
            _columns(result, replicate.truth, replicate.is_table)
            for result, replicate in zip(results, replicates, strict=True)
        ]

    start = time.perf_counter()
    attempts = attempt(solve_some, keys)
    seconds = round(shared + (time.perf_counter() - start) / len(keys), 6)
    rows = []
    for key, tried in zip(keys, attempts, strict=True):
        columns = tried.value or {"failure": f"{type(tried.error).__name__}: {tried.error}"}
        texts = tried.texts(columns.get("warnings", ()))
        columns |= {
            "warned": bool(texts),
            "warnings": " | ".join([*texts, *columns.pop("repairs", ())]),
            "seconds": seconds,
        }
        rows.append(Row(*key, derive_seed(plan.seed, key.n, key.replicate), **columns))
    return rows


def _columns(result: Result, truth: float, is_table: bool) -> dict[str, Any]:
    if not isinstance(result, Result):
        raise TypeError(f"A method must return a Result, as in Result(value), not a {type(result).__name__}.")
    if not (math.isfinite(result.value) and (is_table or math.isfinite(truth))):
        raise SolverError(f"The estimate is {float(result.value)} and the truth is {truth}. Both must be finite.")
    low, high = (None, None) if result.interval is None else map(float, result.interval)
    stderr = None if result.stderr is None else float(result.stderr)
    columns = {"estimate": float(result.value), "truth": truth, "stderr": stderr, "low": low, "high": high}
    numbers = {name: None if value is None or math.isnan(value) else value for name, value in columns.items()}
    return numbers | {"warnings": result.warnings, "repairs": [f"{REPAIR}{text}" for text in result.repairs]}
