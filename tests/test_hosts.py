"""A fit leaves the process that calls it as it was."""

import os
import subprocess
import sys
import threading
from pathlib import Path
from unittest.mock import MagicMock

import pytest
import torch

import torchbal as tb
from tests.logs import confounded, logged
from torchbal._internal import training
from torchbal._internal.cores import computing, mapped
from torchbal.estimators import RayEngine

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")


@pytest.mark.skipif(os.name != "posix", reason="needs SIGUSR1")
def test_native_signal_handlers_and_pythons_random_state_are_kept():
    script = """
import faulthandler, random, signal
from tests.logs import confounded, logged
from torchbal.latent import DeepVAE, Training
faulthandler.register(signal.SIGUSR1)
faulthandler.register(signal.SIGTERM)
data, state = logged(confounded(60)), random.getstate()
DeepVAE(1).fit(data, training=Training(max_epochs=1, steps_per_epoch=1))
assert random.getstate() == state
signal.raise_signal(signal.SIGUSR1)
signal.raise_signal(signal.SIGTERM)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=Path(__file__).parents[1])
    assert run.returncode == 0, run.stderr
    assert run.stderr.count("most recent call first") >= 2


def test_a_thread_that_starts_during_a_fit_gets_the_hosts_count():
    counts = []
    torch.set_num_threads(2)
    try:
        with computing():
            counts += mapped(lambda _: torch.get_num_threads(), [0, 1], torch.device("cpu"))
            (thread := threading.Thread(target=lambda: counts.append(torch.get_num_threads()))).start()
            thread.join()
    finally:
        torch.set_num_threads(1)
    assert counts == [1, 1, 2]


def test_autocast_changes_nothing():
    def figures():
        evaluator = tb.PolicyEvaluator().fit(logged(confounded(200), proxies={"z": "x*"}))
        estimate = evaluator.evaluate("a")
        return (
            estimate.value,
            estimate.stderr,
            estimate.if_assigned_from_proxies.value,
            evaluator.robustness(estimate).value,
        )

    with torch.autocast("cpu", torch.bfloat16):
        inside = figures()
        assert torch.is_autocast_enabled("cpu")
    assert inside == figures()


def test_no_kernel_takes_a_median_along_a_dimension():
    """That has no deterministic form on CUDA."""

    class Watch(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, arguments=(), options=None):
            names.add(function.__name__)
            return function(*arguments, **options or {})

    names, points = set(), torch.linspace(0, 1, 40).view(20, 2)
    with Watch():
        tb.RBF()(points, points), tb.balance.Matern()(points, points)
    assert names
    assert not names & {"median", "nanmedian", "kthvalue"}


def test_the_current_cuda_device_and_its_order_are_given_back(monkeypatch):
    current = [0]
    monkeypatch.delenv("CUDA_DEVICE_ORDER", raising=False)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: current[0])
    for name in ("_exchange_device", "_maybe_exchange_device"):
        monkeypatch.setattr(torch.cuda, name, lambda index: (current.pop(), current.append(index))[0])
    with training._device_kept(torch.device("cuda", 1)):
        current[0], os.environ["CUDA_DEVICE_ORDER"] = 1, "PCI_BUS_ID"
    assert (current, os.environ.get("CUDA_DEVICE_ORDER")) == ([0], None)


def test_ray_keeps_its_workers_between_pieces_on_a_gpu(monkeypatch):
    monkeypatch.setattr(RayEngine, "connect", lambda self: ray)
    monkeypatch.setattr("torchbal.estimators.fitting.engines._attempt_counter", MagicMock())
    ray = MagicMock()
    list(RayEngine(gpus=1).map(abs, [1]))
    assert ray.data.range().map.call_args.kwargs == {"num_cpus": 1, "num_gpus": 1, "max_calls": 0}
