"""Designs with a dose, a censored time or effects that differ, and the methods that answer their questions."""

import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.special import expit

from torchbal.balance import FunctionClass
from torchbal.data import LoggedData
from torchbal.errors import DataError
from torchbal.estimators import Estimate, PolicyEvaluator
from torchbal.estimators.methods.problem import EVERY_ROLE, ON_PROXIES, Method, Problem, Result
from torchbal.latent import AutoModel
from torchbal.roles import TIME_ROLES
from torchbal.scenarios import Sample

_HORIZON, PRICES = 2.0, np.linspace(10, 30, 10)
DEMAND_ROLES: dict[str, Any] = {
    "proxies": ["v1", "v2", "w"],
    "seen_by_logger": "v*",
    "affects_outcome": "w",
    "dose": True,
}


class _Dosing(NamedTuple):
    """The mean outcome by dose, how a dose follows from a normal score, and how much the trait changes its slope."""

    curve: Callable[[Any], Any]
    dose: Callable[[Any], Any] = lambda score: score
    interaction: float = 0.0
    skewed_noise: bool = False


_DOSINGS = {
    "smooth": _Dosing(np.sin),
    "kink": _Dosing(lambda dose: np.maximum(dose, 0)),
    "interacting": _Dosing(lambda dose: dose - 0.3 * dose**2, interaction=0.7),
    "skewed": _Dosing(lambda dose: 2 * np.log1p(dose), lambda score: np.exp(0.7 * score)),
    "often_zero": _Dosing(lambda dose: np.sign(dose) + np.sqrt(dose), lambda score: (score > 0.2) * np.exp(score / 2)),
    "skewed_noise": _Dosing(np.sin, skewed_noise=True),
}


def _people(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """The hidden trait `z` has no role, and each of five proxies shares 41% of its variance with it."""
    z, c = rng.normal(size=(2, n))
    frame = pd.DataFrame(z[:, None] + 1.2 * rng.normal(size=(n, 5))).add_prefix("x")
    return frame.assign(z=z, c=c, t=(rng.random(n) < expit(z + 0.3 * c)).astype(int))


def _dosed(design: str, n: int, rng: np.random.Generator) -> pd.DataFrame:
    frame, own = _people(n, rng), _DOSINGS[design]
    noise = rng.gamma(4, 0.5, n) - 2 if own.skewed_noise else rng.normal(size=n)
    dose = own.dose(0.8 * frame["z"] + 0.3 * frame["c"] + noise)
    confounded = (2 + own.interaction * dose) * frame["z"] + 0.5 * frame["c"]
    return frame.assign(t=dose, y=own.curve(dose) + confounded + rng.normal(size=n))


def demand(n: int, rng: np.random.Generator, price: float | None = None) -> pd.DataFrame:
    """Of Xu, Kanagawa and Gretton (2021)."""
    u, noise = rng.uniform(0, 10, n), rng.normal(size=(5, n))
    g = 2 * ((u - 5) ** 4 / 600 + np.exp(-4 * (u - 5) ** 2) + u / 10 - 2)
    v1, v2, w = 2 * np.sin(np.pi * u / 5) + noise[0], 2 * np.cos(np.pi * u / 5) + noise[1], 7 * g + 45 + noise[2]
    t = 35 + (v1 + 3) * g + v2 + noise[3] if price is None else np.full(n, price)
    y = t * np.minimum(np.exp((w - t) / 10), 5) - 5 * g + noise[4]
    return pd.DataFrame({"v1": v1, "v2": v2, "w": w, "t": t, "y": y, "z": u})


def _rate(frame: pd.DataFrame, arm: Any) -> pd.Series:
    return np.exp(0.7 * frame["z"] + 0.3 * frame["c"] - 0.6 * arm - 0.3)


def _frail(n: int, rng: np.random.Generator) -> pd.DataFrame:
    frame = _people(n, rng)
    time = rng.exponential(1 / _rate(frame, frame["t"]))
    lost = rng.exponential(4 * np.exp(-0.7 * frame["t"] - 0.5 * frame["c"]))
    return frame.assign(y=np.minimum(time, lost), event=(time <= lost).astype(int))


def _entered_late(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """The treated enter later and more often. About a fifth of all have their event first, and are never seen."""
    frame = _people(2 * n + 50, rng)
    late, latest = rng.random(len(frame)) < 0.4 + 0.4 * frame["t"], 0.6 + 0.8 * frame["t"]
    time, entry = rng.exponential(1 / _rate(frame, frame["t"])), late * rng.uniform(0, latest)
    lost = entry + rng.exponential(4 * np.exp(-0.5 * frame["c"]))
    frame = frame.assign(y=np.minimum(time, lost), event=(time <= lost).astype(int), entry=entry)
    return frame[time > entry][:n].reset_index(drop=True)


def _other_rate(frame: pd.DataFrame, arm: Any) -> pd.Series:
    return np.exp(-0.4 * frame["z"] + 0.4 * arm - 1.2)


def _competing(n: int, rng: np.random.Generator) -> pd.DataFrame:
    frame = _frail(n, rng)
    other = rng.exponential(1 / _other_rate(frame, frame["t"]))
    return frame.assign(y=np.minimum(frame["y"], other), event=frame["event"].mask(other < frame["y"], 2))


def _read_twice(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """A reading with a reliability of 0.67, which a tenth of the rows have twice."""
    frame = _frail(n, rng)
    first, second = frame["z"].to_numpy() + 0.7 * rng.normal(size=(2, n))
    return frame.assign(first=first, second=np.where(rng.random(n) < 0.1, second, np.nan))


def _varied(slope: float, n: int, rng: np.random.Generator) -> pd.DataFrame:
    frame = _people(n, rng)
    effect = 1 + slope * (2 * expit(2 * frame["z"]) - 1 + 0.3 * frame["c"])
    return frame.assign(effect=effect, y=effect * frame["t"] + 2 * frame["z"] + 0.5 * frame["c"] + rng.normal(size=n))


@cache
def demand_curve() -> np.ndarray:
    return np.array([demand(200_000, np.random.default_rng(0), price)["y"].mean() for price in PRICES])


@cache
def _time_gained() -> float:
    people = _people(1_000_000, np.random.default_rng(2**32))
    without, treated = (-np.expm1(-_HORIZON * _rate(people, arm)) / _rate(people, arm) for arm in (0, 1))
    return float((treated - without).mean())


@cache
def _time_lost() -> float:
    """The treatment's effect on the time that is lost to the first of two competing events."""
    people, lost = _people(1_000_000, np.random.default_rng(2**32)), []
    for arm in (0, 1):
        total = _rate(people, arm) + _other_rate(people, arm)
        lost.append(_rate(people, arm) / total * (_HORIZON + np.expm1(-_HORIZON * total) / total))
    return float((lost[1] - lost[0]).mean())


def _curve_error(evaluator: PolicyEvaluator) -> float:
    return float(np.mean((evaluator.dose_response(PRICES).table()["value"] - demand_curve()) ** 2))


def _row_error(effects: Any, data: LoggedData) -> float:
    return float(np.mean((effects - data.frame["effect"]) ** 2) ** 0.5)


class _Design(NamedTuple):
    simulate: Callable[[int, np.random.Generator], pd.DataFrame]
    roles: dict[str, Any]
    ask: Callable[[PolicyEvaluator, float], Estimate | float]
    truth: Callable[[float], float] = lambda at: 0.0


def _dose_design(name: str) -> _Design:
    return _Design(
        lambda n, rng: _dosed(name, n, rng), _USUAL | {"dose": True}, PolicyEvaluator.evaluate, _DOSINGS[name].curve
    )


def _time_design(
    simulate: Callable[..., pd.DataFrame], roles: dict[str, Any], truth: Callable[[], float] = _time_gained
) -> _Design:
    roles = roles | {"event": "event", "horizon": _HORIZON}
    return _Design(simulate, roles, lambda own, at: own.evaluate(1) - own.evaluate(0), lambda at: truth())


_USUAL: dict[str, Any] = {"proxies": "x*", "covariates": "c"}
_DESIGNS = {
    **{name: _dose_design(name) for name in _DOSINGS},
    "demand": _Design(
        demand,
        DEMAND_ROLES,
        lambda own, at: _curve_error(own),
    ),
    "frailty": _time_design(_frail, _USUAL),
    "late_entry": _time_design(_entered_late, _USUAL | {"entry": "entry"}),
    "competing": _time_design(_competing, _USUAL | {"cause": 1}, _time_lost),
    "replicates": _time_design(_read_twice, {"replicates": {"frailty": ["first", "second"]}, "covariates": "c"}),
    "row_effects": _Design(
        lambda n, rng: _varied(1.0, n, rng), _USUAL, lambda own, at: _row_error(own.effects(1, 0)["effect"], own.data)
    ),
    "constant_effect": _Design(
        lambda n, rng: _varied(0.0, n, rng), _USUAL, lambda own, at: float(own.heterogeneity(1, 0).p_value < 0.05)
    ),
}


@dataclass(frozen=True)
class ResponseScenario:
    """A log and a question for the method `Responding`.

    "smooth", "kink", "interacting", "skewed", "often_zero" and "skewed_noise" ask for the curve `at` a dose.
    "frailty", "late_entry" and "replicates" ask for the gain in restricted mean time, and "competing" for the change in
    the time lost to a cause. The others answer with an error, whose truth is 0: the mean squared one of the curve for
    "demand", the rows' RMSE for "row_effects", and for "constant_effect" whether the test of heterogeneity rejects at
    5%.
    """

    design: str
    at: float = 0.0

    def __post_init__(self) -> None:
        if self.design not in _DESIGNS:
            raise DataError(f"There is no design {self.design!r}. Choose from {', '.join(_DESIGNS)}.")

    @property
    def value(self) -> float:
        return float(_DESIGNS[self.design].truth(self.at))

    def sample(self, n: int, seed: int = 0) -> Sample:
        frame = _DESIGNS[self.design].simulate(n, np.random.default_rng([10, seed]))
        data = LoggedData.from_frame(frame, treatment="t", outcome="y", **_DESIGNS[self.design].roles)
        return Sample(
            data, data.policy_matrix(data.treatments[0]), torch.tensor(frame[["z"]].to_numpy()), question=self
        )


class Responding(Method):
    """Answers the question of a `ResponseScenario`. With `on_proxies`, it adjusts for the proxies as they stand."""

    answers = (ResponseScenario,)
    supports = EVERY_ROLE

    def __init__(self, on_proxies: bool = False, balance: FunctionClass | None = None) -> None:
        self.on_proxies, self.balance = on_proxies, balance

    def solve(self, problem: Problem) -> Result:
        if not isinstance(problem.question, ResponseScenario):
            raise DataError("This method needs a ResponseScenario, such as scenario=responses/frailty.")
        name, at = problem.question.design, problem.question.at
        evaluator = problem.cache.get((self, problem.seed, name), lambda: self._fit(problem, _DESIGNS[name]))
        if isinstance(found := _DESIGNS[name].ask(evaluator, at), float):
            return Result(found)
        return Result(found.value, found.stderr, found.interval(), warnings=tuple(found.warnings))

    def _fit(self, problem: Problem, design: _Design) -> PolicyEvaluator:
        data, evaluator = (
            problem.data,
            partial(PolicyEvaluator, problem.seed, balance=self.balance, device=problem.device),
        )
        if not self.on_proxies:
            return evaluator(latent=problem.fit(*problem.learned or (AutoModel(), None))).fit(data)
        roles = {role: own for role, own in design.roles.items() if role in ("dose", *TIME_ROLES)}
        names = [each.name for each in (*data.schema.proxies, *data.schema.covariates)]
        return evaluator().fit(LoggedData.from_frame(data.frame, treatment="t", outcome="y", covariates=names, **roles))


class CausalForest(Method):
    """The RMSE of grf's out-of-bag effects, with its defaults, on the proxies and covariates. It needs Rscript."""

    answers = (ResponseScenario,)
    supports = ON_PROXIES - {"dose"}

    _SCRIPT = (
        "d <- read.csv(commandArgs(TRUE)[1]); f <- grf::causal_forest(d[-(1:2)], d$y, d$t, seed = 1, num.threads = 1); "
        "cat(predict(f)$predictions)"
    )

    def solve(self, problem: Problem) -> Result:
        if getattr(problem.question, "design", None) != "row_effects":
            raise DataError("The causal forest answers only scenario=responses/row_effects.")
        data = problem.data
        names = ["y", "t", *(each.name for each in (*data.schema.proxies, *data.schema.covariates))]
        with tempfile.TemporaryDirectory() as folder:
            data.frame[names].to_csv(path := Path(folder, "log.csv"), index=False)
            done = subprocess.run(["Rscript", "-e", self._SCRIPT, path], capture_output=True, text=True, check=False)
        if done.returncode:
            raise DataError(f"R could not fit the forest: {done.stderr.strip()}")
        return Result(_row_error(np.array(done.stdout.split(), dtype=float), data))
