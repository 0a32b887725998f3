"""Simulate a confounded log, run torchbal train and evaluate on it, and print the truth beside the estimates."""

import json
import shlex
import shutil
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


def torchbal(folder: Path, *arguments: str) -> str:
    print(f"\n$ torchbal {shlex.join(arguments)}\n", flush=True)
    command = [sys.executable, "-m", "torchbal.cli", *arguments]
    return subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE, encoding="utf-8").stdout


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    simulate(np.random.default_rng(0)).to_csv(folder / "log.csv", index=False)
    print(f"Simulated {ROWS:,} rows into {folder / 'log.csv'}")
    # A run in the same folder would be resumed, and the demo is to show the training.
    shutil.rmtree(folder / "run" / "checkpoints", ignore_errors=True)
    (folder / "run" / "config.yaml").unlink(missing_ok=True)
    roles = ["treatment=training", "outcome=rating", "proxies={skill:test_*}", "covariates=experience"]
    train = ["train", "data.path=log.csv", *(f"data.{role}" for role in roles), "output_dir=run"]
    print(torchbal(folder, *train).splitlines()[-1])
    print(torchbal(folder, "evaluate", "--model", "run/model.torchbal", "--out", "."), end="")

    results = json.loads((folder / "results.json").read_text())
    truths = [*TRUTH.values(), TRUTH["always:mentor"] - TRUTH["always:course"]]
    table = pd.DataFrame(results["policies"] + results["differences"]).set_index("name").rename_axis(None)
    table = table.assign(truth=truths, interval=[f"{low:.2f} to {high:.2f}" for low, high in table["interval"]])
    print("\nThe simulation knows the truth:\n")
    print(table[["truth", "value", "interval", "unadjusted"]].rename(columns={"value": "estimate"}).round(2))
    print(f"\nThe report is {folder / 'report.html'}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
