"""Small simulated logs, written apart from the package's simulators."""

import numpy as np
import pandas as pd

import torchbal as tb
from torchbal.latent import FactorModel


def confounded(n=600, seed=0, proxies=6, noise=1.2, slope=1.0):
    """Always "a" is worth 0 and always "b" is worth 1. Column z is the hidden truth."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=n)
    frame = pd.DataFrame({f"x{j}": z + noise * rng.normal(size=n) for j in range(proxies)})
    frame = frame.assign(z=z, e=0.5 * rng.normal(size=n))
    return treated(frame, rng.random(n) < 1 / (1 + np.exp(-slope * z)))


def treated(frame, gets_b):
    return frame.assign(t=np.where(gets_b, "b", "a"), y=frame["z"] + gets_b + frame["e"])


def mixed(n=500, seed=0):
    """One trait with a proxy of each type, some missing, a covariate and three arms."""
    rng = np.random.default_rng(seed)
    age = rng.normal(size=n)
    z = 0.5 * age + rng.normal(size=n)
    arm = (np.outer(z, [-0.8, 0, 0.8]) + rng.gumbel(size=(n, 3))).argmax(1)
    frame = pd.DataFrame(
        {
            "x_number": z + rng.normal(size=n),
            "x_income": np.exp(z + rng.normal(size=n)),
            "x_yes": (1.5 * z + rng.logistic(size=n) > 0).astype(float),
            "x_scale": np.digitize(1.5 * z + rng.logistic(size=n), [-2, 0, 1.5]).astype(float),
            "x_short": np.digitize(z + rng.logistic(size=n), [-1, 1]).astype(float),
            "x_colour": np.array(["red", "green", "blue"])[
                (np.outer(z, [1, -1, 0]) + rng.gumbel(size=(n, 3))).argmax(1)
            ],
        }
    )
    frame = frame.mask(rng.random(frame.shape) < 0.15)
    return frame.assign(age=age, t=np.array(["a", "b", "c"])[arm], y=z + age + arm + 0.5 * rng.normal(size=n), z=z)


def logged(frame, **roles):
    return tb.LoggedData.from_frame(frame, **{"treatment": "t", "outcome": "y", "proxies": "x*"} | roles)


def fitted(frame, *, roles=None, **settings):
    """With one factor, which spares the tests the search over models."""
    return tb.PolicyEvaluator(**{"latent": FactorModel(1)} | settings).fit(logged(frame, **roles or {}))


def cohort(n=600, seed=0, late=False, competing=False):
    """Days to an event under a hidden frailty z, in a study that ends after 900. The treatment lowers the hazard."""
    rng, size = np.random.default_rng(seed), 2 * n
    z, age = rng.normal(size=(2, size))
    frame = pd.DataFrame({f"x{j}": z + rng.normal(size=size) for j in range(4)}).assign(z=z, age=age)
    t = (rng.random(size) < 1 / (1 + np.exp(-z))).astype(int)
    time = rng.exponential(600 * np.exp(0.6 * t - 0.6 * z - 0.2 * age))
    entry = late * t * (rng.random(size) < 0.8) * rng.uniform(0, 400, size)
    other = rng.exponential(1500, size) if competing else np.inf
    lost = np.minimum(entry + rng.exponential(2000, size), 900)
    days = np.minimum(np.minimum(time, other), lost)
    frame = frame.assign(t=t, days=days, status=(days == time) + 2 * (days == other), entry=entry)
    return frame[days > entry][:n].reset_index(drop=True)


TIMES = {"treatment": "t", "outcome": "days", "event": "status", "horizon": 730}
