import subprocess
import sys
import threading

import pytest
import torch
from torch.overrides import TorchFunctionMode

import torchbal as tb
from tests.logs import logged, mixed
from torchbal._internal.cores import computing, mapped
from torchbal._internal.threads import exclusive, working_for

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
    monkeypatch.setattr("torchbal.latent.fitting.analytic._CHUNK_VALUES", 100_000)
    data, found = logged(mixed(600), covariates="age"), []
    for count in (2, 1):
        torch.set_num_threads(count)
        estimate = tb.PolicyEvaluator().fit(data).evaluate("b")
        found.append((estimate.value, estimate.stderr))
        assert torch.get_num_threads() == count
    assert found[0] == pytest.approx(found[1], rel=1e-9)


_RACE = """
import threading, time, torch
from torchbal._internal.cores import pinned

weights = torch.nn.Parameter(torch.ones(2, 2))
kept = pinned([weights])
linking = threading.Thread(target=lambda: all(weights.view(-1).requires_grad for _ in range(50_000)))
linking.start()
with torch.no_grad():
    while linking.is_alive():
        weights.T
        time.sleep(0)
"""


def test_one_thread_can_read_a_pinned_parameter_that_another_links_into_graphs():
    assert subprocess.run([sys.executable, "-c", _RACE], timeout=120, check=False).returncode == 0


@pytest.mark.usefixtures("two_threads")
@pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")
@pytest.mark.parametrize("latent", [tb.latent.FactorModel(1), tb.latent.LatentClasses(3)], ids=["factors", "classes"])
def test_workers_differentiate_only_pinned_parameters(latent, monkeypatch):
    references = set()

    class Watch(TorchFunctionMode):
        def __torch_function__(self, function, types, arguments=(), options=None):
            if torch.is_grad_enabled():
                references.update(each._use_count() for each in arguments if isinstance(each, torch.nn.Parameter))
            return function(*arguments, **(options or {}))

    monkeypatch.setattr("torchbal._internal.cores.working_for", lambda lock: (working_for(lock), Watch().__enter__()))
    monkeypatch.setattr("torchbal.latent.fitting.analytic._CHUNK_VALUES", 5000)
    tb.PolicyEvaluator(latent=latent).fit(logged(mixed(300), covariates="age")).evaluate("b")
    assert min(references) > 1
