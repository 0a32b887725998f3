import warnings

import pytest
import torch

from torchbal import TorchbalWarning
from torchbal.estimators.methods.sharing import Cache, attempt, digest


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
