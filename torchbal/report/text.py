"""Labels and numbers as a reader sees them."""

import math
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

# These reorder the text around them, or are not allowed in XML.
_UNSAFE = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069\ufffe\uffff")
_MOST_DIGITS = 15


def visible(value: object) -> str:
    """A label with its control characters spelled out as escapes."""
    return "".join(
        ascii(character)[1:-1]
        if character in _UNSAFE or unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp")
        else character
        for character in str(value)
    )


def width(text: Iterable[str]) -> float:
    """Roughly how much room text takes, in lower-case Latin letters."""
    return sum(map(_character_width, text))


def _character_width(character: str) -> float:
    if unicodedata.combining(character):
        return 0
    if character in "MWmw@%…" or unicodedata.east_asian_width(character) in "WF":
        return 1.8
    return 1.3 if character.isupper() else 1


def shorten(value: object, room: float) -> str:
    """A label that fits the room. It loses its middle, because labels tend to differ at their ends."""
    text = visible(value)
    if width(text) <= room:
        return text
    head, tail = _fitting(text, 0.6 * (room - 2)), _fitting(text[::-1], 0.4 * (room - 2))
    return f"{text[:head]}…{text[len(text) - tail :]}"


def _fitting(text: str, room: float) -> int:
    for kept, character in enumerate(text):
        if (room := room - _character_width(character)) < 0:
            return kept
    return len(text)


def shorten_all(values: Iterable[object], room: float) -> list[str]:
    """Labels that fit the room, numbered by position where they would look the same."""
    values = list(values)
    labels = [shorten(value, room) for value in values]
    uses = Counter(labels)
    return [
        label if uses[label] == 1 else f"{shorten(value, room - 4)} #{position}"
        for position, (value, label) in enumerate(zip(values, labels, strict=True), 1)
    ]


def count(number: int, one: str, many: str | None = None) -> str:
    """A number with its noun: "1 row", "2,000 rows"."""
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def fixed(value: float, decimals: int = 2) -> str:
    return f"{value:z,.{decimals}f}".replace("-", "−")


def percent(share: float) -> str:
    """A share that reads as none or all only if it is."""
    return "<1%" if 0 < share < 0.005 else ">99%" if 0.995 <= share < 1 else f"{share:.0%}"


def exponent(value: float) -> int:
    """The power of ten of a number's first digit."""
    return int(f"{value:e}".partition("e")[2])


@dataclass(frozen=True)
class Precision:
    """Writes outcomes down to the decimal place that their errors justify."""

    place: int
    """The power of ten of the last digit."""
    scientific: bool

    @classmethod
    def of(cls, values: Iterable[float], errors: Iterable[float]) -> "Precision":
        """Two digits of the smallest error, but at most four of the largest. Without errors, six of the values."""
        size = max((abs(value) for value in values if math.isfinite(value)), default=0.0)
        places = [exponent(error) - 1 for error in errors if size * 1e-14 < error < math.inf]
        place = max(min(places), max(places) - 2) if places else _last_place(size)
        place = max(place, exponent(size) - _MOST_DIGITS + 1) if size else place
        return cls(place, place < -7 or max(exponent(size), place) >= 12)

    def __call__(self, value: float, *, signed: bool = False) -> str:
        if not math.isfinite(value):
            return "–"
        rounded = round(value, -self.place)
        if not self.scientific:
            text = fixed(value, max(0, -self.place))
        elif rounded:
            text = f"{rounded:.{max(0, exponent(rounded) - self.place)}e}".replace("e+", "e").replace("-", "−")
        else:
            text = "0"
        return f"+{text}" if signed and rounded > 0 else text

    def span(self, low: float, high: float) -> str:
        return f"{self(low)} to {self(high)}"


def _last_place(value: float) -> int:
    digits = f"{value:.5e}".partition("e")[0].rstrip("0").partition(".")[2]
    return exponent(value) - len(digits)
