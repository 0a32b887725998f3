"""Outcomes that are not linear in a confounder, which shows only in two views or in proxies with roles."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import torch
from scipy.special import expit

from torchbal.balance import FunctionClass
from torchbal.data import LoggedData
from torchbal.errors import DataError
from torchbal.estimators import PolicyEvaluator
from torchbal.estimators.methods.problem import EVERY_ROLE, Method, Problem, Result
from torchbal.latent import LatentModel
from torchbal.scenarios import Sample

_HORIZON, _POPULATION = 3.0, 1_000_000
_MEASURES, _OUTCOMES = ("views", "roles"), ("binary", "skewed", "censored", "normal")


def _outcome(kind: str, z: np.ndarray, treatment: np.ndarray | int, rng: np.random.Generator) -> np.ndarray:
    noise = rng.normal(size=len(z))
    if kind == "binary":
        return 1.0 * (rng.random(len(z)) < expit(1.6 * z + 1.1 * treatment - 1))
    if kind == "skewed":
        return np.exp(0.6 * z + 0.3 * treatment + 0.5 * noise)
    return np.exp(0.8 * z + 0.4 * treatment + 0.6 * noise) if kind == "censored" else 1.5 * z + treatment + noise


@cache
def _truth(kind: str, share: float | None) -> float:
    z = np.random.default_rng(2**32).normal(size=_POPULATION)
    untreated, treated = (_outcome(kind, z, arm, np.random.default_rng(2**33)) for arm in (0, 1))
    if share is not None:
        return float(np.quantile(treated, share))
    most = _HORIZON if kind == "censored" else np.inf
    return float((treated.clip(max=most) - untreated.clip(max=most)).mean())


@dataclass(frozen=True)
class BridgeScenario:
    """A log with one normal trait, for the method `Bridging`. It asks for the effect, or for a quantile.

    Args:
        measure: "views" has two of 10 columns, each with two sources of shared noise. "roles" has two proxies that the
            logger saw, and two that are declared to affect the outcome.
        outcome: "binary", "skewed", "censored" or "normal".
        share: If given, the question is this quantile under treatment.
    """

    measure: str
    outcome: str
    share: float | None = None

    def __post_init__(self) -> None:
        if self.measure not in _MEASURES or self.outcome not in _OUTCOMES:
            raise DataError(
                f"Choose a measure from {', '.join(_MEASURES)}, and an outcome from {', '.join(_OUTCOMES)}."
            )

    @property
    def value(self) -> float:
        return _truth(self.outcome, self.share)

    def sample(self, n: int, seed: int = 0) -> Sample:
        rng = np.random.default_rng([11, seed])
        z, roles = rng.normal(size=n), dict[str, object]()
        if self.measure == "views":
            views = (0.6 * np.c_[z, rng.normal(size=(n, 2))] @ rng.normal(size=(3, 10)) for _ in range(2))
            frame = pd.DataFrame(np.hstack(list(views)), columns=[f"{view}{j}" for view in "ab" for j in range(10)])
            frame, odds = frame + rng.normal(size=frame.shape), 1.1 * z
            roles |= {"views": {"first": "a?", "second": "b?"}}
        else:
            frame = pd.DataFrame(z[:, None] + rng.normal(size=(n, 4)), columns=["v0", "v1", "w0", "w1"])
            odds = 0.8 * z + 0.3 * frame["v0"].to_numpy()
            roles |= {"proxies": "[vw]?", "seen_by_logger": "v?", "affects_outcome": "w?"}
        treatment = (rng.random(n) < expit(odds)).astype(int)
        frame = frame.assign(t=treatment, y=_outcome(self.outcome, z, treatment, rng))
        if self.outcome == "censored":
            lost = rng.exponential(8, n)
            frame = frame.assign(y=np.minimum(frame["y"], lost), event=frame["y"] <= lost)
            roles |= {"event": "event", "horizon": _HORIZON}
        data = LoggedData.from_frame(frame, treatment="t", outcome="y", **roles)  # type: ignore[arg-type]
        return Sample(data, data.policy_matrix(1), torch.tensor(z[:, None]), question=self)


@dataclass(eq=False)
class Bridging(Method):
    """Answers the question of a `BridgeScenario`. Questions about one log share its fit."""

    latent: LatentModel | None = None
    balance: FunctionClass | None = None

    answers = (BridgeScenario,)
    supports = EVERY_ROLE

    def solve(self, problem: Problem) -> Result:
        if not isinstance(asked := problem.question, BridgeScenario):
            raise DataError("This method needs a BridgeScenario, such as scenario=bridges/views_binary.")
        settings = PolicyEvaluator(problem.seed, latent=self.latent, balance=self.balance, device=problem.device)
        key = self, problem.seed, asked.measure, asked.outcome
        evaluator = problem.cache.get(key, lambda: settings.fit(problem.data))
        found = (
            evaluator.evaluate(1) - evaluator.evaluate(0) if asked.share is None else evaluator.quantile(1, asked.share)
        )
        return Result(found.value, found.stderr, found.interval(), warnings=tuple(found.warnings))
