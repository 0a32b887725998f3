"""Every way of computing on a device, on a GPU beside the CPU."""

import pytest
import torch

from scripts.benchmarks._devices import JOBS, compare


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize(("part", "name"), [(part, name) for part, jobs in JOBS.items() for name in jobs])
def test_a_gpu_agrees_with_the_cpu(part, name, record_property):
    found = compare(JOBS[part][name])
    record_property("agreement", str(found))
    assert found.allocations > 100
    assert found.value_gap < 0.01
    assert found.stderr_gap < 0.01
    assert found.repeat_gap < 1e-6
