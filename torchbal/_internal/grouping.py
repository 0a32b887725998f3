"""Batched work on items that do not all have one shape."""

from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

Item = TypeVar("Item")
Value = TypeVar("Value")


def in_groups(
    labels: Sequence[Hashable], function: Callable[[list[Item]], Sequence[Value]], items: Sequence[Item]
) -> list[Value]:
    """Call `function` once on the items of each label, such as a shape, and return its values in the items' order."""
    values: dict[int, Value] = {}
    for group in dict.fromkeys(labels):
        places = [place for place, label in enumerate(labels) if label == group]
        values.update(zip(places, function([items[place] for place in places]), strict=True))
    return [values[place] for place in range(len(items))]
