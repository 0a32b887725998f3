"""Coverage of the intervals for groups, weights, clusters, ratios, rare events and missing outcomes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.special import expit

from torchbal.balance import FunctionClass
from torchbal.data import LoggedData
from torchbal.errors import DataError
from torchbal.estimators import Estimate, PolicyEvaluator
from torchbal.estimators.methods.problem import EVERY_ROLE, Method, Problem, Result
from torchbal.latent import Draws, LatentModel, Training
from torchbal.scenarios import Sample

_POPULATION_ROWS, _POPULATION_SEED = 1_000_000, 2**32
_PROXIES, _CLUSTERS = 6, 50


def _people(n: int, rng: np.random.Generator, clusters: np.ndarray | None = None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A log, and what only the simulator knows of its rows: the trait, and the mean of each outcome in each arm.

    The trait confounds, and each proxy shares 41% of its variance with it. `north` has no role. It is more common at
    high values of the trait, and raises the effect. A cluster shares 30% of the trait's variance and of the noise's.
    """

    def normal() -> np.ndarray:
        own = rng.normal(size=n)
        return own if clusters is None else 0.7**0.5 * own + 0.3**0.5 * rng.normal(size=clusters.max() + 1)[clusters]

    z, noise, taste = normal(), normal(), normal()
    proxies = pd.DataFrame(z[:, None] + 1.2 * rng.normal(size=(n, _PROXIES))).add_prefix("x")
    north, treated = rng.random(n) < expit(z - 0.5), rng.random(n) < expit(z)
    means = {"y": (z + 0.5 * north, 1 + 1.5 * z + 1.5 * north + 0.5 * taste)}
    means["event"] = expit(0.8 * z - 1.5), expit(0.8 * z - 0.8)
    means["rare"] = expit(0.7 * z - 5.0), expit(0.7 * z - 4.7)
    logged = {name: np.where(treated, one, zero) for name, (zero, one) in means.items()}
    frame = proxies.assign(t=treated.astype(int), north=north.astype(int), y=logged["y"] + noise)
    frame = frame.assign(**{name: (rng.random(n) < logged[name]).astype(int) for name in ("event", "rare")})
    frame["partial"] = frame["y"].mask(rng.random(n) < expit(0.6 * proxies["x0"] - 1.5 + treated))
    hidden = {f"{name}{arm}": values for name, arms in means.items() for arm, values in enumerate(arms)}
    return frame, pd.DataFrame(hidden).assign(z=z, t=treated, north=north)


def _survey(n: int, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Rows with high outcomes are up to five times as likely to be sampled."""
    frame, hidden = _people(10 * n, rng)
    chance = 0.2 + 0.8 * expit(frame["y"] - 1)
    kept = np.flatnonzero(rng.random(len(frame)) < chance)[:n]
    return frame.assign(weight=1 / chance).iloc[kept], hidden.iloc[kept]


def _clustered(n: int, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The clusters' sizes are log-normal, and the largest is typically 20 times the smallest."""
    sizes = np.exp(0.7 * rng.normal(size=_CLUSTERS))
    clusters = np.r_[np.arange(min(n, _CLUSTERS)), rng.choice(_CLUSTERS, max(n - _CLUSTERS, 0), p=sizes / sizes.sum())]
    frame, hidden = _people(n, rng, clusters)
    return frame.assign(site=clusters), hidden


_DESIGNS: dict[str, tuple[Callable[..., tuple[pd.DataFrame, pd.DataFrame]], dict[str, Any]]] = {
    "independent": (_people, {}),
    "survey": (_survey, {"weights": "weight"}),
    "clustered": (_clustered, {"cluster": "site"}),
}


def _effect(evaluator: PolicyEvaluator, among: str | None = None) -> Estimate:
    return evaluator.evaluate(1, among=among) - evaluator.evaluate(0, among=among)


def _gain(people: pd.DataFrame, outcome: str = "y") -> float:
    return float((people[f"{outcome}1"] - people[f"{outcome}0"]).mean())


class _Question(NamedTuple):
    design: str
    outcome: str
    ask: Callable[[PolicyEvaluator], Estimate]
    truth: Callable[[pd.DataFrame], float]


_QUESTIONS = {
    "treated": _Question("independent", "y", lambda own: _effect(own, "t=1"), lambda rows: _gain(rows[rows["t"]])),
    "subgroups": _Question(
        "independent",
        "y",
        lambda own: _effect(own, "north=1") - _effect(own, "north=0"),
        lambda rows: _gain(rows[rows["north"]]) - _gain(rows[~rows["north"]]),
    ),
    "outside_policy": _Question(
        "independent",
        "y",
        lambda own: own.evaluate(own.data.frame["north"]) - own.evaluate(0),
        lambda rows: _gain(rows[rows["north"]]) * rows["north"].mean(),
    ),
    "risk_ratio": _Question(
        "independent",
        "event",
        lambda own: own.evaluate(1) / own.evaluate(0),
        lambda rows: rows["event1"].mean() / rows["event0"].mean(),
    ),
    "rare_risk": _Question("independent", "rare", lambda own: own.evaluate(0), lambda rows: rows["rare0"].mean()),
    "rare_effect": _Question("independent", "rare", _effect, lambda rows: _gain(rows, "rare")),
    "missing": _Question("independent", "partial", _effect, _gain),
    "weights": _Question("survey", "y", _effect, _gain),
    "clusters": _Question("clustered", "y", _effect, _gain),
}


@cache
def _truths() -> dict[str, float]:
    people = _people(_POPULATION_ROWS, np.random.default_rng(_POPULATION_SEED))[1]
    return {name: float(question.truth(people)) for name, question in _QUESTIONS.items()}


@dataclass(frozen=True)
class QuestionScenario:
    """A log and a question about it, for the method `Answering`. Its value is the answer in a million rows."""

    question: str

    def __post_init__(self) -> None:
        if self.question not in _QUESTIONS:
            raise DataError(f"There is no question {self.question!r}. Choose from {', '.join(_QUESTIONS)}.")

    @property
    def value(self) -> float:
        return _truths()[self.question]

    def sample(self, n: int, seed: int = 0) -> Sample:
        simulate, roles = _DESIGNS[_QUESTIONS[self.question].design]
        frame, hidden = simulate(n, np.random.default_rng(seed))
        data = LoggedData.from_frame(frame, treatment="t", outcome="y", proxies="x*", **roles)
        return Sample(data, data.policy_matrix(1), torch.tensor(hidden[["z"]].to_numpy()), question=self)

    def posterior(self, sample: Sample, draws: int = 50, seed: int = 0) -> Draws:
        raise DataError("This scenario has no oracle. Run it with the method questions/answer.")


class Answering(Method):
    """Answers the question of a `QuestionScenario`. Questions about one log share its fit."""

    answers = (QuestionScenario,)
    supports = EVERY_ROLE

    def __init__(
        self, latent: LatentModel | None = None, training: Training | None = None, balance: FunctionClass | None = None
    ) -> None:
        self.latent, self.training, self.balance = latent, training, balance

    def solve(self, problem: Problem) -> Result:
        if not isinstance(problem.question, QuestionScenario):
            raise DataError("This method needs a QuestionScenario, such as scenario=questions/treated.")
        question, key = _QUESTIONS[problem.question.question], (self, problem.seed, problem.design_key)
        settings = PolicyEvaluator(
            problem.seed, latent=self.latent, balance=self.balance, training=self.training, device=problem.device
        )
        first = evaluator = problem.cache.get(key, lambda: settings.fit(problem.data))
        if (outcome := question.outcome) != "y":
            evaluator = problem.cache.get(
                (*key, outcome), lambda: first.for_outcome(outcome, missing_outcomes="balance")
            )
        estimate = question.ask(evaluator)
        return Result(estimate.value, estimate.stderr, estimate.interval(), warnings=tuple(estimate.warnings))
