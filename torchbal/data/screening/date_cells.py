"""Cells that may be dates, and dates that may stand for none."""

import datetime
import re
import shlex
from collections.abc import Hashable

import numpy as np

from torchbal.data.assignment import Request
from torchbal.data.labels import show
from torchbal.data.values import dates
from torchbal.data.values.tally import Tally
from torchbal.findings import Finding

# So few values can serve as categories, whatever they mean.
FEW_LABELS = 20
_PLACEHOLDER_DATES = ("0001-01-01", "1753-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "1970-01-01", "9999-12-31")


def holds_dates(request: Request, tally: Tally) -> bool:
    """Whether a column that is not declared as dates holds them, as text or as numbers such as 20241007."""
    if not tally.words:
        is_compact = tally.whole and tally.numbers[0] >= 1900_01_01 and tally.numbers[-1] <= 2100_12_31
        cells = [str(int(number)) for number in tally.numbers] if is_compact and request.declared is None else []
        return bool(cells) and not np.isnan(dates.read_days(request.name, cells, "date-ymd")[1]).any()
    if sum(tally.words.values()) < tally.counts.sum() or not dates.look_like_dates(tally.words):
        return False
    # A few labels such as 1.2.10 or 1:20 are as likely versions or ratios.
    is_plain = all(re.search(r"\d{4}|[^\W\d]|\d\d:\d\d|\d/\d+/\d", word) for word in tally.words)
    return is_plain or tally.distinct > FEW_LABELS or request.declared is not None


def placeholder_warnings(name: Hashable, cells: list[str], days: np.ndarray) -> list[Finding]:
    """Databases write their first or last date where there is none."""
    usual = [(datetime.date.fromisoformat(text) - datetime.date(1970, 1, 1)).days for text in _PLACEHOLDER_DATES]
    marked = np.isin(np.floor(days), usual)
    if not len(rest := days[~marked & ~np.isnan(days)]):
        return []
    far = marked & (np.maximum(rest.min() - days, days - rest.max()) > max(np.ptp(rest), 366))
    return [
        Finding(
            "placeholder_date",
            f"Column {show(name)} holds {show(cells[at])}, far from its other dates. If it stands for a missing value, "
            f"pass --missing {shlex.quote(f'{name}={cells[at]}')} (missing= in Python).",
            name,
        )
        for at in np.flatnonzero(far)[:3]
    ]
