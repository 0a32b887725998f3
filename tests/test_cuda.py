"""Every way of computing on a device, on a GPU beside the CPU, and the quick ones on its stand-in."""

import math

import pytest
import torch

from scripts.benchmarks import _agreement
from scripts.benchmarks._agreement import GPU, STAND_IN, Agreement, check, compare, trial
from scripts.benchmarks._devices import JOBS, LONGEST, QUICK
from scripts.benchmarks._runs import MODELS, learned, run
from scripts.benchmarks._standin import stand_in


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("name", JOBS)
def test_a_gpu_agrees_with_the_cpu(name, record_property):
    found = compare(JOBS[name], GPU)
    record_property("gaps", str(found[:3]))
    assert not found.faults


@pytest.mark.parametrize("name", QUICK)
def test_the_stand_in_agrees_with_the_cpu(name):
    assert not compare(JOBS[name], STAND_IN).faults


@pytest.mark.parametrize("scenario", ["classes", "step"])
def test_a_whole_run_of_a_large_batch_waits_at_most_a_hundred_times(scenario):
    with stand_in() as gpu:
        run(f"{learned(scenario, 100)} methods=[batched] replicates=64 batch_size=64 device=cuda")
    assert gpu.waits.total() <= 100, gpu.waits.most_common(10)
    assert gpu.operations["cpu"] < 0.05 * gpu.operations.total()


@pytest.mark.parametrize("scenario", MODELS)
def test_a_batched_run_uses_no_operation_that_cuda_does_not_repeat(scenario):
    with stand_in() as gpu:
        run(f"{learned(scenario, 100)} methods=[batched] replicates=2 device=cuda")
    assert not gpu.unrepeatable


def test_the_longest_jobs_exist():
    assert set(LONGEST) <= set(JOBS)


def job_giving(*answers, operations=200):
    """A job whose answers on the CPU are one value of 1, with a standard error of 1."""

    def job(device):
        for _ in range(operations):
            torch.ones(1, device=device)
        return [(1, 1)] if device == "cpu" else list(answers)

    return job


@pytest.mark.parametrize(
    ("job", "fault"),
    [
        (job_giving((1.02, 1)), "the values differ"),
        (job_giving((math.nan, 1)), "the values differ"),
        (job_giving((1, 1.02)), "the standard errors differ"),
        (job_giving((1, 1), operations=5), "the device was not used"),
    ],
)
def test_a_disagreement_is_found(job, fault):
    assert compare(job, STAND_IN).faults[0] == fault


def test_a_second_run_must_repeat_the_first():
    trials = [trial(job_giving((value, 1)), STAND_IN) for value in (1, 1.0001, 1)]
    assert Agreement.of(trials).faults == ["a second run differs"]


def test_the_command_fails_unless_every_job_ends_and_agrees(monkeypatch, capsys):
    def interrupted(names, device):
        outcomes = compare(job_giving((1, 1)), STAND_IN), compare(job_giving((2, 1)), STAND_IN), ValueError("broken")
        yield from zip(names, outcomes, strict=False)
        raise KeyboardInterrupt

    monkeypatch.setattr(_agreement, "_in_processes", interrupted)
    check(["Layers: a"])
    with pytest.raises(SystemExit) as stop:
        check(["Layers: a", "Layers: b", "Layers: c", "Layers: d"])
    assert stop.value.code.split("\n  ")[1:] == [
        "Layers: b: the values differ",
        "Layers: c: ValueError: broken",
        "Layers: d: it did not finish",
    ]
    assert "| Layers | 2    | 1e+00 |" in capsys.readouterr().out
