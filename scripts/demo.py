"""Simulate a confounded log, evaluate it with the torchbal command, and print the truth beside the estimates."""

import json
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

ROWS = 3000
TRUTH = {"always:course": 52.0, "always:mentor": 50.0}


def simulate(rng: np.random.Generator) -> pd.DataFrame:
    """Skilled staff seek a mentor, so mentoring looks better than the course although it is worse.

    Skill is hidden. Five noisy tests were recorded, some of them missing.
    """
    experience = rng.normal(size=ROWS)
    skill = 0.4 * experience + rng.normal(size=ROWS)
    mentored = rng.random(ROWS) < 1 / (1 + np.exp(-skill))
    tests = (60 + 10 * skill[:, None] + 14 * rng.normal(size=(ROWS, 5))).round(1)
    tests[rng.random(tests.shape) < 0.05] = np.nan
    expected = np.where(mentored, TRUTH["always:mentor"], TRUTH["always:course"]) + 6 * skill + experience
    return pd.DataFrame(tests, columns=[f"test_{number}" for number in range(1, 6)]).assign(
        experience=(12 + 3 * experience).round(1),
        training=np.where(mentored, "mentor", "course"),
        rating=(expected + 3 * rng.normal(size=ROWS)).round(1),
        # The manual's examples use these too.
        office=rng.choice(["north", "south"], ROWS),
        team=rng.integers(150, size=ROWS),
        weight=rng.choice([1, 2], ROWS),
        cost=np.where(mentored, 900, 400) + rng.normal(0, 80, ROWS).round(),
        proposed=np.where(experience < -0.5, "mentor", "course"),
    )


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    simulate(np.random.default_rng(0)).to_csv(folder / "log.csv", index=False)
    arguments = ["evaluate", "log.csv", "--treatment", "training", "--outcome", "rating"]
    arguments += ["--proxies", "skill=test_*", "--covariates", "experience", "--out", "."]
    print(f"Simulated {ROWS:,} rows into {folder / 'log.csv'}\n\n$ torchbal {shlex.join(arguments)}\n", flush=True)
    subprocess.run([sys.executable, "-m", "torchbal.cli", *arguments], cwd=folder, check=True)

    results = json.loads((folder / "results.json").read_text())
    truths = [*TRUTH.values(), TRUTH["always:mentor"] - TRUTH["always:course"]]
    table = pd.DataFrame(results["policies"] + results["differences"]).set_index("name").rename_axis(None)
    table = table.assign(truth=truths, interval=[f"{low:.2f} to {high:.2f}" for low, high in table["interval"]])
    print("\nThe simulation knows the truth:\n")
    print(table[["truth", "value", "interval", "unadjusted"]].rename(columns={"value": "estimate"}).round(2))
    print(f"\nThe report is {folder / 'report.html'}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
