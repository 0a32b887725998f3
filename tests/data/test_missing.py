import shlex

import numpy as np
import pandas as pd
import pytest

from tests.data.tables import ROLES, assert_same_tensors, logged, make_table
from torchbal.data import LoggedData, ShardedLog, encode_features, read_table
from torchbal.data.missing import Typed
from torchbal.data.screening.missing_codes import likely_codes
from torchbal.errors import DataError

RNG = np.random.default_rng(0)
TABLE = make_table(300).assign(score=np.resize(np.arange(11), 300))
EVERY_TENTH = np.arange(300) % 10 == 0


def codes_in(values):
    return likely_codes(*np.unique(np.asarray(values, dtype=float), return_counts=True))


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (RNG.integers(0, 11, 300), (99,)),
        (RNG.integers(0, 11, 300), (77, 88, 99)),
        (RNG.integers(0, 11, 300), (-1,)),
        (RNG.integers(1, 6, 300), (7,)),
        (RNG.integers(1, 6, 300), (7, 8, 9)),
        (RNG.integers(1, 6, 300), (-1,)),
        (RNG.integers(1, 6, 300), (-9, -8, 9, 99)),
        (RNG.integers(1, 5, 300), (6, 7, 8, 9)),
        (RNG.integers(1, 8, 300), (9,)),
        (RNG.integers(1, 3, 300), (7, 9)),
        (RNG.integers(0, 2, 300), (9,)),
        (RNG.integers(-2, 3, 300), (-9,)),
        (RNG.integers(-3, 4, 300), (8, 9)),
        (RNG.integers(18, 81, 300), (99,)),
        (RNG.integers(18, 81, 300), (-1,)),
        (RNG.integers(0, 101, 300), (999,)),
        (RNG.normal(size=300), (-99,)),
        (RNG.normal(size=300), (-9999999, 99.9)),
        (RNG.normal(100, 15, 300).round(1), (99,)),
        (RNG.normal(0, 100, 300), (-99,)),
        (RNG.lognormal(9, 1, 300), (-9, -1)),
        (RNG.uniform(1, 5, 300), (9,)),
    ],
)
def test_codes_are_found_and_their_absence_too(values, codes):
    assert codes_in([*values, *codes * 15]) == codes
    assert codes_in(values) == ()


@pytest.mark.parametrize(
    "values", [(-1, 0, 1), (-2, -1, 1, 2), (1, 3, 5, 7, 9), (1, 2, 4, 8), (0, 33, 66, 99), range(1, 10), range(100)]
)
def test_whole_scales_are_not_suspected(values):
    assert codes_in([*values] * 30) == ()


def test_thin_tails_are_rarely_suspected():
    rng = np.random.default_rng(1)
    samples = [rng.poisson(rng.uniform(0.3, 90) ** rng.random(), rng.integers(50, 2000)) for _ in range(300)]
    samples += [rng.lognormal(rng.uniform(0, 4), 1, rng.integers(50, 2000)).round() for _ in range(300)]
    assert sum(bool(codes_in(sample)) for sample in samples) <= 6


@pytest.mark.parametrize(
    ("names", "code"), [(["score"], 99), (["score"], -99), (["item_3", "item_4"], 9), (["item_a, b=c"], -1)]
)
def test_the_flag_in_the_warning_mends_those_columns_only(tmp_path, names, code):
    table = TABLE.assign(item_4=TABLE.item_3[::-1].to_numpy(), age=np.resize([-99, -1, 9, 99, 500, -500], 300))
    table["item_a, b=c"] = table.item_4
    table.assign(**{name: table[name].mask(EVERY_TENTH, code) for name in names}).to_csv(tmp_path / "log.csv")
    (warning,) = logged(read_table(tmp_path / "log.csv")).warnings
    assert all(repr(name) in warning for name in names)
    typed = Typed(shlex.split(warning.partition("--missing ")[2].partition(" (missing=")[0])[0])
    expected = logged(table.assign(**{name: table[name].mask(EVERY_TENTH) for name in names}), drop_incomplete=True)
    for missing in ([typed], dict.fromkeys(names, code)):
        assert_same_tensors(logged(read_table(tmp_path / "log.csv", missing=missing), drop_incomplete=True), expected)
    assert_same_tensors(logged(read_table(tmp_path / "log.csv"), missing=[typed], drop_incomplete=True), expected)


def test_a_new_log_and_another_outcome_are_screened():
    data, coded = logged(TABLE.assign(cost=TABLE.score.mask(EVERY_TENTH, 99))), TABLE.item_1.mask(EVERY_TENTH, -99)
    assert "'cost' holds 99" in data.with_outcome("cost").warnings[0]
    assert data.with_outcome("cost").with_outcome("score").warnings == ()
    assert "'item_1' holds -99" in LoggedData.from_schema(TABLE.assign(item_1=coded), data.schema).warnings[0]


def test_a_value_for_all_columns_that_hits_real_ones_is_pointed_out():
    data = logged(TABLE.assign(item_3=TABLE.item_3.mask(EVERY_TENTH, 9)), missing=9, drop_incomplete=True)
    assert [text for text in data.warnings if "every column" in text and "'score'" in text]
    assert not [text for text in data.warnings if "item_3" in text]


@pytest.mark.parametrize("missing", [{"itme_*": 9}, [Typed("itme_3=9")]])
def test_a_misspelt_column_is_refused(missing):
    with pytest.raises(DataError, match="itme_"):
        logged(TABLE, missing=missing)


def test_yes_is_not_the_number_one():
    assert logged(TABLE, missing="yes").proxies.isfinite().all()


def test_shards_of_different_types_are_emptied_alike(tmp_path):
    table = TABLE.assign(
        item_3=TABLE.item_3.mask(EVERY_TENTH, 9), item_1=TABLE.item_1.round(1).mask(EVERY_TENTH, -99.9)
    )
    for number, (rating, real) in enumerate([("int8", "float32"), (str, str), ("category", float)]):
        table[100 * number :][:100].astype({"item_3": rating, "item_1": real}).to_parquet(
            tmp_path / f"{number}.parquet"
        )
    missing = {"item_3": "9", "item_1": -99.9}
    loaded = logged(read_table(tmp_path, missing=missing))
    log = ShardedLog.open(tmp_path, **ROLES, missing=missing, sample_rows=50)
    streamed = np.concatenate([batch.proxies for piece in log.pieces for batch in log.reader(piece)])
    for proxies in (loaded.proxies.numpy(), streamed):
        np.testing.assert_array_equal(np.isnan(proxies), np.outer(EVERY_TENTH, [True, False, True]))
        np.testing.assert_array_equal(proxies[:, 2], TABLE.item_3.mask(EVERY_TENTH) - 1)


def test_a_code_outside_the_sample_is_found(tmp_path):
    table = make_table(3000)
    table.loc[2999, "score"] = 9999999
    table.to_parquet(tmp_path / "log.parquet")
    sample = ShardedLog.open(tmp_path / "log.parquet", **ROLES, sample_rows=100).sample
    assert 2999 not in sample.frame.index
    assert "'score' holds 9999999" in sample.warnings[0]


def test_the_zero_of_sas():
    table = TABLE.assign(arm=np.resize([0, 1], 300))
    damaged = pd.concat([table[:150], table[150:].replace(0, 16.0**-65)])
    for frame in (damaged, damaged.astype(str)):
        data = logged(frame.assign(arm=damaged.arm))
        assert (data.schema, data.outcome.min()) == (logged(table).schema, 0)


def test_new_rows_are_encoded_without_the_remembered_codes():
    coded = make_table().assign(age=lambda table: table.age.mask(table.index < 6, -99))
    data = logged(coded, missing={"age": -99})
    assert encode_features(coded, data.schema)[1].equal(data.covariates)
