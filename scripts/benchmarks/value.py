"""`PolicyValueLayer` on a batch of logs with exact draws, beside a loop over them and beside the evaluator."""

import warnings

import torch

import torchbal as tb
from scripts.benchmarks._measure import duration, fastest, print_table
from torchbal.balance import PolicyValueLayer
from torchbal.scenarios import load_scenario

CASES = [("step", 500, 128), ("step", 2000, 64), ("exp", 500, 64), ("nonlinear", 1000, 64), ("reversal", 1000, 32)]
CASES += [("classes", 1000, 64), ("multi", 1000, 16)]


def _row(name: str, rows: int, count: int) -> list[object]:
    scenario, layer = load_scenario(name), PolicyValueLayer()
    samples = [scenario.sample(rows, seed) for seed in range(count)]
    draws = [scenario.posterior(sample, draws=32, seed=seed) for seed, sample in enumerate(samples)]
    logs = [
        (z, sample.data.treatment, sample.data.outcome, sample.policy, *([] if log_weights is None else [log_weights]))
        for sample, (z, log_weights) in zip(samples, draws, strict=True)
    ]
    stacked = [torch.stack(parts) for parts in zip(*logs, strict=True)]

    def evaluated() -> list[tb.Estimate]:
        pairs = zip(samples, draws, strict=True)
        return [tb.PolicyEvaluator(latent=given).fit(sample.data).evaluate(sample.policy) for sample, given in pairs]

    batch, loop, evaluator = fastest(lambda: layer(*stacked), lambda: [layer(*log) for log in logs], evaluated)
    values, errors = torch.tensor([(each.value, each.stderr) for each in evaluator.result]).T
    gap = ((batch.result.value - values).abs() / errors).mean()
    pairs = (batch.result.value, batch.result.stderr), (values, errors)
    covered = [f"{((value - scenario.value).abs() < 1.96 * error).double().mean():.0%}" for value, error in pairs]
    times = [duration(each.seconds / count) for each in (batch, loop, evaluator)]
    return [name, rows, count, *times, f"{gap:.2f}", f"{(batch.result.stderr / errors).mean():.2f}", *covered]


def main() -> None:
    warnings.simplefilter("ignore", tb.TorchbalWarning)
    header = ["scenario", "rows", "logs", "batch", "loop", "evaluator", "mean gap", "ratio of errors", "covered"]
    with torch.no_grad():
        rows = [_row(*case) for case in CASES]
    print_table("Time per log, and gaps in the evaluator's standard errors", [*header, "by the evaluator"], rows)
