import math
import warnings
from dataclasses import replace

import pytest
import torch

from torchbal import DataError, LoggedData, SolverError, TorchbalWarning
from torchbal._internal.memory import ShrinkingBatches
from torchbal.estimators.methods import Evaluator, LeastSquares, Method, OptZ, Result
from torchbal.estimators.methods.sharing import Cache, attempt, digest
from torchbal.latent import FactorModel
from torchbal.scenarios import PaperScenario


def invert(numbers):
    if any(number < 0 for number in numbers):
        warnings.warn("negative", TorchbalWarning, stacklevel=1)
    return [1 / number for number in numbers]


def test_failures_and_warnings_stay_with_their_items():
    good, zero, negative = attempt(invert, [2, 0, -1])
    assert (good.value, good.error, good.texts()) == (0.5, None, ())
    assert isinstance(zero.error, ZeroDivisionError)
    assert (negative.value, negative.texts()) == (-1, ("negative",))


def test_a_hit_repeats_the_warning_or_the_error_without_the_work():
    cache, calls = Cache(), []

    def counted(numbers):
        calls.append(numbers)
        return invert(numbers)

    for _ in range(2):
        with pytest.warns(TorchbalWarning):
            assert cache.map(["a", "a"], counted, [-1, -1]) == [-1, -1]
        with pytest.raises(ZeroDivisionError):
            cache.map(["b"], counted, [0])
    assert calls == [[-1], [0]]


def test_a_digest_tells_shapes_and_contents_apart():
    values = torch.arange(6.0)
    assert digest(values) == digest(values.clone())
    assert len({digest(values), digest(values.view(2, 3)), digest(values + 1), digest(values, values[:0])}) == 4


@pytest.mark.parametrize("bad", [[0], [700], [1023], [5, 900], range(1024)])
def test_bad_items_are_found_in_few_calls_and_little_work(bad):
    numbers, lengths = [0 if place in bad else place + 1 for place in range(1024)], []

    def counted(some):
        lengths.append(len(some))
        return invert(some)

    attempts = attempt(counted, numbers)
    assert [tried.value for tried in attempts] == [1 / number if number else None for number in numbers]
    assert [place for place, tried in enumerate(attempts) if tried.error] == list(bad)
    assert len(lengths) <= min(22 * len(bad), 1.02 * 1024)
    assert sum(lengths) <= 4 * 1024


def test_a_lack_of_memory_is_never_cached():
    cache, errors = Cache(), [torch.OutOfMemoryError("CUDA out of memory")]

    def once(numbers):
        if errors:
            raise errors.pop()
        return invert(numbers)

    with pytest.raises(torch.OutOfMemoryError):
        cache.map(["a"], once, [2])
    assert cache.map(["a"], once, [2]) == [0.5]


def test_batches_keep_the_size_that_fits():
    lengths, notices = [], []
    batches = ShrinkingBatches(notices.append)

    def work(part):
        lengths.append(len(part))
        if len(part) > 2:
            raise MemoryError
        return part

    assert [*batches.run(work, range(8)), *batches.run(work, range(8, 16))] == list(range(16))
    assert (lengths, notices) == ([8, 4] + [2] * 8, [8])


@pytest.fixture(scope="module")
def samples():
    return [PaperScenario("linear").sample(n, seed) for seed, n in enumerate([80, 60, 80, 80])]


def test_a_list_of_logs_gets_the_results_of_a_loop(samples):
    logs, policies = [each.data for each in samples], [each.policy for each in samples]
    draws = [PaperScenario("linear").posterior(each, 5) for each in samples]
    results = OptZ().evaluate_batch(logs, policies, latent=draws)
    effects = OptZ().evaluate_batch(logs, 1, reference=[0, None, 0, 0], latent=draws)
    for place, (log, latent) in enumerate(zip(logs, draws, strict=True)):
        alone, first, second = (OptZ().evaluate(log, each, latent=latent) for each in (policies[place], 1, 0))
        assert results[place].weights.to_numpy() == pytest.approx(alone.weights.to_numpy(), abs=1e-8)
        assert effects[place].value == pytest.approx(first.value - second.value * (place != 1), abs=1e-8)
    assert OptZ().evaluate_batch([], 1) == []


class Picky(Method):
    """Gives the seed, for batches of up to two. The seeds 1, 2 and 3 go wrong, each in its own way."""

    def solve_batch(self, problems):
        seeds = [problem.seed for problem in problems]
        if len(seeds) > 2 or 3 in seeds:
            raise MemoryError("no room")
        if 1 in seeds:
            raise RuntimeError("no luck")
        return [Result(math.nan, failure="gave up") if seed == 2 else Result(seed) for seed in seeds]


def test_a_log_that_fails_is_reported_alone(samples):
    log = samples[0].data
    with pytest.warns(TorchbalWarning, match=r"4 of 8 logs failed.*logs\[1\]: RuntimeError: no luck") as caught:
        results = Picky().evaluate_batch([log] * 8, [1] * 7 + ["unknown"], seeds=range(8))
    assert len(caught) == 1
    assert [result.value for result in results if result.failure is None] == [0, 4, 5, 6]
    assert [result.failure for result in results[1:4]] == ["RuntimeError: no luck", "gave up", "MemoryError: no room"]
    assert "never logged" in results[7].failure
    assert all(math.isnan(result.value) for result in results if result.failure)
    for seed, error in enumerate([RuntimeError, SolverError, MemoryError], 1):
        with pytest.raises(error):
            Picky().evaluate(log, 1, seed=seed)


def test_a_method_is_told_the_model_that_it_was_given(samples):
    class Told(Method):
        def solve(self, problem):
            return Result(problem.learned == (model, None))

    model, log = FactorModel(1), samples[0].data
    assert Told().evaluate(log, 1, latent=model).value
    assert Told().evaluate_batch([log], 1, latent=model)[0].value


@pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")
def test_logs_that_differ_only_in_their_weights_share_no_fit(samples):
    frame = samples[0].data.frame.assign(weight=[1.0, 3.0] * 40)
    first = LoggedData.from_frame(frame, treatment="treatment", outcome="outcome", proxies="x*", weights="weight")
    logs, model = [first, replace(first, weights=4 - first.weights)], FactorModel(1).without_repairs()
    method = Evaluator(repairs=False)
    together = method.evaluate_batch(logs, 1, latent=model)[1]
    assert together.value == pytest.approx(method.evaluate(logs[1], 1, latent=model).value, abs=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"policies": [0, 1, 0]}, "2 logs, and the list `policies` has 3"),
        ({"seeds": (1,)}, "the list `seeds` has 1"),
        ({"seeds": 1}, "a seed for each log"),
        ({"seeds": [0, -1]}, "seeds"),
        ({"logs": [1, 2]}, "list of LoggedData"),
    ],
)
def test_a_bad_call_on_many_logs_is_refused(samples, changes, message):
    with pytest.raises(DataError, match=message):
        LeastSquares().evaluate_batch(**{"logs": [samples[0].data] * 2, "policies": 1} | changes)
