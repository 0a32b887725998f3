"""Start-stop rows, or a row per period, as one row for each unit."""

import re
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchbal.data.frames import distinct, find_column, is_numeric, numbers, where
from torchbal.data.labels import MISSING, show, show_all, spells
from torchbal.data.schema import Schema
from torchbal.data.times.events import CENSORED, entry_times, event_codes
from torchbal.errors import DataError
from torchbal.findings import Finding

_IDENTIFIER = re.compile(
    r"(?i)(^|[\W_])(id|subject|patient|person|participant|customer|user)([\W_]|$)|(?<=.{2})id$|^.id$"
)
# If the rows were separate units, all of so many events would fall on a group's last row once in 256 tables at most.
_FEWEST_EVENTS = 8
_USUAL = 0.9


class _Spells(NamedTuple):
    """The rows in the order of their units and times. `later` marks each that follows another row of its unit."""

    order: np.ndarray
    later: np.ndarray
    subject: str

    @classmethod
    def of(cls, units: np.ndarray, times: np.ndarray, subject: str) -> "_Spells":
        order = np.lexsort((times, units))
        return cls(order, np.r_[False, np.diff(units[order]) == 0], subject)

    @property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions of each row that is not its unit's last, and of the row after it."""
        return self.order[:-1][self.later[1:]], self.order[self.later]

    @property
    def lasts(self) -> np.ndarray:
        return self.order[np.r_[~self.later[1:], True]]

    @property
    def units(self) -> np.ndarray:
        """Each row's unit, numbered from 0."""
        return (np.cumsum(~self.later) - 1)[self.order.argsort()]

    def end_in_their_events(self, ended: np.ndarray) -> bool:
        """Whether events fall on the units' last rows alone, or nearly so, beyond chance."""
        earlier, following = self.pairs
        last = ended[np.setdiff1d(following, earlier)].sum()
        return bool(last >= _FEWEST_EVENTS and ended[earlier].sum() <= (1 - _USUAL) * (last - _FEWEST_EVENTS) / 2)


def one_row_per_unit(
    frame: pd.DataFrame, schema: Schema, features: Sequence[Hashable]
) -> tuple[pd.DataFrame, list[Finding]]:
    """A table whose units have several rows, with only each one's last row. Any other table is returned as it is.

    A unit is a cluster, a value of a column that is named like an identifier, or else the rows whose `features` agree.
    Its rows follow each other in time. Separate members of a cluster overlap, and have events on any row.
    """
    if "event" not in schema.design or "counts" in schema.design or len(frame) < 2:
        return frame, []
    names = {role: find_column(frame, name, role) for role, name in schema.design.items()}
    times = numbers(frame, outcome := find_column(frame, schema.outcome, "outcome"))
    try:
        ended = event_codes(frame, names["event"], schema) != CENSORED
        entries = entry_times(frame, names["entry"], schema) if "entry" in names else None
    except DataError:
        # A row without a treatment may lack its event too. Encoding reports the fault if that row is not dropped.
        if (treated := _cells(frame[find_column(frame, schema.treatment, "treatment")]) >= 0).all():
            raise
        joined, findings = one_row_per_unit(frame[treated], schema, features)
        return (pd.concat([joined, frame.loc[~treated, joined.columns]]) if findings else frame), findings
    fixed = [find_column(frame, name, "in use") for name in (schema.treatment, *features)]
    alike = _keys(frame, fixed)
    fixed += [name for role, name in names.items() if role not in ("event", "entry")]
    for subject, units in _candidates(frame, names, alike, {outcome, *fixed}):
        rows = _Spells.of(units, times, subject)
        earlier, following = rows.pairs
        if not len(earlier):
            continue
        same = (alike[earlier] == alike[following]).mean() >= _USUAL
        if entries is None:
            found = rows.end_in_their_events(ended) and (times[following] > times[earlier]).mean() >= _USUAL
        else:
            waits = entries[following] - times[earlier]
            chained = len(waits) >= _FEWEST_EVENTS and (waits == 0).mean() >= _USUAL
            named = units is not alike and len(np.unique(alike)) > units.max() / 2
            found = chained or (same and (waits >= 0).mean() >= _USUAL and (named or rows.end_in_their_events(ended)))
        if found:
            _check_sequence(frame, rows, times, ended, entries)
            return _collapsed(frame, rows, names, outcome, fixed)
        listed = _Spells.of(units, np.arange(len(frame)), subject)
        if same and entries is None and listed.end_in_their_events(ended) and not ended[listed.pairs[0]].any():
            raise DataError(
                f"The rows of {subject} look like one unit's periods, but their times in {show(outcome)} do not rise. "
                "If those are the periods' lengths, give their running total. Or give one row for each unit."
            )
    return frame, []


def _cells(column: pd.Series) -> np.ndarray:
    """A code for each different value, and −1 where there is none."""
    if is_numeric(column):
        return pd.factorize(column)[0]
    try:
        codes, cells = distinct(column)
    except DataError:  # Vectors.
        codes, cells = distinct(column.map(lambda cell: np.asarray(cell).tobytes().hex(), na_action="ignore"))
    return np.where(np.array([spells(cell, MISSING) for cell in cells])[codes], -1, codes)


def _keys(frame: pd.DataFrame, names: Sequence[Hashable]) -> np.ndarray:
    """Equal for rows that agree in all of these columns."""
    keys = np.zeros(len(frame), dtype=np.int64)
    for name in names:
        keys = pd.factorize(keys * (len(frame) + 1) + _cells(frame[name]) + 1)[0]
        if keys.max() == len(frame) - 1:
            break
    return keys


def _candidates(
    frame: pd.DataFrame, names: dict[str, Hashable], alike: np.ndarray, used: set[Hashable]
) -> Iterator[tuple[str, np.ndarray]]:
    """Ways to group the rows into units, each with the words for one unit."""
    copies = [names["imputation"]] if "imputation" in names else []
    cluster = [names["cluster"]] if "cluster" in names else []
    unique = frame.columns[~frame.columns.duplicated(keep=False)]
    for name in (*cluster, *(name for name in unique if name not in used and _IDENTIFIER.search(str(name)))):
        if (_cells(frame[name]) >= 0).all():
            yield f"each {show(name)}", _keys(frame, [name, *copies])
    if not copies:
        yield "each set of equal proxies and covariates", alike


def _check_sequence(
    frame: pd.DataFrame, rows: _Spells, times: np.ndarray, ended: np.ndarray, entries: np.ndarray | None
) -> None:
    earlier, following = rows.pairs
    waits = np.zeros(len(earlier)) if entries is None else entries[following] - times[earlier]
    rounding = 1e-9 * times[earlier]
    faults = (
        (np.isnan(times[following]), "has no time. Give every row its time"),
        (
            ended[earlier],
            "comes after that unit's event. Only a first event is analysed, so leave out the rows after it",
        ),
        ((waits < -rounding) | (times[following] == times[earlier]), "overlaps the one before. Correct its times"),
        (
            (waits == 1) & (waits == 1).all(),
            "starts 1 after the one before ends, as all do. If a period includes its first day, subtract 1 from "
            "every entry",
        ),
        (
            waits > rounding,
            "starts after a gap in follow-up. Leave out the rows after a gap, which censors the unit there",
        ),
    )
    for marked, fault in faults:
        if marked.any():
            place = where(frame, following[marked.argmax()])
            raise DataError(f"The rows of {rows.subject} are one unit's periods, but {place} {fault}.")


def _collapsed(
    frame: pd.DataFrame, rows: _Spells, names: dict[str, Hashable], outcome: Hashable, fixed: Sequence[Hashable]
) -> tuple[pd.DataFrame, list[Finding]]:
    """A column without a role is left out if it changes within a unit, since no one value of it would be right."""
    (earlier, following), units, lasts = rows.pairs, rows.units, np.sort(rows.lasts)
    result, times, kept = frame.iloc[lasts].copy(), numbers(frame, outcome), []
    for position, (name, column) in enumerate(frame.items()):
        if name in (outcome, names["event"]):
            kept.append(position)
            continue
        cells, first = _cells(column), rows.order[~rows.later]
        # A value may be written on only some of a unit's rows.
        given = rows.order[cells[rows.order] >= 0][::-1]
        first[units[given]] = given
        changes = (cells >= 0) & (cells != cells[first[units]])
        starts = is_numeric(column) and np.allclose(column.to_numpy(float, na_value=np.nan)[following], times[earlier])
        if changes.any() and name in fixed:
            raise DataError(
                f"The rows of {rows.subject} are one unit's periods, and {show(name)} changes between them, first in "
                f"{where(frame, int(changes.argmax()))}. A treatment or a confounder that changes over time cannot be "
                "analysed. Give one row for each unit, with the values that it had at the start."
            )
        if not changes.any() or starts or name == names.get("entry"):
            result.isetitem(position, column.array.take(first[units[lasts]]))
            kept.append(position)
    lost = frame.columns.delete(kept)
    text = (
        f"The rows of {rows.subject} follow each other in time, so the {len(frame):,} rows were joined into "
        f"{len(lasts):,} units, each with its last time and event."
    )
    text += f" Left out, since they change within a unit: {show_all(lost)}." * bool(len(lost))
    return result.iloc[:, kept], [Finding("joined_periods", text, figures={"rows": len(frame), "units": len(lasts)})]
