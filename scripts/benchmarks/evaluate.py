"""The main job: on the paper's step scenario, and on the WSC study if TORCHBAL_WSC names its folder."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

import torchbal as tb
from scripts.benchmarks._measure import duration, fastest, print_table
from scripts.benchmarks._process import torchbal
from scripts.benchmarks.grid import Shape, simulate
from torchbal.estimators import KernelClass
from torchbal.estimators.methods import LeastSquares
from torchbal.experiments.studies.responses import ResponseScenario
from torchbal.scenarios import PaperScenario, load_wsc

WSC_ROLES = ["--treatment", "training", "--outcome", "score", "--covariates", "age,female,calculus,likes_math"]
WSC_ROLES += [f"--proxies={trait}={trait}_*" for trait in ("math", "vocab", "anxiety", "confidence")]


def step() -> None:
    sample = PaperScenario("step").sample(2000, seed=0)
    first, later = fastest(*[lambda: tb.PolicyEvaluator().fit(sample.data).evaluate(sample.policy)] * 2)
    rows = [
        ("fit and evaluate, first in the process", duration(first.seconds)),
        ("fit and evaluate, again", duration(later.seconds)),
        ("torchbal --help", duration(torchbal("--help").seconds)),
    ]
    print_table("The step scenario at n = 2,000, with the defaults", ["job", "time"], rows)


def responses() -> None:
    """A dose and a censored time, each beside two arms with a plain outcome on the same table."""

    def job(frame: pd.DataFrame, **roles: Any) -> Callable[[], Any]:
        def run() -> Any:
            data = tb.LoggedData.from_frame(frame, treatment="t", outcome="y", proxies="x*", covariates="c", **roles)
            return tb.PolicyEvaluator().fit(data).evaluate_all({"high": 1, "low": 0})

        return run

    rows = []
    for size in (2000, 20_000):
        dosed, timed = (ResponseScenario(name).sample(size).data.frame for name in ("smooth", "frailty"))
        pairs = {
            "dose": (job(dosed.assign(t=(dosed["t"] > 0) * 1)), job(dosed, dose=True)),
            "censored time": (job(timed.drop(columns="event")), job(timed, event="event", horizon=2)),
        }
        for name, pair in pairs.items():
            arms, own = (each.seconds for each in fastest(*pair, repeats=3))
            rows.append((name, f"{size:,}", duration(own), duration(arms), f"{own / arms:.2f}"))
    print_table("A fit and two policies", ["question", "rows", "time", "two arms", "ratio"], rows)


def networks() -> None:
    """What the default's test for a neural class costs where the kernels miss nothing. It needs four dimensions."""

    def job(data: tb.LoggedData, balance: KernelClass | None) -> Callable[[], Any]:
        return lambda: tb.PolicyEvaluator(balance=balance).fit(data).evaluate_all({"high": 1, "low": 0})

    rows = []
    for covariates in (1, 3, 10):
        frame = simulate(Shape(3000, 6, "continuous", covariates, 2))
        data = tb.LoggedData.from_frame(frame, treatment="t", outcome="y", proxies="x*", covariates="c*")
        default, kernels = (each.seconds for each in fastest(job(data, None), job(data, KernelClass()), repeats=5))
        rows.append((covariates, duration(default), duration(kernels), f"{default / kernels:.2f}"))
    header = ["covariates", "default", "kernels alone", "ratio"]
    print_table("A fit and two policies on 3,000 rows with one trait, without the imports", header, rows)


def wsc() -> None:
    if not (folder := os.environ.get("TORCHBAL_WSC")):
        print("\nSkipping the WSC study: set TORCHBAL_WSC to the folder of its files.")
        return
    policies, rows = ["--policy", "always:vocab", "--policy", "always:math"], []
    with tempfile.TemporaryDirectory() as scratch:
        load_wsc(folder).to_csv(table := Path(scratch) / "wsc.csv", index=False)
        for seed in range(5):
            run = torchbal("evaluate", table, *WSC_ROLES, *policies, "--seed", str(seed), "--json")
            (vocab, math), (effect,) = run.results["policies"], run.results["differences"]
            values = [f"{entry['value']:.2f}" for entry in (math, vocab, effect)]
            rows.append((seed, *values, "{:.2f} to {:.2f}".format(*effect["interval"]), duration(run.seconds)))
    print_table("The WSC study, whole process", ["seed", "math", "vocab", "effect", "95% interval", "time"], rows)


def checks() -> None:
    """All six comparisons with the randomized answer: three outcomes, in those who got their choice and in the rest."""
    if not (folder := os.environ.get("TORCHBAL_WSC")):
        print("\nSkipping the WSC study's checks: set TORCHBAL_WSC to the folder of its files.")
        return
    roles = {"treatment": "training", "outcome": "score", "covariates": ["age", "female", "calculus", "likes_math"]}
    proxies, rows = {trait: f"{trait}_*" for trait in ("math", "vocab", "anxiety", "confidence")}, []
    for denied in (False, True):
        posterior = None
        for outcome in ("math", "vocab", "confidence"):
            everyone = load_wsc(folder, randomized=True, outcome=outcome).groupby("training")["score"].mean()
            data = tb.LoggedData.from_frame(load_wsc(folder, denied=denied, outcome=outcome), **roles, proxies=proxies)
            evaluator = tb.PolicyEvaluator(latent=posterior).fit(data)
            posterior, effect = evaluator.posterior, evaluator.evaluate("math") - evaluator.evaluate("vocab")
            linear = LeastSquares().evaluate(data, "math").value - LeastSquares().evaluate(data, "vocab").value
            figures = everyone["math"] - everyone["vocab"], effect.value, effect.stderr, linear
            rows.append(("denied it" if denied else "got it", outcome, *(f"{each:.2f}" for each in figures)))
    header = ["preferred lesson", "outcome", "randomized", "torchbal", "standard error", "least squares"]
    print_table("The WSC study's six checks", header, rows)


PARTS = {"step": step, "responses": responses, "networks": networks, "wsc": wsc, "checks": checks}


def main() -> None:
    for part in PARTS.values():
        part()
