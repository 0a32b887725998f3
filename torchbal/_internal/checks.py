"""Checks of numeric settings."""

import math
from numbers import Integral

from torchbal.errors import DataError


def check_counts(least: int, most: float = math.inf, /, **counts: object) -> None:
    """Refuse any of the named values that is not a whole number from `least` to `most`."""
    for name, count in counts.items():
        if not isinstance(count, Integral) or isinstance(count, bool) or not least <= int(count) <= most:
            wanted = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
            raise DataError(f"{name} must be a whole number {wanted}, not {count!r}.")


def check_positive(*, or_zero: bool = False, **numbers: object) -> None:
    for name, number in numbers.items():
        if not isinstance(number, int | float) or not (0 < number < math.inf or (or_zero and number == 0)):
            raise DataError(f"{name} must be {'0 or ' * or_zero}a positive, finite number, not {number!r}.")
