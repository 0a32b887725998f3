"""The suite that runs one part against every role."""

import math
import tempfile
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd
from torch import nn

from torchbal._internal.checks import check_counts
from torchbal._internal.collecting import collected_warnings
from torchbal.balance import FunctionClass
from torchbal.data import LoggedData, ShardedLog
from torchbal.errors import DataError
from torchbal.estimators import PolicyEvaluator
from torchbal.estimators.methods import Method, Problem
from torchbal.latent import AutoModel, LatentModel, Posterior, Training
from torchbal.roles import OPTIONAL
from torchbal.testing.logs import COPIES, DOSES, EFFECT, LOGS, Confounder, World, plain

Part = LatentModel | FunctionClass | nn.Module | Method

_PLAIN = "no role"
_TOLERANCE = 0.3


class _Cell(NamedTuple):
    verdict: str
    value: float = math.nan
    stderr: float = math.nan
    message: str = ""


def check_roles(
    part: Part,
    *,
    confounder: Confounder = "trait",
    roles: Iterable[str] | None = None,
    rows: int = 2000,
    seed: int = 0,
    training: Training | None = None,
) -> pd.DataFrame:
    """Run a part on a simulated log for each role, to see that it either gives the right answer or refuses the role.

    The true effect is 1 in every log, and each is made so that ignoring its role does visible harm. The table has a row
    for each role, after one for a log with no role. Its columns are the `verdict`, the estimate's `value` and `stderr`,
    and a `message`. A verdict is one of these:

    - "right": the estimate is within 0.3 of the truth, and copies of rows did not shrink its standard error.
    - "refused": the part raised a `DataError` that names the role.
    - "wrong": it gave another answer, or failed in another way.

    Args:
        part: A latent model, a function class, a balancing layer or a method. The other parts are the defaults.
        confounder: What confounds the logs, which should be what the part assumes: a hidden normal "trait", a hidden
            "class" out of two, the first proxy as it was "recorded", or "none".
        roles: By default, all.
        rows: The length of each log. With far fewer, chance alone makes answers wrong.
        seed: Of the logs and the fits.
        training: How a latent model is trained.

    Example:
        >>> from torchbal.latent import FactorModel
        >>> check_roles(FactorModel(1), roles=["weights", "verified"])["verdict"].tolist()
        ['right', 'right', 'refused']
    """
    roles = list(OPTIONAL if roles is None else [roles] if isinstance(roles, str) else roles)
    if not isinstance(part, Part):
        raise DataError(f"Give a latent model, a function class, a layer or a method, not {part!r}.")
    if confounder not in get_args(Confounder):
        raise DataError(f"confounder is {confounder!r}. Choose from {', '.join(get_args(Confounder))}.")
    if unknown := [role for role in roles if role not in OPTIONAL]:
        raise DataError(f"There is no role {unknown[0]!r} to check. Choose from {', '.join(OPTIONAL)}.")
    check_counts(200, rows=rows)
    cells: dict[str, _Cell] = {}
    for role in (_PLAIN, *roles):
        try:
            with collected_warnings():
                value, stderr = _effect(part, _Case(role, confounder, rows, seed), training)
            cells[role] = _judged(role, value, stderr, cells.get(_PLAIN))
        except Exception as error:
            refused = isinstance(error, DataError) and role in str(error)
            cells[role] = _Cell("refused" if refused else "wrong", message=f"{type(error).__name__}: {error}")
    return pd.DataFrame(cells.values(), pd.Index(cells, name="role"))


class _Case(NamedTuple):
    role: str
    confounder: Confounder
    rows: int
    seed: int

    def table(self) -> tuple[pd.DataFrame, dict[str, Any]]:
        frame, roles = LOGS.get(self.role, plain)(World(self.confounder, self.rows, np.random.default_rng(self.seed)))
        return frame, {"treatment": "t", "outcome": "y", **roles}


def _effect(part: Part, case: _Case, training: Training | None) -> tuple[float, float]:
    frame, roles = case.table()
    if case.role != "shards":
        return _estimate(part, LoggedData.from_frame(frame, **roles), case, training)
    with tempfile.TemporaryDirectory() as folder:
        for number in range(2):
            frame.iloc[number::2].to_parquet(Path(folder, f"part-{number}.parquet"), index=False)
        return _estimate(part, ShardedLog.open(folder, **roles), case, training)


def _estimate(part: Part, log: LoggedData | ShardedLog, case: _Case, training: Training | None) -> tuple[float, float]:
    """The effect of the treatment, and its standard error or NaN."""
    first, second = DOSES if case.role == "dose" else (1, 0)
    if isinstance(part, Method):
        if isinstance(log, ShardedLog):
            return part.evaluate(log, first).value, math.nan  # type: ignore[arg-type]
        problem = Problem.of(log, first, second, lambda _: _default_posterior(case, training), seed=case.seed)
        (result,) = part._differences([problem])
        return result.value, math.nan if result.stderr is None else result.stderr
    if isinstance(part, LatentModel):
        evaluator = PolicyEvaluator(case.seed, latent=part, training=training)
    else:
        latent = None if isinstance(log, ShardedLog) else _default_posterior(case, training)
        evaluator = PolicyEvaluator(case.seed, latent=latent, balance=part, training=training)
    treated, untreated = evaluator.fit(log).evaluate_all({"first": first, "second": second})
    return (treated - untreated).value, (treated - untreated).stderr


@lru_cache(4 * len(LOGS))
def _default_posterior(case: _Case, training: Training | None) -> Posterior:
    """Kept, so that parts which are checked one after another share the fits."""
    frame, roles = case.table()
    return AutoModel().fit(LoggedData.from_frame(frame, **roles), seed=case.seed, training=training)


def _judged(role: str, value: float, stderr: float, without_role: _Cell | None) -> _Cell:
    # A log of copies has fewer units, so its standard error should be √COPIES times that of the log with no role.
    spread = COPIES**0.5 if role in ("cluster", "imputation") else 1
    if not abs(value - EFFECT) <= _TOLERANCE * spread:
        return _Cell("wrong", value, stderr, f"The estimate is {value:.2f}, and the truth is {EFFECT:g}.")
    if spread > 1 and without_role is not None and stderr < spread**0.5 * without_role.stderr:
        return _Cell("wrong", value, stderr, "The standard error counts copies of a row as independent rows.")
    return _Cell("right", value, stderr)
