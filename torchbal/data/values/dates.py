"""Dates, times of day and durations, however they are spelt, as days. Dates count from 1970, in UTC."""

import datetime
import re
import shlex
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from functools import lru_cache
from itertools import islice

import numpy as np
import pandas as pd

from torchbal.data.frames import distinct, where_first
from torchbal.data.labels import MISSING_NUMBERS, fold, show, spells
from torchbal.errors import DataError

_EPOCH = datetime.date(1970, 1, 1).toordinal()
_SHEET_ORIGIN = datetime.date(1899, 12, 31).toordinal() - _EPOCH
# Two digits below this are a year of the 2000s, so that dates of birth stay in the past.
_CENTURY_BREAK = 35
_ORDERS = {"date-dmy": "day, month, year", "date-mdy": "month, day, year", "date-ymd": "year, month, day"}
# English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_FILLERS = re.compile(
    r"\b((mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|(mon|diens|donners|frei|sams|sonn)tag|mittwoch"
    r"|(lun|mar|mercre|jeu|vendre|same)di|dimanche|the|of|at|del?|um|uhr)\b|(?<=\d)(st|nd|rd|th|er)\b|,"
)
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9}
_ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_TIME = re.compile(
    r"(?:^|(?<=\d)[t:_]|(?<=\s))(?P<hour>\d{1,2})"
    r"(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m\b)) ?(?:(?P<half>[ap])\.? ?m\b\.?)?"
    rf" ?(?:(?P<zone>{'|'.join(_ZONES)})\b)?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?( ?[(\[].*[)\]])?"
)
_DURATION = re.compile(r"(?:(-?\d{1,6}) days?,? \+?)?(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d{1,6})?)?(Z|[-+]\d\d:\d\d)?)?", re.ASCII)
_ZERO_DATE = re.compile(r"0+[-/.]0+[-/.]0+( [0:]+)?")


def look_like_dates(cells: Iterable[str]) -> bool:
    """Whether most of the first few cells are dates, times or durations."""
    head = list(islice(cells, 50))
    return 2 * sum(any(_moment(cell, order) is not None for order in _ORDERS) for cell in head) > len(head)


def readings(cells: Sequence[str]) -> dict[str, np.ndarray]:
    """The different readings that make dates of the most cells, each by its type. Other cells are NaN."""
    iso = _iso_days(cells)
    found = {order: _days(cells, order, iso) for order in _ORDERS}
    fewest = min(np.isnan(days).sum() for days in found.values())
    found = {order: days for order, days in found.items() if np.isnan(days).sum() == fewest}
    # 13/10/24 could be of 2013, but few write so. It is a rival only if it brings the dates much closer together.
    if "date-ymd" in found and len(found) > 1 and fewest < len(cells):
        spans = {order: np.nanmax(days) - np.nanmin(days) for order, days in found.items()}
        if 3 * spans.pop("date-ymd") >= min(spans.values()):
            del found["date-ymd"]
    first, *others = found.values()
    return {"date": first} if others and all(np.array_equal(first, days, equal_nan=True) for days in others) else found


def read_days(name: Hashable, cells: Sequence[str], kind: str) -> tuple[str, np.ndarray]:
    """The type that settles the order of day and month, and the cells as days. `kind` may leave the order open."""
    if kind in _ORDERS:
        return kind, _days(cells, kind, _iso_days(cells))
    if len(found := readings(cells)) > 1:
        raise DataError(ambiguity(name, cells, found))
    return next(iter(found.items()))


def ambiguity(name: Hashable, cells: Sequence[str], found: dict[str, np.ndarray]) -> str:
    """What to say about dates with several readings."""
    first, *others = found.values()
    at = int(np.nanargmax(np.abs(first - others[-1]) + np.abs(first - others[0])))
    options = " or ".join(
        f"{datetime.date.fromordinal(_EPOCH + int(days[at] // 1))} (--type {shlex.quote(f'{name}={order}')})"
        for order, days in found.items()
    )
    return (
        f"In column {show(name)}, the order of day and month is ambiguous: {show(cells[at])} could be {options}. "
        "Say which when you fit (types= in Python), or write the dates as YYYY-MM-DD."
    )


def column_days(frame: pd.DataFrame, name: Hashable, kind: str) -> np.ndarray:
    """A column as days, with NaN where it is missing."""
    column = frame[name]
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert(None)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "mM":
        return _count_days(column.to_numpy())
    codes, cells = distinct(column)
    present = np.array([not is_no_date(cell) for cell in cells])
    days = np.full(len(cells), np.nan)
    if present.any():
        kind, days[present] = read_days(name, [str(cells[at]) for at in np.flatnonzero(present)], kind)
    if (unread := (present & np.isnan(days))[codes]).any():
        order = f" in the order {_ORDERS[kind]}" if kind in _ORDERS else ""
        raise DataError(
            f"Column {show(name)} should hold dates{order}, but has {show(cells[codes[unread.argmax()]])} in "
            f"{where_first(frame, unread)}. Correct the value, or declare it missing with --missing "
            "(missing= in Python)."
        )
    return days[codes]


def is_no_date(cell: object) -> bool:
    """Whether a cell is missing, as 0000-00-00 also is."""
    return cell is None or (
        isinstance(cell, str) and (spells(cell, MISSING_NUMBERS) or bool(_ZERO_DATE.fullmatch(cell)))
    )


def _count_days(moments: np.ndarray) -> np.ndarray:
    since = moments - np.datetime64("1970-01-01") if moments.dtype.kind == "M" else moments
    return since / np.timedelta64(1, "D")


def _iso_days(cells: Sequence[str]) -> np.ndarray:
    """The commonest spelling, at the speed of pandas."""
    texts = pd.Index([cell if _ISO.fullmatch(cell) else None for cell in cells], dtype=object)
    return _count_days(pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce").tz_convert(None).to_numpy())


def _days(cells: Sequence[str], order: str, known: np.ndarray) -> np.ndarray:
    days, rest = known.copy(), np.flatnonzero(np.isnan(known))
    days[rest] = np.array([_moment(cells[at], order) for at in rest], dtype=np.float64)
    # In the format of a time of day, a sheet has a duration of 24 hours or more as a date in the first weeks of 1900.
    long, short = (days >= _SHEET_ORIGIN + 1) & (days < _SHEET_ORIGIN + 60), (days >= 0) & (days < 1)
    if short.any() and (long | short | np.isnan(days)).all():
        days[long] -= _SHEET_ORIGIN
    return days


def _moment(cell: str, order: str) -> float | None:
    if len(cell) > 80:
        return None
    text = re.sub(r"^(\d{8})t?(\d\d)(\d\d)(\d\d)", r"\1 \2:\3:\4", fold(cell))
    if duration := _DURATION.fullmatch(text):
        days, hours, minutes, seconds = (float(part or 0) for part in duration.groups())
        return days + (3600 * hours + 60 * minutes + seconds) / 86_400
    if not (time := _TIME.search(re.sub(r"(?<=[\dm]) ([-+]\d\d:?\d\d)$", r"\1", text))):
        return _day(text, order)
    hour, minute, second = (float((time[part] or "0").replace(",", ".")) for part in ("hour", "minute", "second"))
    if hour > 24 or minute > 59 or second > 61:
        return None
    if time["half"] and hour <= 12:
        hour = hour % 12 + 12 * (time["half"] == "p")
    offset = (int(time["hours"] or 0) * 60 + int(time["minutes"] or 0)) * (-1 if time["sign"] == "-" else 1)
    rest = f"{time.string[: time.start()]} {time.string[time.end() :]}".strip()
    day = _day(rest, order) if rest else 0
    minute -= offset + 60 * _ZONES.get(time["zone"], 0)
    return None if day is None else day + (3600 * hour + 60 * minute + second) / 86_400


@lru_cache(maxsize=100_000)
def _day(text: str, order: str) -> int | None:
    text = "".join(char for char in unicodedata.normalize("NFD", text) if not unicodedata.combining(char))
    text = re.sub(r" ?[年月] ?", "-", " ".join(_FILLERS.sub(" ", text).split())).rstrip("日.- ")
    try:
        if week := re.fullmatch(r"(\d{4})-?w(\d\d)(?:-?(\d))?", text):
            return datetime.date.fromisocalendar(int(week[1]), int(week[2]), int(week[3] or 1)).toordinal() - _EPOCH
        if (parts := _parts(text, order)) is None or len(parts[0]) not in (2, 4):
            return None
        year, month, day = map(int, parts)
        if len(parts[0]) == 2:
            year += 2000 if year < _CENTURY_BREAK else 1900
        return datetime.date(year, month, day).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return None


def _parts(text: str, order: str) -> tuple[str, str, str] | None:
    """The year, month and day. A month, a quarter or a span stands for its first day."""
    if found := re.fullmatch(r"(\d{4})(\d\d)(\d\d)|(\d{4})-(\d\d)-(\d\d)/\d{4}-\d\d-\d\d", text):
        year, month, day = filter(None, found.groups())
        return year, month, day
    if found := re.fullmatch(r"(\d{4})[- ]?q([1-4])|q([1-4])[- /]?(\d{4})", text):
        return found[1] or found[4], str(3 * int(found[2] or found[3]) - 2), "1"
    if found := re.fullmatch(r"((?:19|20)\d\d)[-/m](\d\d?)|(\d\d?)[-/]((?:19|20)\d\d)", text):
        return found[1] or found[4], found[2] or found[3], "1"
    if found := re.fullmatch(r"(\d{1,4})([-/. ]) ?(\d\d?)\2 ?(\d{1,4})", text):
        first, second, third = found[1], found[3], found[4]
        if len(first) == 4 or order == "date-ymd":
            return (first, second, third) if len(third) <= 2 else None
        return (third, second, first) if order == "date-dmy" else (third, first, second)
    words, numbers = re.findall(r"[^\d\-/. ']+", text), re.findall(r"\d+", text)
    if len(words) != 1 or (named := _month(words[0])) is None:
        return None
    if len(numbers) == 1:
        # Excel shows October 2024 as Oct-24, and the 24th of October as 24-Oct.
        return (numbers[0], named, "1") if len(numbers[0]) == 4 or re.fullmatch(r"\D+[-']\d\d", text) else None
    if len(numbers) != 2:
        return None
    year_first = len(numbers[0]) == 4 or (order == "date-ymd" and len(numbers[1]) <= 2 and text[0].isdigit())
    return (numbers[0], named, numbers[1]) if year_first else (numbers[1], named, numbers[0])


def _month(word: str) -> str | None:
    found = [at for at, names in enumerate(_MONTHS, 1) if any(name.startswith(word) for name in names.split())]
    return str(found[0]) if len(found) == 1 and len(word) >= 3 else None
