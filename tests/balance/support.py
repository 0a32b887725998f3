"""The solvers and weight spaces that the tests run through, each space with its plain form for the reference."""

from importlib.util import find_spec

import numpy as np
import pytest
from torch.testing import assert_close

from tests.balance.reference import simplex
from torchbal.balance import Box, LinearEquality, LinearInequality

needs_qpth = pytest.mark.skipif(find_spec("qpth") is None, reason="qpth is not installed")
ROUTES = ["lowrank", "dense", pytest.param("qpth", marks=needs_qpth)]
SOLVERS = ["auto", *ROUTES]


def assert_same_weights(found, expected):
    assert_close(found, expected, atol=1e-5, rtol=0)


def _arm_sums(treatment, policy, rng):
    return "arm_sums", {"equalities": [(np.eye(policy.shape[1])[treatment.numpy()].T, policy.sum(0).numpy())]}


def _box(treatment, policy, rng):
    n = len(treatment)
    lower = rng.uniform(0, 0.9, n)
    return Box(lower, 1.3), {"inequalities": [(-np.eye(n), -lower), (np.eye(n), np.full(n, 1.3))]}


def _equalities(treatment, policy, rng):
    matrix = rng.normal(size=(3, len(treatment)))
    return LinearEquality(matrix, matrix.sum(1)), {"equalities": [(matrix, matrix.sum(1))]}


def _inequalities(treatment, policy, rng):
    matrix = rng.normal(size=(20, len(treatment)))
    limits = matrix.sum(1) + rng.uniform(0.01, 1, 20)
    return LinearInequality(matrix, limits), {"inequalities": [(matrix, limits)]}


def _mixed(treatment, policy, rng):
    spaces, plain = zip(*(build(treatment, policy, rng) for build in (_box, _equalities, _inequalities)), strict=True)
    return list(spaces), {**plain[1], "inequalities": plain[0]["inequalities"] + plain[2]["inequalities"]}


def _simplex_with_arm_sums(treatment, policy, rng):
    """The arms' sums imply the simplex's, so the layer gets a redundant equality."""
    return ["simplex", "arm_sums"], {**simplex(len(treatment)), **_arm_sums(treatment, policy, rng)[1]}


SPACES = {
    "none": lambda treatment, policy, rng: (None, {}),
    "simplex": lambda treatment, policy, rng: ("simplex", simplex(len(treatment))),
    "arm_sums": _arm_sums,
    "simplex_with_arm_sums": _simplex_with_arm_sums,
    "box": _box,
    "equalities": _equalities,
    "inequalities": _inequalities,
    "mixed": _mixed,
}
