"""The counts of seconds or days in which statistical packages keep dates, times and durations."""

import re
from typing import Literal

import numpy as np
import pandas as pd

Shown = Literal["date", "moment", "duration", "clock"]

DAY = 86_400.0
_FIRST, _LAST = np.datetime64("0001-01-01"), np.datetime64("9999-12-31")
_LONGEST = 10_000 * 365 * DAY
_ORIGINS = {"SPSS": "1582-10-14", "SAS": "1960-01-01", "Stata": "1960-01-01"}
# The display formats of each program, with what they show and the seconds in a stored unit. Under any other, such as a
# month or a quarter, the stored number is kept, which grows with the time just as well.
_FORMATS: dict[str, tuple[tuple[str, Shown, float], ...]] = {
    "SPSS": (("[AEJS]?DATE", "date", 1), ("DATETIME|YMDHMS", "moment", 1), ("D?TIME", "duration", 1)),
    "SAS": (
        ("DATE|WEEKDAT[EX]|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(IS|E|B)8601DA", "date", DAY),
        ("DTDATE|B8601DN", "date", 1),
        ("DATETIME|DATEAMPM|MDYAMPM|(IS|E|B)8601DT", "moment", 1),
        ("TIME|HHMM|(IS|E|B)8601TM", "duration", 1),
        ("TOD|TIMEAMPM", "clock", 1),
    ),
    "Stata": (
        ("%t?d|%tdD_m_Y|%tdCCYY-NN-DD", "date", DAY),
        ("%t[cC]", "moment", 1e-3),
        ("%tcHH:MM(:SS)?", "clock", 1e-3),
    ),
}


def in_format(values: pd.Series, program: str, display: str) -> pd.Series:
    """Stored numbers as the dates, times or durations that a display format makes of them, or else as they are."""
    for pattern, shown, unit in _FORMATS[program]:
        if re.fullmatch(rf"({pattern})\d*(\.\d*)?", display):
            seconds = values.astype(np.float64) * unit
            if shown in ("date", "moment"):
                return moments(values, unit, _ORIGINS[program], days_only=shown == "date")
            # A clock's format may hide the date of a whole timestamp. No duration is so long.
            seconds = seconds % DAY if shown == "clock" and seconds.abs().median() > 3650 * DAY else seconds
            if seconds.dropna().between(0, DAY, inclusive="left").all():
                return moments(seconds, 1, "1970-01-01").dt.time
            return durations(seconds, 1)
    return values


def moments(values: pd.Series, unit: float, origin: str, *, days_only: bool = False) -> pd.Series:
    """Numbers that count `unit` seconds each from `origin`, as timestamps or as dates."""
    start = np.datetime64(origin)
    low, high = (float((end - start) / np.timedelta64(1, "s")) for end in (_FIRST, _LAST))
    spans, possible = _spans(values, unit, low, high + DAY - 1)
    times = pd.Series(start + spans)
    return _with_impossible(times.dt.date if days_only else times, values, possible)


def durations(values: pd.Series, unit: float) -> pd.Series:
    """Numbers that count `unit` seconds each, as durations."""
    spans, possible = _spans(values, unit, -_LONGEST, _LONGEST)
    return _with_impossible(pd.Series(spans), values, possible)


def _spans(values: pd.Series, unit: float, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """Microseconds, which are NaT unless they lie from `low` to `high` seconds, and which of them do."""
    counts = values.to_numpy(dtype=np.float64, na_value=np.nan)
    possible = (counts >= low / unit) & (counts <= high / unit)
    whole, fraction = np.divmod(np.where(possible, counts, 0) * unit, 1)
    spans = (whole.astype(np.int64) * 10**6 + (fraction * 1e6).round().astype(np.int64)).astype("timedelta64[us]")
    spans[~possible] = np.timedelta64("NaT")
    return spans, possible


def _with_impossible(times: pd.Series, values: pd.Series, possible: np.ndarray) -> pd.Series:
    """A number that is no time stays in its cell, where it is reported with its row if the column is ever used."""
    impossible = ~possible & np.isfinite(values.to_numpy(dtype=np.float64, na_value=np.nan))
    if not impossible.any():
        return times
    return times.astype(object).mask(impossible, values[impossible].map("{:.15g}".format))
