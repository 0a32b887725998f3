"""Solving batches of replicates with every method, and turning the results into rows."""

import math
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from itertools import product
from typing import Any

import torch

from torchbal._internal.memory import ShrinkingBatches
from torchbal.errors import DataError, NotApplicable, SolverError
from torchbal.estimators.methods.errors import with_intervals
from torchbal.estimators.methods.problem import Method, Result, check_batch
from torchbal.estimators.methods.questions import DoseCurve, RowEffects
from torchbal.estimators.methods.sharing import Attempt, Cache, attempt
from torchbal.experiments.journal import Key, Row
from torchbal.experiments.plan import Plan
from torchbal.experiments.runner._simulating import Replicates, fresh_source
from torchbal.experiments.summary import NOT_APPLICABLE, REPAIR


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
        (name, number): fresh_source(plan, scenario, number, lasting)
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
            replicates = Replicates(plan, scenario, n, needed, cache, alone=alone)
            for method, keys in zip(plan.methods.values(), keys_of.values(), strict=True):
                posed = {key: replicates.problem(key.replicate, resident=method._resident) for key in keys}
                start = time.perf_counter()
                if len(problems := [each.value for each in posed.values() if each.error is None]) > 1:
                    with plan.observing(keys):
                        method._prepare(problems)
                shared = (time.perf_counter() - start) / max(1, len(keys))
                for batch in [keys] if keys and method.batched else [[key] for key in keys]:
                    start = time.perf_counter()
                    with plan.observing(batch):
                        attempts = _attempt_batch(method, replicates, [posed[key] for key in batch], alone)
                    seconds = round(shared + (time.perf_counter() - start) / len(batch), 6)
                    shrinking.excuse(attempts[0].error)
                    yield [
                        _row(key, replicates.seeds[key.replicate], tried, seconds)
                        for key, tried in zip(batch, attempts, strict=True)
                    ]


def _attempt_batch(method: Method, replicates: Replicates, posed: list[Attempt], alone: bool) -> list[Attempt]:
    def solve_some(some: Sequence[Attempt]) -> list[dict[str, Any]]:
        problems = [each.replay() for each in some]
        truths = [replicates.truth(problem.seed) for problem in problems]
        results = with_intervals(method, problems) if replicates.is_table else method._differences(problems)
        parts = zip(results, problems, truths, strict=True)
        return [_columns(result, problem.question, truth, replicates.is_table) for result, problem, truth in parts]

    return attempt(solve_some, posed, alone=alone)


def _row(key: Key, seed: int, tried: Attempt, seconds: float) -> Row:
    failure = f"{NOT_APPLICABLE}{tried.error}" if isinstance(tried.error, NotApplicable) else tried.failure
    columns = tried.value or {"failure": failure}
    texts = tried.texts(columns.get("warnings", ()))
    columns |= {"warned": bool(texts), "warnings": " | ".join([*texts, *columns.pop("repairs", ())])}
    return Row(*key, seed, seconds=seconds, **columns)


def _columns(result: Result, question: Any, truth: Any, is_table: bool) -> dict[str, Any]:
    if not isinstance(result, Result):
        raise TypeError(f"A method must return a Result, as in Result(value), not a {type(result).__name__}.")
    if result.failure is not None:
        return {"failure": result.failure or "The method gave no estimate.", "warnings": result.warnings}
    metric = {}
    if isinstance(question, DoseCurve | RowEffects):
        error, metric = _error(result, question, truth), {"metric": question.metric}
        result, truth = Result(error, warnings=result.warnings, repairs=result.repairs), 0.0
    truth = float(truth)
    if not (math.isfinite(result.value) and (is_table or math.isfinite(truth))):
        raise SolverError(f"The estimate is {float(result.value)} and the truth is {truth}. Both must be finite.")
    low, high = (None, None) if result.interval is None else map(float, result.interval)
    stderr = None if result.stderr is None else float(result.stderr)
    columns = {"estimate": float(result.value), "truth": truth, "stderr": stderr, "low": low, "high": high}
    numbers = {name: None if value is None or math.isnan(value) else value for name, value in columns.items()}
    return numbers | metric | {"warnings": result.warnings, "repairs": [f"{REPAIR}{text}" for text in result.repairs]}


def _error(result: Result, question: DoseCurve | RowEffects, truth: Any) -> float:
    if result.values is None:
        raise NotApplicable(f"The method's result has no `values`, which {type(question).__name__} asks for.")
    values, truth = (torch.as_tensor(each, dtype=torch.float64).cpu() for each in (result.values, truth))
    if values.shape != truth.shape:
        raise DataError(
            f"The result's values have the shape {tuple(values.shape)}, and the truth {tuple(truth.shape)}."
        )
    return question.error(values, truth)
