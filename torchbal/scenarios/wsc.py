"""The within-study comparison of Keller, Wong, Park, Zhang, Sheehan and Steiner (Observational Studies, 2025)."""

from os import PathLike
from pathlib import Path

import pandas as pd

from torchbal.errors import DataError

_REMEDY = "Clone https://github.com/jzangela/WSCdata and give its data-raw folder."
_PEOPLE = "df2200_cleaned.csv"
_OUTCOMES = {"math": "mathPost", "vocab": "vocabPost", "confidence": "MCSpost"}
_COVARIATES = {"age": "age", "female": "female", "calc": "calculus", "mathLike": "likes_math"}
_SCALES = {
    "math": ("fin_math_pre.csv", 12),
    "vocab": ("fin_vocab_pre.csv", 24),
    "anxiety": ("fin_amas.csv", 9),
    "confidence": ("fin_mcs.csv", 6),
}


def load_wsc(
    folder: str | PathLike[str], *, randomized: bool = False, denied: bool = False, outcome: str = "math"
) -> pd.DataFrame:
    """Build the study's table from the folder of its original files.

    2,200 adults said which of two lessons they preferred, and were then given one at random. The 1,105 who got
    the one they preferred form a log with real self-selection.

    Args:
        folder: The data-raw folder of https://github.com/jzangela/WSCdata.
        randomized: Keep all 2,200 rows, whose difference in means is the experimental answer.
        denied: Keep the 1,095 who did not get the lesson that they preferred, in place of those who did.
        outcome: Which later test is the `score`: "math", "vocab" or "confidence".

    Returns:
        The treatment `training` ("math" or "vocab"), the outcome `score`, the covariates `age`, `female`,
        `calculus` and `likes_math`, and the proxies `math_*`, `vocab_*`, `anxiety_*` and `confidence_*`.
    """
    if outcome not in _OUTCOMES:
        raise DataError(f"outcome must be one of {', '.join(map(repr, _OUTCOMES))}, not {outcome!r}.")
    renamed = {_OUTCOMES[outcome]: "score", **_COVARIATES}
    people = _read(Path(folder) / _PEOPLE, ["mathGrp", "mathSel", *renamed])
    parts = [people["mathGrp"].map({1: "math", 0: "vocab"}).to_frame("training")]
    parts.append(people[list(renamed)].rename(columns=renamed))
    for scale, (name, count) in _SCALES.items():
        items = {f"item_{number}": f"{scale}_{number}" for number in range(1, count + 1)}
        answers = _read(Path(folder) / name, list(items))
        if "type" in answers:
            answers = answers[answers["type"] == "pre"].reset_index(drop=True)
        if len(answers) != len(people):
            raise DataError(f"{name} has answers of {len(answers)} people, and {_PEOPLE} has {len(people)}. {_REMEDY}")
        parts.append(answers[list(items)].rename(columns=items))
    table = pd.concat(parts, axis=1)
    return table if randomized else table[(people["mathGrp"] == people["mathSel"]) != denied].reset_index(drop=True)


def _read(path: Path, columns: list[str]) -> pd.DataFrame:
    try:
        table = pd.read_csv(path)
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {path}: {error}. {_REMEDY}") from error
    if absent := [column for column in columns if column not in table]:
        raise DataError(f"{path} has no column {absent[0]!r}. {_REMEDY}")
    return table
