"""Cells that look like numbers and are not: identifiers and lists of choices. And counts, which look like codes."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from click.testing import CliRunner

from tests.data.tables import ROLES, assert_same_tensors, logged, make_table
from torchbal.cli import main
from torchbal.data import LoggedData, Schema, ShardedLog, encode_features, read_table
from torchbal.errors import DataError, TorchbalWarning

pytestmark = pytest.mark.filterwarnings("error::torchbal.errors.TorchbalWarning")

TABLE = make_table(240)
RNG = np.random.default_rng(0)
GROUPS = np.arange(240) // 4
IDS = {
    "outline": [f"{at // 20 + 1}.{at % 20 + 1}" for at in GROUPS],
    "zeros": ["0" * (at % 2) + str(at // 2 + 1) for at in GROUPS],
}
WORDS = ["Email", "Phone call", "Post", "Text"]


@pytest.fixture
def read(tmp_path):
    def write_and_read(cells, sep=",", **options):
        TABLE.assign(q=np.resize(np.array(cells, dtype=object), 240)).to_csv(tmp_path / "log.csv", index=False, sep=sep)
        return read_table(tmp_path / "log.csv", **options)

    return write_and_read


def evaluated(path, *options):
    result = CliRunner().invoke(main, ["evaluate", str(path), "--json", *map(str, options)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


@pytest.mark.parametrize("form", IDS)
def test_identifiers_that_are_equal_as_numbers_stay_apart(read, form):
    frame = read(IDS[form])
    assert len(logged(frame, cluster="q").clusters.unique()) == 60
    data = logged(frame, covariates="q", types={"q": "categorical"})
    assert (len(data.covariates.unique(dim=0)), data.warnings) == (60, ())
    assert "merged_numbers" in [each.code for each in logged(frame, covariates="q").findings]


@pytest.mark.filterwarnings("ignore::torchbal.errors.TorchbalWarning")
def test_the_command_keeps_every_spelling_of_a_cluster(read, tmp_path):
    flags, errors = ["--treatment", "arm", "--outcome", "score", "--covariates", "age", "--cluster", "q"], []
    for cells in (GROUPS, [f"{at // 2 + 1}{'e2' if at % 2 else '0e1'}" for at in GROUPS]):
        read(cells)
        errors.append(evaluated(tmp_path / "log.csv", *flags)["differences"][0]["stderr"])
    assert errors[0] == pytest.approx(errors[1])


@pytest.mark.parametrize("cells", [["7", "8", "NA"], ["7", "07", "NA"]])
def test_na_among_numbered_clusters_is_missing(read, cells):
    with pytest.raises(DataError, match="'q' is missing in row 2"):
        logged(read(cells, identifiers="q"), cluster="q")


@pytest.mark.parametrize("cells", [["1.1", "1.10", "1.05"], ["1.5", "1.50", "2"], ["01", "02", "10"], ["7", "7.0"]])
def test_measurements_in_several_spellings_are_numbers(read, cells):
    assert read(cells).q[: len(cells)].tolist() == list(map(float, cells))


@pytest.mark.parametrize("values", [["007", "010"], ["1.10", "2.5"], ["1e5", "true"], [7, 10], [True, False]])
def test_a_delta_partition_has_its_declared_type(tmp_path, values):
    table = TABLE.assign(site=values * 120, key=range(240))
    pytest.importorskip("deltalake").write_deltalake(tmp_path / "log", table, partition_by=["site"])
    for frame in (read_table(tmp_path / "log"), ShardedLog.open(tmp_path / "log", **ROLES).sample.frame):
        assert frame.sort_values("key").site.tolist() == table.site.tolist()


def ticked(most):
    """Which of four boxes each row ticks."""
    return RNG.random((240, 4)).argsort(1) < RNG.integers(1, most + 1, (240, 1))


@pytest.mark.parametrize("sep", [",", ";"])
@pytest.mark.parametrize(
    ("labels", "write", "most"),
    [
        ("1234", ",".join, 2),
        ("1234", ",".join, 4),
        ("1234", lambda own: ",".join(RNG.permutation(own)), 2),
        (["101", "102", "103", "104"], ",".join, 3),
        ("1234", ", ".join, 2),
        ("1234", ";".join, 3),
        ("1234", " ".join, 3),
        (WORDS, ",".join, 3),
        (WORDS, "|".join, 3),
        (WORDS, str, 3),
        (["No", "Not sure", "Yes, at home", "Yes, at work"], ";".join, 2),
    ],
)
def test_each_choice_gets_an_indicator(read, sep, labels, write, most):
    boxes = ticked(most)
    frame = read([write([label for label, box in zip(labels, row, strict=True) if box]) for row in boxes], sep)
    data = logged(frame, covariates="q")
    assert data.schema.covariate_names == tuple(f"q={label}" for label in labels)
    np.testing.assert_allclose(data.covariates, boxes - boxes.mean(0), atol=1e-12)
    assert ([each.code for each in data.findings], data.describe().type["q"]) == (["several_choices"], "choices")
    assert logged(frame, covariates="q", types={"q": "choices"}).warnings == ()
    assert_same_tensors(LoggedData.from_bytes(data.to_bytes(), Schema.from_json(data.schema.to_json())), data)


@pytest.mark.parametrize(
    "cells",
    [
        ["1", "1,5", "2", "2,5", "3", "3,5", "4", "4,5", "5"],
        ["1", "1,3", "1,7", "2", "2,3", "2,7", "3"],
        ["1", "1,2", "1,3", "1,4", "1,6", "1,8", "2"],
        ["0", "0,25", "0,5", "0,75", "1"],
        [f"{value / 10:g}".replace(".", ",") for value in range(10, 90)],
    ],
)
def test_decimal_commas_are_no_choices(tmp_path, cells):
    (tmp_path / "log.csv").write_text("a;q\n" + "".join(f"x;{cell}\n" for cell in cells))
    assert read_table(tmp_path / "log.csv").q.tolist() == [float(cell.replace(",", ".")) for cell in cells]


@pytest.mark.parametrize(
    "cells",
    [
        ["Paris, France", "Lyon, France", "Bonn, Germany"],
        ["Yes", "No", "Yes, often", "No, never"],
        ["Hispanic", "White, not Hispanic", "Black, not Hispanic"],
        ["North", "East", "North East"],
    ],
)
def test_a_comma_in_a_label_makes_no_choices(read, cells):
    data = logged(read(cells), covariates="q")
    assert (data.schema.covariates[0].levels, data.warnings) == (tuple(sorted(cells)), ())


def test_the_reading_of_choices_can_be_overruled(read):
    cells = ["1", "2", "3", "1,2", "1,3"]
    assert logged(read(cells), covariates="q", types={"q": "categorical"}).covariates.shape[1] == 5
    assert read(cells, decimal=",").q[3] == 1.2
    with pytest.raises(DataError, match=r"declared as choices.*--decimal"):
        logged(read(cells, decimal=","), covariates="q", types={"q": "choices"})
    with pytest.raises(DataError, match=r"several choices.*a column of its own"):
        logged(read(cells), proxies=["item_*", "q"])
    assert "Each combination is a category" in logged(read(["a", "b", "a;b"]), proxies=["item_*", "q"]).warnings[0]


def test_choices_in_new_rows_and_in_shards(read, tmp_path):
    frame = read(["1", "2", "3", "1,2", "1,3", ""])
    data = logged(frame, proxies=None, covariates="q")
    with pytest.warns(TorchbalWarning, match="choices '9' in row 1 and 1 more"):
        encoded = encode_features(pd.DataFrame({"q": ["2,1", "2,9", "9", 3, None]}), data.schema)[1]
    torch.testing.assert_close(encoded, data.covariates[[3, 1, 5, 2, 5]])
    frame.to_parquet(tmp_path / "log.parquet")
    log = ShardedLog.open(tmp_path / "log.parquet", treatment="arm", outcome="score", covariates="q", sample_rows=50)
    assert log.schema.covariates == data.schema.covariates


@pytest.mark.filterwarnings("ignore::torchbal.errors.TorchbalWarning")
def test_a_saved_model_knows_which_cells_are_choices(read, tmp_path):
    path, model = tmp_path / "log.csv", tmp_path / "model"
    read(["1", "2", "3", "1,2", "1,3"], ";")
    evaluated(path, "--treatment", "arm", "--outcome", "score", "--covariates", "q", "--save", model)
    read(["1,2", "1,3"], ";")
    assert "unseen_values" not in [each["code"] for each in evaluated(path, "--model", model)["findings"]]


@pytest.mark.parametrize("name", ["x", "visits", "gym_center"])
def test_a_count_with_many_values_is_a_quantity(name):
    rng = np.random.default_rng(1)
    visits = rng.negative_binomial(0.6, 0.02, 4000)
    table = make_table(4000).assign(**{name: visits}, score=(1 + visits) * rng.lognormal(size=4000))
    data = logged(table, covariates=name)
    assert len(np.unique(visits)) > 145
    assert (data.schema.covariates[0].kind, data.warnings) == ("continuous", ())


@pytest.mark.parametrize("name", ["days_in_hospital", "n_store", "visitsToClinic"])
def test_a_count_that_is_named_after_a_place_is_a_quantity(name):
    assert logged(TABLE.assign(**{name: GROUPS % 6}), covariates=name).warnings == ()
