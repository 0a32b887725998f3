"""Which labels of an event column mean the event, a competing event and censoring, and each row's code."""

import re
import shlex
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchbal.data.frames import distinct, find_column, holds_numbers, numbers, require, where_first
from torchbal.data.labels import MISSING, Label, Lookup, as_number, fold, loose, show, show_all, sort_labels, spells
from torchbal.data.schema import Schema, settings_of, with_settings
from torchbal.data.values.value_labels import ValueLabels
from torchbal.errors import DataError
from torchbal.findings import Finding

CENSORED, EVENT, COMPETING = 0, 1, 2
"""The codes that `LoggedData.further["event"]` holds."""

_MOST_LABELS = 50
_CENSORING_WORDS = re.compile(
    r"censor|^(alive|living|none|no event|event[ _-]free|active|ongoing|n|f|nein|non)$|^lost\b|^ltfu$|^still\b"
    r"|^end of (study|follow)|^withdr[ae]w|^0\W"
)


def with_event_labels(
    schema: Schema, counts: Mapping[Label | None, int], labels: ValueLabels
) -> tuple[Schema, list[Finding]]:
    """The schema with its `cause`, `censored` and `competing` spelt as in the event column, whose cells are counted.

    A column of 0 and 1 needs none of them.
    """
    settings, name = settings_of(schema), schema.design["event"]
    found = sort_labels(
        {loose(cell): cell for cell in counts if cell is not None and not spells(cell, MISSING)}.values()
    )
    if len(found) > _MOST_LABELS:
        raise DataError(
            f"The event column {show(name)} has {len(found):,} different values, such as {show_all(found, 3)}. It must "
            "say how each time ended: give 1 for the event and 0 for censoring."
        )
    codes = {cell: as_number(labels.codes.get(cell, cell)) for cell in found}
    cause, warnings = settings.get("cause"), list[Finding]()
    censored = tuple(_spelt(each, codes) for each in settings.get("censored", ()))
    if cause is None and not censored:
        if holds_numbers(pd.Series(found, dtype=object)) and {*codes.values()} <= {0, 1, None}:
            return schema, []
        if {*codes.values()} != {0, 1}:
            raise DataError(_which_event(name, codes))
        cause = 1
    # A 0 that no row has is how a user says that nothing is censored.
    if absent := [each for each in censored if each not in found and loose(each) != 0]:
        raise DataError(f"censored is {show(absent[0])}, and the event column {show(name)} holds {show_all(found)}.")
    if cause is None:
        return with_settings(schema, settings | {"censored": censored}), []
    if (cause := _spelt(cause, codes)) not in found:
        raise DataError(f"The cause is {show(cause)}, and the event column {show(name)} holds {show_all(found)}.")
    if cause in censored:
        raise DataError(f"{show(cause)} is given both as the cause and as censored. Keep it in one.")
    if not censored:
        censored, warnings = _censoring_labels(name, cause, codes)
    competing = tuple(cell for cell in found if cell != cause and cell not in censored)
    schema = with_settings(schema, settings | {"cause": cause, "censored": censored})
    return replace(schema, competing=competing), warnings


def _spelt(given: Any, codes: Mapping[Label, float | None]) -> Any:
    """The column's own spelling of a label, which may also be given by its code in a statistics package."""
    place = Lookup(codes)(given)
    return list(codes)[place] if place >= 0 else next((cell for cell in codes if codes[cell] == loose(given)), given)


def _censoring_labels(
    name: Hashable, cause: Label, codes: Mapping[Label, float | None]
) -> tuple[tuple[Label, ...], list[Finding]]:
    """The labels that mean censoring where the user named only the cause, and a warning if that is a guess."""
    others = tuple(cell for cell in codes if cell != cause)
    if codes[cause] == 0:  # A flag of censoring, whose further codes give the reasons.
        return others or (1,), []
    if usual := tuple(cell for cell in others if codes[cell] == 0 or _CENSORING_WORDS.search(fold(str(cell)))):
        return usual, []
    if not others:
        return (0,), []
    if len(others) == 1 and (codes[others[0]] is None or (codes[others[0]], codes[cause]) == (1, 2)):
        text = (
            f"In the event column {show(name)}, {show(others[0])} is taken as censoring"
            f"{', as in R' * (codes[cause] == 2)}. Confirm that with {_flags('censored', others)}. If it is a "
            "competing event and no time is censored, pass --censored 0 (censored= in Python)."
        )
        return others, [Finding("event_labels", text, name)]
    if None in codes.values():
        raise DataError(
            f"Which of {show_all(others)} in the event column {show(name)} mean censoring? Name each with --censored "
            "(censored= in Python), or pass --censored 0 if none does. The others are competing events."
        )
    text = (
        f"The event column {show(name)} has no 0, so no time is censored and {show_all(others)} are competing events. "
        "Confirm that with --censored 0, or name the code of censoring with it (censored= in Python)."
    )
    return (0,), [Finding("event_labels", text, name)]


def _flags(role: str, labels: Iterable[Label]) -> str:
    return " ".join(f"--{role} {shlex.quote(str(label))}" for label in labels)


def _which_event(name: Hashable, codes: Mapping[Label, float | None]) -> str:
    start = f"The event column {show(name)} holds {show_all(codes)}, and not just 1 for the event and 0 for censoring."
    if {*codes.values()} == {1, 2}:
        return (
            f"{start} In R's coding 2 is the event and 1 is censoring: for that, pass --cause 2 --censored 1. If they "
            "are competing events, name the one of interest with --cause and pass --censored 0 (cause= and censored= "
            "in Python)."
        )
    return (
        f"{start} Which label is the event? Name it with --cause, and any that mean censoring, other than 0, with "
        "--censored (cause= and censored= in Python). The rest are competing events. For the time free of all events, "
        "give --censored alone."
    )


def event_codes(frame: pd.DataFrame, name: Hashable, schema: Schema) -> np.ndarray:
    """`CENSORED`, `EVENT` or `COMPETING` for each row. A row without a time needs no event."""
    settings, times = settings_of(schema), numbers(frame, time := find_column(frame, schema.outcome, "outcome"))
    require(frame, time, "time", times, ~(times < 0), "a time of 0 or more")
    if "censored" not in settings:
        values, wanted = numbers(frame, name), "1 for the event or 0 for censoring"
        require(frame, name, "event", values, (values == 0) | (values == 1) | np.isnan(times), wanted)
        return np.nan_to_num(values)
    known = {loose(label): CENSORED for label in settings["censored"]}
    known |= {loose(label): COMPETING for label in schema.competing}
    known |= {loose(settings["cause"]): EVENT} if "cause" in settings else {}
    places, cells = distinct(frame[name])
    other = np.nan if "cause" in settings else EVENT
    values = np.array([np.nan if spells(cell, MISSING) else known.get(loose(cell), other) for cell in cells])[places]
    if (unknown := np.isnan(values) & ~np.isnan(times)).any():
        cell = cells[places[unknown.argmax()]]
        fault = "is missing" if spells(cell, MISSING) else f"holds {show(cell)}, which the model has not seen,"
        raise DataError(
            f"The event column {show(name)} {fault} in {where_first(frame, unknown)}. Give every row one of "
            f"{show_all([*[settings.get('cause', EVENT)], *schema.competing, *settings['censored']])}."
        )
    return np.nan_to_num(values)


def entry_times(frame: pd.DataFrame, name: Hashable, schema: Schema) -> np.ndarray:
    """When each row came under observation, on the outcome's clock."""
    values, times = numbers(frame, name), numbers(frame, find_column(frame, schema.outcome, "outcome"))
    wanted = "a time of 0 or more, and 0 if it was observed from the start"
    require(frame, name, "entry", values, values >= 0, wanted)
    wanted = f"an entry no later than its time in {show(schema.outcome)}. Both must count from the same start"
    require(frame, name, "entry", values, ~(values > times), wanted)
    return values


def check_times_given(frame: pd.DataFrame, schema: Schema, lacking: np.ndarray) -> None:
    """Refuse times that are `lacking` because of how they ended. Neither dropping nor weighting such rows is right."""
    name = find_column(frame, schema.design["event"], "event")
    places, cells = distinct(frame[name])
    if len(cells) > _MOST_LABELS:  # It is no event column, which is reported when its labels are read.
        return
    groups = [
        np.array([not spells(cell, MISSING) and loose(cell) == key for cell in cells]) for key in map(loose, cells)
    ]
    groups = [rows for each in groups if (rows := each[places]).any()]
    # If every time that is given ended alike, the rows with neither a time nor an event are those that did not.
    if len(groups) == 1:
        groups.append(~groups[0])
    labelled = np.any(groups, axis=0)
    for rows in groups:
        if not rows.any() or not (rest := labelled & ~rows).any():
            continue
        gap, share = lacking[rows].mean() - lacking[rest].mean(), lacking[labelled].mean()
        if gap > max(0.3, 3 * np.sqrt(share * (1 - share) * (1 / rows.sum() + 1 / rest.sum()))):
            label = cells[places[rows.argmax()]]
            raise DataError(
                f"The time {show(schema.outcome)} is missing in {lacking[rows].sum():,} of the {rows.sum():,} rows "
                f"whose {show(name)} is {'missing' if label is None else show(label)}, and in "
                f"{lacking[rest].mean():.0%} of the others. Dropping or weighting those rows would bias the answer. "
                "Give every row a time: that of its event, or if it is censored, the time of its last follow-up."
            )
