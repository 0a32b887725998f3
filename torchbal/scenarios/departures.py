"""Logs that bend the default model's assumptions in ways that are ordinary in real tables."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from scipy.special import expit

from torchbal._internal.checks import check_counts, check_positive
from torchbal.data import LoggedData
from torchbal.errors import DataError
from torchbal.scenarios.scenario import Sample

DEPARTURES = (
    "shared_noise",
    "response_style",
    "u_shaped",
    "seen_proxy",
    "bent_covariates",
    "direct_effect",
    "informative_gaps",
    "unequal_noise",
    "skewed",
    "many_zeros",
    "detection_limits",
    "counts",
    "careless",
    "missing_covariates",
)


def effect_sample(frame: pd.DataFrame, z: np.ndarray, **roles: object) -> Sample:
    """A log with the columns `treatment` (0 or 1) and `outcome`, whose question is the effect of 1 against 0."""
    data = LoggedData.from_frame(frame, treatment="treatment", outcome="outcome", **roles)  # type: ignore[arg-type]
    first, second = data.policy_matrix(0), data.policy_matrix(1)
    return Sample(data, second, torch.tensor(z).view(len(frame), -1), reference=first)


@dataclass(frozen=True)
class Departures:
    """One trait with noisy proxies, two covariates, and an effect of 1, under any of `DEPARTURES` at once.

        Z = 0.3 C₁ + ε,   X_j = Z + noise · ε_j,   P(T = 1) = expit(confounding · Z + 0.4 C₁ − 0.3 C₂)
        Y = T + slope · Z + 0.5 C₁ + 0.5 C₂ + ε

    Args:
        departures: Names from `DEPARTURES`. With none the default model is right.
        proxies, noise: How many proxies there are, and the standard deviation of their noise.
        confounding, slope: The trait's effects on the treatment's logit and on the outcome.
        covariate_slope: The covariates' effect on the outcome, which is 0.5 above.
        size: Multiplies every departure.
        levels: Cuts the proxies into an ordinal scale with so many levels.
        named: Whether the proxies are given as one named trait, or as a plain list.
    """

    departures: Sequence[str] = ()
    proxies: int = 6
    noise: float = 1.4
    confounding: float = 1.0
    slope: float = 2.0
    size: float = 1.0
    levels: int | None = None
    named: bool = True
    covariate_slope: float = 0.5
    value = 1.0

    def __post_init__(self) -> None:
        if unknown := [name for name in self.departures if name not in DEPARTURES]:
            raise DataError(f"There is no departure {unknown[0]!r}. Choose from {', '.join(DEPARTURES)}.")
        check_counts(5, proxies=self.proxies)
        check_counts(2, levels=self.levels or 2)
        check_positive(noise=self.noise, size=self.size)

    def sample(self, n: int, seed: int = 0) -> Sample:
        """Simulate `n` rows, which depend on nothing but `n` and `seed`."""
        rng, size = (
            np.random.default_rng([2, seed]),
            {name: self.size * (name in self.departures) for name in DEPARTURES},
        )
        c = rng.normal(size=(n, 30 if size["bent_covariates"] else 2))
        shape = 2 / (size["skewed"] or 1) ** 2
        z = 0.3 * c[:, 0] + ((rng.gamma(shape, size=n) - shape) / shape**0.5 if size["skewed"] else rng.normal(size=n))
        x = self._proxies(z, size, rng)
        logit = self.confounding * z + 0.4 * c[:, 0] - 0.3 * c[:, 1] + 0.6 * size["seen_proxy"] * x[:, 2]
        outcome = (
            self.slope * z
            + self.covariate_slope * (c[:, 0] + c[:, 1])
            + size["direct_effect"] * x[:, 3]
            + rng.normal(size=n)
        )
        if size["u_shaped"]:
            logit += size["u_shaped"] * (0.8 * (z**2 - 1) - 0.7 * self.confounding * z)
            outcome += 0.7 * (z**2 - 1)
        if size["bent_covariates"]:
            bend = size["bent_covariates"] * (1.3 * (np.abs(c[:, 2]) - 0.8) + 0.7 * c[:, 3] * c[:, 4])
            logit, outcome = logit + 0.7 * bend, outcome + bend
        logit += 0.9 * c[:, 1] * bool(size["missing_covariates"])  # Otherwise the two covariates' biases cancel.
        treatment = (rng.random(n) < expit(logit)).astype(int)
        if self.levels:
            x = np.floor(x / x.std() * self.levels / 4 + self.levels / 2).clip(0, self.levels - 1)
        x = self._recorded(x, size, rng)
        if size["missing_covariates"]:
            c[rng.random(c.shape) < 0.3 * size["missing_covariates"]] = np.nan
        if size["informative_gaps"]:
            x[rng.random(x.shape) < expit(1.5 * size["informative_gaps"] * z[:, None] - 1)] = np.nan
        frame = pd.concat([pd.DataFrame(x).add_prefix("x"), pd.DataFrame(c).add_prefix("c")], axis=1)
        frame = frame.assign(treatment=treatment, outcome=outcome + treatment)
        return effect_sample(frame, z, proxies={"trait": "x*"} if self.named else "x*", covariates="c*")

    def _recorded(self, x: np.ndarray, size: dict[str, float], rng: np.random.Generator) -> np.ndarray:
        """The proxies as real records have them: amounts, lab values, counts, or answers of which some are careless."""
        if size["many_zeros"]:
            amounts = np.exp(3 + 0.3 * x + 0.3 * rng.normal(size=x.shape)).round(2)
            x = amounts * (rng.random(x.shape) < expit(x - 0.3 * size["many_zeros"]))
        if size["detection_limits"]:
            limits = np.quantile(values := np.exp(0.6 * x), 0.25 * size["detection_limits"], axis=0)
            x = np.where(rng.random(x.shape) < 0.1, np.nan, np.where(values < limits, limits / 2, values))
        if size["counts"]:
            x = rng.poisson(np.exp(1 + 0.7 * size["counts"] * x))
        if size["careless"]:
            levels, kind = self.levels or 5, rng.random((len(x), 1)) / size["careless"]
            x = x if self.levels else np.floor(x / x.std() * levels / 4 + levels / 2).clip(0, levels - 1)
            careless = np.where(kind < 0.1, rng.integers(levels, size=kind.shape), rng.integers(levels, size=x.shape))
            x = np.where(kind < 0.18, careless, x)
        return x

    def _proxies(self, z: np.ndarray, size: dict[str, float], rng: np.random.Generator) -> np.ndarray:
        noise, (shared, style, level) = rng.normal(size=(len(z), self.proxies)), rng.normal(size=(3, len(z), 1))
        share = 1 - 0.3 ** size["shared_noise"]
        noise[:, :2] = (1 - share) ** 0.5 * noise[:, :2] + share**0.5 * shared
        spread = 0.6 * size["unequal_noise"]
        noise *= self.noise * np.exp(spread * level - spread**2 / 2)
        keys = np.where(np.arange(self.proxies) % 3 == 2, -1, 1) if size["response_style"] else 1
        return keys * z[:, None] + noise + size["response_style"] * style


@dataclass(frozen=True)
class RareOutcome:
    """A sound log whose treatment has the log odds 1.2 Z + 0.5 C₁, and whose risk is expit(−4 + 1.2 Z − 0.6 T)."""

    @property
    def value(self) -> float:
        nodes, mass = np.polynomial.hermite_e.hermegauss(60)
        risks = expit(-4 + 1.2 * 1.09**0.5 * nodes - np.array([[0], [0.6]])) @ mass / mass.sum()
        return float(risks[1] - risks[0])

    def sample(self, n: int, seed: int = 0) -> Sample:
        sound, rng = Departures().sample(n, seed), np.random.default_rng([6, seed])
        frame, z = sound.data.frame, sound.z[:, 0].numpy()
        treatment = (rng.random(n) < expit(1.2 * z + 0.5 * frame["c0"])).astype(int)
        outcome = (rng.random(n) < expit(-4 + 1.2 * z - 0.6 * treatment)).astype(int)
        return effect_sample(
            frame.assign(treatment=treatment, outcome=outcome), z, proxies={"trait": "x*"}, covariates="c*"
        )
