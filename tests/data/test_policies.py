import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

from tests.data.tables import logged, make_table
from torchbal.data import parse_policy
from torchbal.errors import DataError

TABLE = make_table().assign(
    proposed=lambda t: np.where(t.age > 40, "math", "vocab"),
    p_math=lambda t: t.age / 100,
    p_vocab=lambda t: 1 - t.age / 100,
)
DATA = logged(TABLE)
CHANCES = TABLE[["p_math", "p_vocab"]].set_axis(["math", "vocab"], axis=1)


def by_age(frame):
    return np.c_[frame.age > 40, frame.age <= 40]


@pytest.mark.parametrize(
    "policy",
    [
        TABLE.proposed,
        TABLE.proposed[::-1].astype("category"),
        TABLE.proposed.str.upper(),
        TABLE.proposed.tolist(),
        pl.from_pandas(TABLE.proposed),
        pd.get_dummies(TABLE.proposed).assign(art=0),
        pl.from_pandas(pd.get_dummies(TABLE.proposed).iloc[:, ::-1]),
        by_age(TABLE),
        torch.tensor(by_age(TABLE), dtype=torch.float32, requires_grad=True),
        by_age,
        parse_policy("column:proposed"),
    ],
)
def test_every_form_gives_the_same_matrix(policy):
    matrix = DATA.policy_matrix(policy)
    assert matrix.dtype == torch.float64
    np.testing.assert_array_equal(matrix, by_age(TABLE))


@pytest.mark.parametrize("rows", [np.random.default_rng(1).permutation(60), np.arange(3, 60, 3)])
def test_policies_are_aligned_with_a_shuffled_or_filtered_log(rows):
    matrix = logged(TABLE.iloc[rows]).policy_matrix(CHANCES.iloc[::-1, ::-1])
    np.testing.assert_allclose(matrix, CHANCES.iloc[rows])


def test_a_duplicated_index_is_matched_only_where_it_can_be():
    resampled = TABLE.sample(60, replace=True, random_state=0)
    np.testing.assert_array_equal(logged(resampled).policy_matrix(resampled.proposed[::-1]), by_age(resampled))
    stacked = logged(TABLE.set_axis([*range(30)] * 2))
    np.testing.assert_array_equal(stacked.policy_matrix(stacked.frame.proposed), by_age(TABLE))
    for policy in (stacked.frame.proposed[::-1], TABLE.proposed):
        with pytest.raises(DataError, match="duplicate labels"):
            stacked.policy_matrix(policy)


@pytest.mark.parametrize("labels", [(0.0, 1.0), (0, 1), (False, True), ("0", "1.0"), ("no", "yes")])
def test_always_one_matches_however_it_was_logged(labels):
    data = logged(TABLE.assign(arm=np.resize(labels, 60)))
    assert data.policy_matrix(parse_policy("always:1")).tolist() == [[0, 1]] * 60


def test_parsed_probabilities_survive_pickling_and_pass_over_other_columns():
    policy = pickle.loads(pickle.dumps(parse_policy("probabilities:P_", DATA.treatments)))
    np.testing.assert_allclose(logged(TABLE.assign(p_value=0.3)).policy_matrix(policy), CHANCES)
    with pytest.raises(DataError, match="'art' in row 0 and 59 more, which was never logged"):
        logged(TABLE.rename(columns={"p_math": "p_art"})).policy_matrix(policy)


def test_rounded_probabilities_are_rescaled():
    np.testing.assert_allclose(DATA.policy_matrix(np.tile([0.333, 0.666], (60, 1))), [[1 / 3, 2 / 3]] * 60)


def test_a_function_cannot_change_the_log():
    DATA.policy_matrix(lambda frame: frame.pop("proposed"))
    assert DATA.frame.equals(TABLE)


def at_row_7(policy, value):
    policy = policy.copy()
    policy.loc[7] = value
    return policy


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ("maths", "'maths', which was never logged. Did you mean 'math'"),
        (0, "treatment 0, which was never logged"),
        (at_row_7(TABLE.proposed, "art"), "'art' \\(column 'proposed'\\) in row 7, which was never logged"),
        (at_row_7(TABLE.proposed, None), "no treatment \\(column 'proposed'\\) in row 7"),
        (at_row_7(CHANCES, [0.5, 0.4]), "'math', 'vocab' do not sum to 1 in row 7.* 0.9. Divide"),
        (at_row_7(CHANCES, [-0.5, 1.5]), "'math' is -0.5 in row 7"),
        (at_row_7(CHANCES, [np.nan, 1]), "'math' is missing in row 7"),
        (CHANCES[["math"]], "Add a column for 'vocab'"),
        (CHANCES.assign(Math=0.0), "two columns for the treatment 'math'"),
        (CHANCES.drop(7), "index lacks row 7"),
        (np.ones((60, 3)) / 3, "shape \\(60, 3\\)"),
        (np.ones((59, 2)) / 2, "59 rows and the log has 60"),
        (lambda frame: None, "returned, a NoneType"),
        (parse_policy("column:propsed"), "Did you mean 'proposed'"),
        (parse_policy("probabilities:q_"), "No column starts with 'q_'"),
    ],
)
def test_bad_policies(policy, message):
    with pytest.raises(DataError, match=message):
        DATA.policy_matrix(policy)


@pytest.mark.parametrize("text", ["math", "always:", "sometimes:math"])
def test_bad_policy_text(text):
    with pytest.raises(DataError, match="always:LABEL, column:NAME, probabilities:PREFIX or shift:AMOUNT"):
        parse_policy(text)
