import copy
import pickle
from dataclasses import fields, replace

import pandas as pd
import pytest
import torch

from scripts.benchmarks._standin import stand_in
from torchbal import DataError, LoggedData
from torchbal.data.logged import subset
from torchbal.scenarios import PaperScenario, Proxies, Simulator, load_scenario
from torchbal.scenarios.samplers import sobol_chunks

NAMES = ["step", "exp", "cubic", "linear", "printed", "multi", "classes", "nonlinear", "sparse"]


def assert_same_log(log, expected):
    for field in fields(LoggedData):
        got, wanted = getattr(log, field.name), getattr(expected, field.name)
        if field.name == "frame":
            pd.testing.assert_frame_equal(got, wanted, rtol=1e-12, atol=1e-12)
        elif isinstance(wanted, torch.Tensor):
            torch.testing.assert_close(got, wanted, rtol=1e-11, atol=1e-11, equal_nan=True)
        elif field.name == "schema":
            assert replace(got, proxies=()) == replace(wanted, proxies=())
            for column, other in zip(got.proxies, wanted.proxies, strict=True):
                assert replace(column, center=other.center, scale=other.scale) == other
                assert (column.center, column.scale) == pytest.approx((other.center, other.scale), abs=1e-12)
        else:
            assert got == wanted


@pytest.mark.parametrize("name", NAMES)
def test_a_stack_holds_the_sample_of_each_seed(name):
    scenario, seeds = load_scenario(name), [7, 0, 3]
    stack = scenario._sample_stack(120, seeds, "cpu")
    for member, seed in enumerate(seeds):
        sample, expected = stack.sample(member), scenario.sample(120, seed)
        assert sample.data._index.equals(expected.data.frame.index)
        assert_same_log(sample.data, expected.data)
        for part in ("policy", "z", "propensities", "potential_outcomes"):
            torch.testing.assert_close(getattr(sample, part), getattr(expected, part), rtol=1e-12, atol=1e-12)


def test_a_stack_encodes_just_the_members_that_have_every_arm_and_level():
    scenario = Simulator(
        proxies=[Proxies([[1]], missing=0.7), Proxies([[1]], levels=3)],
        treatment_slopes=[[0], [0]],
        treatment_offsets=[1, 0],
        outcome_slopes=[[1], [1]],
    )
    stack, kinds = scenario._sample_stack(7, range(40), "cpu"), set()
    for seed, schema in enumerate(stack.schemas):
        try:
            expected = scenario.sample(7, seed).data
        except DataError:
            kinds.add("refused")
            assert schema is None
            continue
        whole = [len(column.levels) for column in expected.schema.proxies] == [0, 3]
        kinds.add(("warned" if expected.warnings else "plain") if whole else "differs")
        assert (schema is not None) == whole
        if whole:
            assert_same_log(stack.sample(seed).data, expected)
    assert kinds == {"refused", "differs", "warned", "plain"}


def test_a_stacked_log_reads_no_table_until_it_is_asked_and_copies_as_an_ordinary_one(monkeypatch):
    scenario = PaperScenario()
    expected = scenario.sample(50, 1).data
    with monkeypatch.context() as patched:
        patched.setattr(pd, "DataFrame", None)
        log = scenario._sample_stack(50, [0, 1], "cpu").sample(1).data
        assert len(log) == len(log._index) == 50
    for twin in (replace(log), copy.deepcopy(log), pickle.loads(pickle.dumps(log))):
        assert type(twin) is LoggedData
        assert_same_log(twin, expected)
    rows = torch.tensor([4, 2])
    assert_same_log(subset(log, rows), subset(expected, rows))


def test_a_users_own_code_is_not_stacked():
    class Shifted(PaperScenario):
        def sample(self, n, seed=0):
            return super().sample(n, seed + 1)

    settings = {"treatment_slopes": [[1], [0]], "outcome_slopes": [[1], [0]]}
    centered = Simulator(proxies=[Proxies([[1]])], link=lambda index: index - index.mean(0), **settings)
    assert PaperScenario()._is_portable
    assert not Shifted()._is_portable
    assert not centered._is_portable


def test_the_points_of_the_true_value_are_those_of_torchs_engine():
    expected = torch.quasirandom.SobolEngine(5, scramble=True, seed=0).draw(2**9, dtype=torch.float64)
    points = torch.cat(list(sobol_chunks(5, 9, 4, "cpu")))
    assert torch.equal(points[1:], expected[1:])
    # The engine rounds its first point to single precision.
    torch.testing.assert_close(points[0], expected[0], rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "n", "draws"),
    [("step", 40, 7), ("step", 70, 2000), ("multi", 40, 7), ("classes", 40, 7), ("nonlinear", 60, 7)],
)
def test_posteriors_drawn_together_on_a_device_are_those_of_each_seed(name, n, draws):
    scenario, seeds = load_scenario(name), [4, 1, 9]
    with stand_in() as gpu:
        rows = scenario._sample_stack(n, seeds, gpu.device).rows
        drawn = scenario._on(gpu.device)._draw_stack(rows.proxies, rows.treatment, draws, seeds).cpu()
    assert not gpu.unrepeatable
    for z, seed in zip(drawn, seeds, strict=True):
        torch.testing.assert_close(z, scenario.posterior(scenario.sample(n, seed), draws, seed).z, rtol=0, atol=1e-10)


def test_only_simulators_with_one_posterior_have_one_design():
    designs = [PaperScenario(link)._design for link in ("step", "exp")]
    others = [PaperScenario(printed=True), PaperScenario(confounding=0.4), load_scenario("multi")]
    assert designs[0] == designs[1]
    assert len({designs[0], *(each._design for each in others)}) == 4
