"""The default command over the shapes of table that analysts bring: the corners of a grid, and points between."""

import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from scripts.benchmarks._measure import duration, print_table
from scripts.benchmarks._process import Run, torchbal


class Shape(NamedTuple):
    rows: int
    proxies: int
    kind: str
    covariates: int
    arms: int


KINDS = ("continuous", "binary", "ordinal", "categorical")
LARGEST = [Shape(20_000, 200, kind, 100, 20) for kind in KINDS]
# The other corners, in two half fractions. The types take turns.
CORNERS = [
    Shape(500, 5, "continuous", 0, 2),
    Shape(500, 5, "binary", 100, 20),
    Shape(500, 200, "ordinal", 0, 20),
    Shape(500, 200, "categorical", 100, 2),
    Shape(20_000, 5, "categorical", 0, 20),
    Shape(20_000, 5, "ordinal", 100, 2),
    Shape(20_000, 200, "binary", 0, 2),
]
OPPOSITE = [
    Shape(500, 5, "ordinal", 0, 20),
    Shape(500, 5, "categorical", 100, 2),
    Shape(500, 200, "binary", 0, 2),
    Shape(500, 200, "continuous", 100, 20),
    Shape(20_000, 5, "binary", 0, 2),
    Shape(20_000, 5, "continuous", 100, 20),
    Shape(20_000, 200, "ordinal", 0, 20),
    Shape(20_000, 200, "categorical", 100, 2),
]
BETWEEN = [Shape(2000, 20, "ordinal", 10, 3), Shape(20_000, 20, "ordinal", 10, 3), Shape(2000, 200, "ordinal", 10, 3)]


def simulate(shape: Shape, seed: int = 0) -> pd.DataFrame:
    """One trait for up to 10 proxies, and else three, as a plain list. The last arm is worth 1 more than arm 0."""
    rng, traits = np.random.default_rng(seed), 1 if shape.proxies <= 10 else 3
    known = rng.normal(size=(shape.rows, shape.covariates))
    driver = known[:, :3].sum(1) / 3
    z = rng.normal(size=(shape.rows, traits)) + driver[:, None]
    signal = z[:, np.arange(shape.proxies) % traits] * rng.uniform(0.8, 1.6, shape.proxies)
    noisy = signal + rng.logistic(size=signal.shape)
    if shape.kind == "categorical":
        codes = (signal[..., None] * np.linspace(-1, 1, 4) + rng.gumbel(size=(*signal.shape, 4))).argmax(-1)
        values = np.array(["red", "green", "blue", "grey"])[codes]
    else:
        cuts = {"continuous": None, "binary": [0.0], "ordinal": [-2.0, -0.7, 0.7, 2.0]}[shape.kind]
        values = noisy.round(3) if cuts is None else np.digitize(noisy, cuts)
    dose, hidden = np.linspace(0, 1, shape.arms), z.sum(1) / traits**0.5
    arm = (np.outer(hidden + driver, dose) + rng.gumbel(size=(shape.rows, shape.arms))).argmax(1)
    frame = pd.concat([pd.DataFrame(values).add_prefix("x"), pd.DataFrame(known.round(3)).add_prefix("c")], axis=1)
    return frame.assign(t=arm, y=dose[arm] + hidden + driver + rng.normal(size=shape.rows))


def run(shape: Shape) -> Run:
    roles = ["--treatment", "t", "--outcome", "y", "--proxies", "x*", *["--covariates", "c*"] * bool(shape.covariates)]
    with tempfile.TemporaryDirectory() as scratch:
        simulate(shape).to_csv(table := Path(scratch) / "log.csv", index=False)
        return torchbal("evaluate", table, *roles, "--json")


def _measure(title: str, shapes: list[Shape]) -> None:
    rows = []
    for shape in shapes:
        found = run(shape)
        effect = "{value:.2f} ({stderr:.2f})".format(**found.results["differences"][-1])
        costs = duration(found.seconds), f"{found.peak_bytes / 1e9:.2f} GB"
        rows.append((*shape, *costs, effect, found.results["latent"]))
    print_table(title, [*Shape._fields, "time", "peak memory", "effect (1)", "latent model"], rows)


PARTS = {
    "largest": lambda: _measure("The largest corner, in each type", LARGEST),
    "corners": lambda: _measure("Other corners", CORNERS),
    "opposite": lambda: _measure("The remaining corners", OPPOSITE),
    "between": lambda: _measure("Ten times the rows, and ten times the proxies", BETWEEN),
}


def main() -> None:
    for part in PARTS.values():
        part()
