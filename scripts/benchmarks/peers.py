"""Balancing on covariates alone, beside DoubleML with LightGBM. Neither is a dependency: install them to run this."""

import time
import warnings
from collections.abc import Callable
from importlib.util import find_spec

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import torchbal as tb
from scripts.benchmarks._measure import duration, print_table

ROWS = 2000
REPLICATES = 10
COVARIATES = (5, 50)

Design = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]
"""From standard normal covariates (d, n): the propensity, the untreated mean, and an effect whose mean is 1."""


def smooth(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    shared = np.sin(2 * x[0]) + np.abs(x[1]) - 0.8 + 0.7 * x[2] * x[3]
    return expit(0.7 * shared + 0.3 * x[4]), shared + 0.5 * x[4] ** 2, 1 + 0.5 * x[0]


def friedman(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    u = ndtr(x)
    wave = np.sin(np.pi * u[0] * u[1])
    return wave.clip(0.1, 0.9), 3 * (wave + 2 * (u[2] - 0.5) ** 2 + u[3] + 0.5 * u[4]), u[0] + u[1]


def thresholds(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    corner, band = (x[0] > 0.3) & (x[1] < 0.6), np.abs(x[2]) < 0.7
    return expit(1.2 * corner + 0.8 * band - 0.8), 2.0 * corner + band + (x[3] > -0.5), 2.0 * (x[4] > 0)


def ridges(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    mean = np.maximum(x[0] + x[1] + x[2], 0) + np.maximum(x[3] + x[4], 0)
    return 1 / (1 + np.exp(-x[0]) + np.exp(-x[1])), mean, 1 + 0.5 * np.tanh(x[2])


DESIGNS: tuple[Design, ...] = (smooth, friedman, thresholds, ridges)


def simulate(design: Design, covariates: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(covariates, ROWS))
    propensity, untreated, effect = design(x)
    treated = rng.random(ROWS) < propensity
    outcome = untreated + treated * effect + rng.normal(size=ROWS)
    return pd.DataFrame(x.T).add_prefix("x").assign(t=treated.astype(int), y=outcome)


def balanced(frame: pd.DataFrame, seed: int) -> tuple[float, float]:
    data = tb.LoggedData.from_frame(frame, treatment="t", outcome="y", covariates="x*")
    evaluator = tb.PolicyEvaluator(seed).fit(data)
    effect = evaluator.evaluate(1) - evaluator.evaluate(0)
    return effect.value, effect.stderr


def double_ml(frame: pd.DataFrame, seed: int) -> tuple[float, float]:
    """Five-fold doubly robust scores. The trees are small, since LightGBM's defaults overfit 2,000 rows."""
    from doubleml import DoubleMLData, DoubleMLIRM
    from lightgbm import LGBMClassifier, LGBMRegressor

    shared = {"max_bin": 63, "n_jobs": 1, "verbose": -1, "random_state": seed}
    outcome = LGBMRegressor(n_estimators=150, learning_rate=0.1, num_leaves=10, **shared)
    treatment = LGBMClassifier(n_estimators=70, learning_rate=0.05, num_leaves=12, **shared)
    np.random.seed(seed)  # DoubleML draws its folds from the global generator.
    model = DoubleMLIRM(DoubleMLData(frame, "y", "t"), outcome, treatment).fit()
    return float(model.coef[0]), float(model.se[0])


def _measure(method: Callable[[pd.DataFrame, int], tuple[float, float]], design: Design, covariates: int) -> list[str]:
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        values, errors = np.array([method(simulate(design, covariates, seed), seed) for seed in range(REPLICATES)]).T
    seconds, misses = (time.process_time() - start) / REPLICATES, np.abs(values - 1)
    return [f"{np.sqrt(np.mean(misses**2)):.3f}", f"{np.mean(misses < 1.96 * errors):.0%}", duration(seconds)]


def main() -> None:
    if missing := [name for name in ("doubleml", "lightgbm") if find_spec(name) is None]:
        print(f"\nSkipping the comparison with DoubleML: pip install {' '.join(missing)}")
        return
    rows = [
        (design.__name__, size, *_measure(balanced, design, size), *_measure(double_ml, design, size))
        for design in DESIGNS
        for size in COVARIATES
    ]
    header = ["design", "covariates", "torchbal RMSE", "coverage", "CPU", "DoubleML RMSE", "coverage", "CPU"]
    print_table(f"An average effect of 1, in {REPLICATES} logs of {ROWS:,} rows", header, rows)
