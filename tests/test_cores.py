import threading

import pytest
import torch

import torchbal as tb
from tests.logs import logged, mixed
from torchbal.cores import computing, mapped
from torchbal.threads import exclusive

CPU = torch.device("cpu")


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


@pytest.mark.usefixtures("two_threads")
def test_workers_keep_the_order_and_the_callers_mode_and_can_take_its_lock():
    def work(item):
        with exclusive():
            return item, torch.get_num_threads(), torch.is_grad_enabled(), threading.current_thread() is caller

    caller = threading.current_thread()
    with computing(), torch.no_grad(), exclusive():
        assert list(mapped(work, range(9), CPU)) == [(item, 1, False, False) for item in range(9)]


@pytest.mark.usefixtures("two_threads")
def test_an_error_reaches_the_caller_who_keeps_its_threads():
    with pytest.raises(ZeroDivisionError), computing():
        list(mapped(lambda item: 1 / item, [2, 1, 0, 3], CPU))
    assert torch.get_num_threads() == 2


@pytest.mark.usefixtures("two_threads")
def test_the_number_of_cores_does_not_change_an_answer(monkeypatch):
    monkeypatch.setattr("torchbal.latent.analytic.likelihood._CHUNK_VALUES", 100_000)
    data, found = logged(mixed(600), covariates="age"), []
    for count in (2, 1):
        torch.set_num_threads(count)
        estimate = tb.PolicyEvaluator().fit(data).evaluate("b")
        found.append((estimate.value, estimate.stderr))
        assert torch.get_num_threads() == count
    assert found[0] == pytest.approx(found[1], rel=1e-9)
