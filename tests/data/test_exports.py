"""Simulated exports encode as the tables that someone would make of them by hand, and so give the same estimates."""

from pathlib import Path

import pandas as pd
import pytest

from tests.data.tables import assert_same_tensors
from torchbal.data import LoggedData, read_table

FOLDER = Path(__file__).parent / "exports"
ITEMS = [f"q{number}" for number in range(5)]
CLEANED = {
    "zip_codes.csv": lambda path: pd.read_csv(path, dtype={"zip": "category"}),
    "date_covariate.csv": lambda path: pd.read_csv(
        path, converters={"visit": lambda day: pd.Timestamp(day).toordinal()}
    ),
    "three_header_rows.csv": lambda path: pd.read_csv(path, skiprows=[1, 2]),
    "two_header_rows.csv": lambda path: pd.read_csv(path, skiprows=2, names=[*ITEMS, "t", "y"]),
    "end_labels.dta": lambda path: pd.read_stata(path, convert_categoricals=False),
    "checkboxes.csv": lambda path: pd.read_csv(path, converters=dict.fromkeys(ITEMS, bool)),
}


def logged(frame, **options):
    covariates = [name for name in ("zip", "visit") if name in frame]
    return LoggedData.from_frame(
        frame, treatment="t", outcome="y", proxies={"z": "q*"}, covariates=covariates, **options
    )


@pytest.mark.parametrize("name", CLEANED)
def test_an_export_needs_no_help(name):
    data, expected = logged(read_table(FOLDER / name)), logged(CLEANED[name](FOLDER / name))
    assert_same_tensors(data, expected)
    assert data.describe().type[ITEMS].equals(expected.describe().type[ITEMS])
    assert data.warnings == ()


@pytest.mark.parametrize(("name", "columns", "code"), [("outcome_99.csv", ["y"], 99), ("dont_know_9.csv", ITEMS, 9)])
def test_a_code_for_no_answer_is_named_and_mended(name, columns, code):
    (warning,) = logged(read_table(FOLDER / name)).warnings
    assert f"--missing {','.join(columns)}={code}" in warning
    data = logged(read_table(FOLDER / name, missing=dict.fromkeys(columns, code)), drop_incomplete=True)
    cleaned = pd.read_csv(FOLDER / name, na_values={column: [code] for column in columns}).dropna(subset="y")
    assert_same_tensors(data, logged(cleaned))
