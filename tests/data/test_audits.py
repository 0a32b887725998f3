import numpy as np
import pandas as pd
import pytest

import torchbal as tb
from tests.logs import confounded, fitted, logged, mixed
from torchbal.data import ShardedLog

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")
FRAME = confounded(400).round(2).assign(c_age=np.arange(400) % 47)
ITEMS = FRAME.assign(**{f"x{j}": (FRAME[f"x{j}"] + 3).round().clip(1, 5) for j in range(6)})


def found(data):
    return [(each.code, each.subject) for each in data.findings]


@pytest.mark.parametrize(
    "transform",
    [
        lambda y: np.log(y + 10).round(3),
        lambda y: -100 * y,
        np.abs,
        lambda y: y > 0,
        lambda y: y.rank(),
        lambda y: y // 1,
    ],
)
def test_a_transform_of_the_outcome_is_left_out_of_a_pattern_and_named_otherwise(transform):
    frame = FRAME.assign(c_copy=transform(FRAME["y"]))
    caught, named = (logged(frame, covariates=names) for names in ("c_*", ["c_age", "c_copy"]))
    assert found(caught) == found(named) == [("outcome_copy", "c_copy")]
    assert [len(each.schema.covariates) for each in (caught, named)] == [1, 2]


def test_an_outcome_that_is_a_baseline_plus_a_change_is_named():
    frame = FRAME.assign(c_before=FRAME["z"], c_change=FRAME["y"] - FRAME["z"])
    (warning,) = logged(frame, covariates="c_*").warnings
    assert "follows exactly from 'c_before', 'c_change'" in warning


@pytest.mark.parametrize(
    ("frame", "total"),
    [
        (ITEMS, lambda items: items.sum(axis=1)),
        (ITEMS, lambda items: items.mean(axis=1).round(1)),
        (ITEMS, lambda items: items.mean(axis=1).round()),
        (ITEMS, lambda items: items["x0"] + items["x1"] + 6 - items["x2"]),
        (
            FRAME.mask(np.eye(400, 11, dtype=bool) & (FRAME.columns < "y") & (FRAME.columns > "x")),
            lambda items: items.mean(axis=1),
        ),
    ],
)
def test_a_total_is_left_out_of_its_own_items(frame, total):
    data = logged(frame.assign(x_all=total(frame.filter(like="x"))))
    assert found(data) == [("proxy_total", "x_all")]
    assert data.schema == logged(frame).schema


def test_sound_tables_gain_no_warning():
    baseline = FRAME.assign(c_before=FRAME["y"] + 0.05 * np.random.default_rng(0).normal(size=400))
    apart = FRAME.assign(c_sex=FRAME.index % 2, y=FRAME["y"] + 30 * (FRAME.index % 2))
    frames = [
        baseline,
        apart,
        ITEMS,
        *(confounded(100, noise=noise).assign(c_age=range(0, 700, 7)) for noise in (0.02, 0.2)),
    ]
    codes = [each.code for frame in frames for each in logged(frame, covariates="c_*").findings]
    assert not {"outcome_copy", "proxy_total"} & set(codes)
    assert not logged(mixed(), covariates="age").warnings


@pytest.fixture(scope="module")
def evaluator():
    return fitted(
        ITEMS.assign(x0=ITEMS["x0"].mask(ITEMS.index < 9, 9)), roles={"covariates": "c_age", "missing": {"x*": 9}}
    )


def test_a_new_table_without_a_covariate_or_a_trait_is_refused(evaluator):
    with pytest.raises(tb.DataError, match="no values that the model knows in 'c_age'"):
        evaluator.apply(ITEMS.assign(c_age=np.nan))
    with pytest.raises(tb.DataError, match="'x0', 'x1'"):
        evaluator.apply(ITEMS.assign(**dict.fromkeys(ITEMS.filter(like="x"), np.nan)))


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"c_age": 0}, ("now_constant", "c_age")),
        ({"x3": 3}, ("now_constant", "x3")),
        ({"x3": np.nan}, ("mostly_missing", "x3")),
        ({"c_age": ITEMS["c_age"].where(ITEMS.index < 300)}, ("mostly_missing", "c_age")),
    ],
)
def test_a_column_that_lost_its_values_is_named(evaluator, changes, expected):
    assert expected in found(evaluator.apply(ITEMS.assign(**changes)))
    assert found(evaluator.apply(ITEMS)) == []


def test_a_fresh_fit_names_a_covariate_that_is_nearly_all_missing():
    frame = FRAME.assign(c_age=FRAME["c_age"].where(FRAME.index < 12))
    assert ("mostly_missing", "c_age") in found(
        tb.PolicyEvaluator().fit(logged(frame, proxies=None, covariates="c_age"))
    )


def test_a_saved_model_remembers_what_was_declared_missing(evaluator, tmp_path):
    evaluator.save(tmp_path / "fit", rows=False)
    loaded, frame = tb.PolicyEvaluator.load(tmp_path / "fit"), ITEMS.assign(x1=ITEMS["x1"].mask(ITEMS.index < 30, 9))
    frame.to_parquet(tmp_path / "log.parquet")
    for data in (loaded.apply(frame).data, ShardedLog.from_schema(tmp_path / "log.parquet", loaded.schema).sample):
        assert data.proxies[:, 1].isnan().sum() == 30
        assert not data.warnings


def test_values_that_were_declared_in_reading_are_remembered_too(tmp_path):
    FRAME.assign(c_age=FRAME["c_age"].mask(FRAME.index < 5, -99)).to_csv(tmp_path / "log.csv", index=False)
    schema = logged(tb.data.read_table(tmp_path / "log.csv", missing=[-99]), covariates="c_age").schema
    assert tb.LoggedData.from_schema(pd.read_csv(tmp_path / "log.csv"), schema).describe().loc["c_age", "missing"] == 5


def test_a_proxy_that_the_treatment_changed_gets_a_question():
    frame = confounded(1500)
    evaluator = tb.PolicyEvaluator().fit(
        logged(frame.assign(x6=frame["y"] + frame["x5"][::-1].to_numpy() / 3), proxies={"z": "x*"})
    )
    assert ("later_proxy", "x6") in found(evaluator)
    renamed = evaluator.data.frame.rename(columns={"x6": "x6_baseline"})
    assert "later_proxy" not in dict(found(tb.PolicyEvaluator().fit(logged(renamed, proxies={"z": "x*"}))))


def test_a_fresh_series_from_a_function_numbers_the_sorted_rows():
    data, by_label = logged(FRAME.sort_values("t")), pd.Series(np.where(FRAME["z"] > 0, "b", "a"))
    expected = data.policy_matrix(np.where(data.frame["z"] > 0, "b", "a"))
    assert data.policy_matrix(lambda rows: pd.Series(np.where(rows["z"] > 0, "b", "a"))).equal(expected)
    assert data.policy_matrix(lambda rows: by_label).equal(expected)
    with pytest.warns(tb.TorchbalWarning, match="matched by label"):
        assert data.policy_matrix(by_label).equal(expected)
    with pytest.raises(tb.DataError, match="not the log's"):
        data.policy_matrix(lambda rows: pd.Series(np.where(rows["z"].cumsum() > 0, "b", "a")))


def test_arrays_whose_indexes_disagree_are_not_matched_in_silence():
    with pytest.raises(tb.DataError, match="index of outcome differs"):
        tb.LoggedData.from_arrays(treatment=FRAME["t"], outcome=FRAME["y"].sort_values())
    with pytest.warns(tb.TorchbalWarning, match="matched by position"):
        tb.LoggedData.from_arrays(treatment=FRAME["t"], outcome=FRAME["y"].set_axis(FRAME.index + 1000))


def test_a_group_without_outcomes_is_called_that():
    frame = FRAME.assign(site=FRAME.index % 4, y=FRAME["y"].mask(FRAME.index % 4 == 3))
    evaluator = tb.PolicyEvaluator().fit(logged(frame, proxies=None, covariates="z", missing_outcomes="balance"))
    with pytest.raises(tb.DataError, match="No row of the group 'site=3' has an outcome"):
        evaluator.evaluate("a", among="site=3")
    assert ("group_without_outcomes", "site=3") in found(evaluator.evaluate_by("a", "site")[3])


def test_amounts_are_neither_clusters_nor_a_response_style():
    rng = np.random.default_rng(0)
    z, size = rng.normal(size=(2, 1500))
    amounts = {
        f"x{j}": (np.exp(z + size + rng.normal(size=1500)) * (z + rng.normal(size=1500) > 0.5) * 100).round()
        for j in range(6)
    }
    frame = pd.DataFrame(amounts).assign(t=z > rng.logistic(size=1500), y=z + rng.normal(size=1500))
    frame["paid"] = (frame["x0"] + frame["x1"] > 0) * rng.integers(20, 300, size=1500)
    assert not {"repeated_rows", "response_style"} & {
        each.code for each in tb.PolicyEvaluator().fit(logged(frame)).findings
    }
