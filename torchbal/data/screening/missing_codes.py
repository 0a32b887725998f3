"""Numbers that stand for "no answer", such as 99 in a rating from 0 to 10."""

import re
import shlex
from collections import defaultdict
from collections.abc import Collection, Hashable, Mapping

import numpy as np

from torchbal.data.labels import MISSING, Label, fold, plain, show, show_all
from torchbal.data.values.tally import Tally
from torchbal.data.values.value_labels import ValueLabels
from torchbal.findings import Finding

# 6 to 9, 96 to 99, 995 to 999 and so on; 66, 777 and the like; and 99.9.
_CODE = re.compile(r"9+[5-9]|([6-9])\1*|9+\.9+[78]?")
_NO_ANSWER = re.compile(
    r"\b(do(n.?t| not) know|dk|can.?t (say|choose)|refus\w*|declined?|prefer not|no (answer|response|opinion)|missing"
    r"|not (applicable|asked|answered|ascertained|stated)|inapplicable|skipped|weiss nicht|keine angabe|verweigert"
    r"|ne sait pas|sans réponse|no sabe|no contesta|ns/nc|non sa|non risponde|weet niet|não sabe|vet (ej|ikke))\b"
)
_NOT_KNOWN = re.compile(
    r"(un|not[ _-]?|non[ _-]?)(known|labell?ed|checked|verified|reviewed|coded|rated|assessed|measured|tested|done"
    r"|available|recorded)|unk|pending|tbd|todo|skip"
)
_LONGEST_SCALE = 10


def suspect_codes(tally: Tally, labels: ValueLabels, among_classes: bool = False) -> tuple[Label, ...]:
    """The codes of a column that look like missing values, by their place among the others or by their labels.

    `among_classes`, of which the model treats each as a real one, so do a word such as "unknown" and a lone −1.
    """
    if among_classes and tally.distinct > 2:
        words = [word for word in tally.words if is_no_answer(word) or _NOT_KNOWN.fullmatch(fold(word))]
        lone = len(tally.numbers) > 2 and tally.numbers[0] < 0 <= tally.numbers[1] and _is_code(tally.numbers[0])
        return (*_plain({*suspect_codes(tally, labels), *tally.numbers[: int(lone)]}), *words)
    counted: dict[float, int] = dict.fromkeys(tally.extremes, 1)
    if labels.cover(tally.dtype):
        counted |= {labels.codes[cell]: count for cell, count in tally.items().items() if cell in labels.codes}
    elif not tally.words:
        if not labels.codes and not counted:
            return likely_codes(tally.numbers, tally.counts)
        counted |= dict(zip(tally.numbers.tolist(), tally.counts.tolist(), strict=True))
    values = sorted(counted)
    by_place = likely_codes(np.array(values, dtype=np.float64), np.array([counted[value] for value in values]))
    by_label = [code for label, code in labels.codes.items() if code in counted and is_no_answer(label)]
    return _plain({*by_place, *by_label})


def is_no_answer(label: Label) -> bool:
    """Whether a label says that there is no answer."""
    text = fold(str(label))
    return text in MISSING or _NO_ANSWER.search(text) is not None


def likely_codes(values: np.ndarray, counts: np.ndarray) -> tuple[Label, ...]:
    """Those of some sorted numbers that are usual codes, and stand apart from the others or pile up among them."""
    if len(values) < 3:
        return ()
    low = _run(values, negative=True)
    high = _run(values[::-1], negative=False)
    # A code at one end hides the range from the test of the other, so each is tried with the other's run cut off.
    start = low if len(values) - low >= 2 and (low == len(values) or values[low] >= 0) else 0
    stop = next(
        (
            at
            for at in range(max(len(values) - high, start + 2), len(values))
            if _ends(values[start:], counts[start:], at - start)
        ),
        len(values),
    )
    start = next((at for at in range(min(low, stop - 2), 0, -1) if _starts(values[:stop], counts[:stop], at)), 0)
    return _plain([*values[:start], *values[stop:], *_piles(values[start:stop], counts[start:stop])])


def code_warnings(
    suspects: Mapping[Hashable, tuple], required: Collection[Hashable] = (), design: Collection[Hashable] = ()
) -> list[Finding]:
    """A warning for each set of codes, with the flag that mends it.

    A row is dropped if it lacks a `required` column, and refused if it lacks one of the `design`.
    """
    groups = defaultdict(list)
    for name, codes in suspects.items():
        if codes:
            # A name with a comma cannot stand in a list.
            groups[codes, name if name in required or name in design or "," in str(name) else None].append(name)
    warnings = []
    for (codes, _), names in groups.items():
        flag = shlex.quote(f"{','.join(map(str, names))}={','.join(map(str, codes))}")
        subject = f"Column {show(names[0])} holds" if len(names) == 1 else f"Columns {show_all(names)} hold"
        remedy = (
            f"pass --missing {flag}{' --drop-incomplete' * (names[0] in required)} "
            f"(missing={{{show(names[0])}: {list(codes)}{', ...' * (len(names) > 1)}}} in Python)"
        )
        text = (
            f"{subject} {show_all(codes)}, which may stand for a missing value and is used as a real one. If it is "
            f"missing, {'fill in the real value, or leave out those rows' if names[0] in design else remedy}."
        )
        warnings.append(Finding("missing_code", text))
    return warnings


def overreach_warnings(name: Hashable, tally: Tally, blanked: Collection[float]) -> list[Finding]:
    """Warn if a number that was declared missing in every column leaves a hole among this one's values."""
    values = tally.numbers
    return [
        Finding(
            "missing_everywhere",
            f"{plain(code)} is declared missing in every column, but it lies among the values of {show(name)}. To "
            f"keep it there, name the columns where it is missing, as in --missing 'item_*={plain(code)}'.",
            name,
        )
        for code in blanked
        if len(values)
        and values[0] < code < values[-1]
        and np.isin([code - 1, code + 1], values).sum() >= (1 if tally.missing_share else 2)
    ]


def _plain(codes: Collection) -> tuple[Label, ...]:
    return tuple(label for code in sorted(codes) if (label := plain(code)) is not None)


def _is_code(value: float) -> bool:
    # Single precision makes 99.9 a little more.
    text = f"{abs(value):.{15 if value % 1 == 0 else 6}g}"
    return _CODE.fullmatch(text) is not None or (value < 0 and text in ("1", "2", "3", "4", "5"))


def _run(values: np.ndarray, *, negative: bool) -> int:
    """How many of the first values are usual codes of one sign."""
    return next((at for at, value in enumerate(values) if (value < 0) != negative or not _is_code(value)), len(values))


def _is_scale(values: np.ndarray) -> bool:
    span = values[-1] - values[0]
    return bool(span <= _LONGEST_SCALE and len(values) >= 0.8 * (span + 1) and (values % 1 == 0).all())


def _stands_apart(rest: np.ndarray, gap: float, edge: int, count: int, spacing: float) -> bool:
    """Whether `count` rows lie further from the rest, whose nearest value `edge` rows have, than a thin tail would."""
    if _is_scale(rest):
        # So many rows would be expected on the levels that are skipped.
        return bool((gap - 1) * np.sqrt(edge * count) >= 5)
    return bool(gap > rest[-1] - rest[0] or (count >= 3 and gap > spacing))


def _ends(values: np.ndarray, counts: np.ndarray, at: int) -> bool:
    """Whether the real values end before position `at`."""
    rest, gap = values[:at], values[at] - values[at - 1]
    if values[at] < 10 and not _is_scale(rest) and (rest % 1 == 0).all():
        return False
    if values[-1] == 6 or (values[at] == 6 and 9 not in values[at:]):
        return False
    return _stands_apart(rest, gap, counts[at - 1], counts[at:].sum(), rest[-1] - rest[max(at - 3, 0)])


def _starts(values: np.ndarray, counts: np.ndarray, at: int) -> bool:
    """Whether the real values start at position `at`."""
    rest, gap, count = values[at:], values[at] - values[at - 1], counts[:at].sum()
    if -values[0] == rest[-1]:
        return False
    if rest[0] >= 0 and values[0] >= -9 and count >= 3 and (rest % 1 != 0).any():
        return True
    if gap == 1:
        # Without a gap, only a lone -1 below a scale from 0 is suspect, and only if it is too common for a tail.
        return bool(at == 1 and values[0] == -1 and rest[-1] >= 3 and count >= max(5, 0.02 * counts.sum()))
    if rest[0] < 0 and values[at - 1] > -7:
        return False
    return _stands_apart(rest, gap, counts[at], count, rest[min(2, len(rest) - 1)] - rest[0] if rest[0] < 0 else 0)


def _piles(values: np.ndarray, counts: np.ndarray) -> list[float]:
    """Codes of nines among many other values, which far more rows have than any value near them."""
    if len(values) < 20:
        return []
    nines = [sign * (10**digits - 1) for sign in (1, -1) for digits in range(2, 8)]
    piles = []
    for at in np.flatnonzero(np.isin(values, nines)):
        near = np.delete(counts[max(at - 10, 0) : at + 11], min(at, 10))
        if counts[at] > max(2 * near.max(), near.mean() + 6 * np.sqrt(near.mean())):
            piles.append(values[at])
    return piles
