"""A simulated log for each role. Its true effect is 1, and an estimator that ignores the role misses it by far."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import expit

Confounder = Literal["trait", "class", "recorded", "none"]
Table = tuple[pd.DataFrame, dict[str, Any]]
"""The rows, and their roles as `LoggedData.from_frame` takes them."""

EFFECT = 1.0
COPIES = 4
"""How often each unit appears in the logs whose rows are dependent."""
DOSES = 0.5, -0.5

_PROXIES = 6


@dataclass
class World:
    """Units with a hidden variable `z`, of variance 1, from which the logs are made."""

    confounder: Confounder
    size: int
    rng: np.random.Generator

    def __post_init__(self) -> None:
        self.z = self.rng.choice([-1.0, 1.0], self.size) if self.confounder == "class" else self.noise()

    def noise(self) -> np.ndarray:
        return self.rng.normal(size=self.size)

    def proxies(self) -> pd.DataFrame:
        return pd.DataFrame({f"x{j}": self.z + self.noise() for j in range(_PROXIES)})

    def log(self, frame: pd.DataFrame, *, odds: Any = 0.0, shift: Any = 0.0, dose: bool = False) -> pd.DataFrame:
        """Add the treatment `t` and the outcome `y`. `odds` and `shift` add to the confounder's part in each."""
        first = frame.iloc[:, 0]
        common = (first / first.std()).to_numpy() if self.confounder == "recorded" else self.z
        score = (common + odds) * (self.confounder != "none")
        treatment = 0.7 * score + self.noise() if dose else (self.rng.random(self.size) < expit(score)).astype(int)
        residual = self.noise()
        outcome = EFFECT * treatment + 1.5 * common + shift + 0.7 * residual
        chance = np.where(treatment == 1, expit(score), expit(-score))
        return frame.assign(t=treatment, y=outcome, z=self.z, residual=residual, chance=chance)

    def resized(self, factor: float) -> "World":
        return World(self.confounder, round(factor * self.size), self.rng)


def plain(world: World) -> Table:
    return world.log(world.proxies()), {"proxies": "x*"}


def _covariates(world: World) -> Table:
    covariate = 0.5 * world.z + world.noise()
    frame = world.log(world.proxies().assign(c=covariate), odds=0.6 * covariate, shift=1.5 * covariate)
    return frame, {"proxies": "x*", "covariates": "c"}


def _missing_covariates(world: World) -> Table:
    """A value that does not exist, such as the age of a first child, whose absence confounds."""
    absent = world.rng.random(world.size) < 0.4
    frame = world.proxies().assign(c=np.where(absent, np.nan, world.noise()))
    frame = world.log(frame, odds=1.4 * (absent - 0.4), shift=3.0 * (absent - 0.4))
    return frame, {"proxies": "x*", "covariates": "c", "missing_covariates": "indicator"}


def _propensity(world: World) -> Table:
    """A logger that records its probabilities computes them from what it saw, which is the proxies."""
    frame = world.proxies()
    odds = (frame.mean(axis=1) - world.z).to_numpy() * (world.confounder != "recorded")
    return world.log(frame, odds=odds), {"proxies": "x*", "propensity": "chance"}


def _copies(world: World, role: str) -> Table:
    """Copies of each unit, which must not make the standard error smaller than that of one copy."""
    frame = plain(world.resized(1 / COPIES))[0]
    stacked = pd.concat(
        [frame.assign(**{role: frame.index if role == "cluster" else copy + 1}) for copy in range(COPIES)]
    )
    return stacked.reset_index(drop=True), {"proxies": "x*", role: role}


def _selected(world: World, role: str) -> Table:
    """Treated rows with high outcomes, and untreated rows with low ones, are sampled at a quarter of the rate."""
    frame = plain(world.resized(1.6))[0]
    stands_for = np.where((frame["residual"] > 0) == (frame["t"] == 1), 4, 1)
    kept = world.rng.random(len(frame)) < 1 / stands_for
    return frame.assign(w=stands_for)[kept].reset_index(drop=True), {"proxies": "x*", role: "w"}


def _missing_outcomes(world: World) -> Table:
    """Outcomes are more often missing where a covariate raises them under treatment, or lowers them without."""
    covariate = world.noise()
    frame = world.log(world.proxies().assign(c=covariate), shift=1.5 * covariate)
    lost = world.rng.random(world.size) < expit(covariate * (2 * frame["t"] - 1) - 0.7)
    return frame.assign(y=frame["y"].mask(lost)), {"proxies": "x*", "covariates": "c", "missing_outcomes": "balance"}


def _event(world: World) -> Table:
    """Only the treated are lost to follow-up. The horizon is so late that it hardly changes the effect."""
    frame = plain(world)[0]
    time = (frame["y"] + 6).clip(lower=0.1)
    lost = np.where(frame["t"] == 1, world.rng.exponential(25, world.size), np.inf)
    frame = frame.assign(y=np.minimum(time, lost), event=(time <= lost).astype(int))
    return frame, {"proxies": "x*", "event": "event", "horizon": float(frame.groupby("t")["y"].max().min())}


def _cause(world: World) -> Table:
    """A competing event ends 5% of the rows. The treatment brings the cause forward, so more time is lost."""
    frame = plain(world)[0]
    time = (8 - frame["y"].to_numpy() / 0.95).clip(0.1, 13.9)
    # The untreated meet their competing events late, and the treated early.
    competes = world.rng.random(world.size) < 0.05
    time = np.where(competes, np.where(frame["t"] == 1, 0.02, 14.0), time)
    frame = frame.assign(y=time, event=np.where(competes, 2, 1))
    return frame, {"proxies": "x*", "event": "event", "cause": 1, "censored": 0, "horizon": 14.0}


def _entry(world: World) -> Table:
    """Most of the treated enter late, and those whose event came first are not in the log."""
    frame = plain(world := world.resized(1.5))[0]
    time = (frame["y"] + 8 + 1.6 * world.noise()).clip(lower=0.1)
    late = (frame["t"] == 1) & (world.rng.random(world.size) < 0.75)
    frame = frame.assign(y=time, event=1, entry=late * world.rng.uniform(7, 12, world.size))
    roles = {"proxies": "x*", "event": "event", "entry": "entry", "horizon": float(time.max())}
    return frame[frame["y"] > frame["entry"]].reset_index(drop=True), roles


def _seen_by_logger(world: World) -> Table:
    """The treatment follows the noise of two proxies, which a model would take for signs of the confounder."""
    frame = world.proxies()
    odds = frame["x4"] + frame["x5"] - 2.5 * world.z
    return world.log(frame, odds=odds.to_numpy()), {"proxies": "x*", "seen_by_logger": ["x4", "x5"]}


def _affects_outcome(world: World) -> Table:
    frame = world.proxies()
    shift = 6 * (frame["x5"] - world.z)
    return world.log(frame, shift=shift.to_numpy()), {"proxies": "x*", "affects_outcome": "x5"}


def _reliability(world: World) -> Table:
    frame = pd.DataFrame({"score": world.z + world.noise()})
    return world.log(frame), {"proxies": "score", "reliability": {"score": 0.5}}


def _error_sd(world: World) -> Table:
    error = world.rng.uniform(0.6, 1.4, world.size)
    frame = pd.DataFrame({"score": world.z + error * world.noise(), "error": error})
    return world.log(frame), {"proxies": "score", "error_sd": {"score": "error"}}


def _replicates(world: World) -> Table:
    """The second reading exists for 40% of the rows. Without the role, the first is a score of unknown noise."""
    first, second = (world.z + world.noise() for _ in range(2))
    frame = pd.DataFrame({"first": first, "second": np.where(world.rng.random(world.size) < 0.4, second, np.nan)})
    return world.log(frame), {"proxies": "first", "replicates": {"trait": ["first", "second"]}}


def _block(world: World, name: str) -> pd.DataFrame:
    """Three columns that share most of their noise."""
    shared = world.z + world.noise()
    return pd.DataFrame({f"{name}{j}": shared + 0.3 * world.noise() for j in range(3)})


def _views(world: World) -> Table:
    frame = _block(world, "a").join(_block(world, "b"))
    return world.log(frame), {"views": {"first": "a*", "second": "b*"}}


def _verified(world: World) -> Table:
    known = np.where(world.rng.random(world.size) < 0.3, world.z, np.nan)
    return world.log(_block(world, "x").assign(known=known)), {"proxies": "x*", "verified": "known"}


LOGS: dict[str, Callable[[World], Table]] = {
    "covariates": _covariates,
    "missing_covariates": _missing_covariates,
    "cluster": lambda world: _copies(world, "cluster"),
    "propensity": _propensity,
    "weights": lambda world: _selected(world, "weights"),
    "counts": lambda world: _selected(world, "counts"),
    "imputation": lambda world: _copies(world, "imputation"),
    "missing_outcomes": _missing_outcomes,
    "event": _event,
    "cause": _cause,
    "entry": _entry,
    "dose": lambda world: (world.log(world.proxies(), dose=True), {"proxies": "x*", "dose": True}),
    "seen_by_logger": _seen_by_logger,
    "affects_outcome": _affects_outcome,
    "reliability": _reliability,
    "error_sd": _error_sd,
    "replicates": _replicates,
    "views": _views,
    "verified": _verified,
    "shards": plain,
}
