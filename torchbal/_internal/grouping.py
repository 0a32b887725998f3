"""Batched work on items that do not all have one shape."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeVar

Item = TypeVar("Item")
Value = TypeVar("Value")


def places_by_label(labels: Iterable[Hashable]) -> list[list[int]]:
    """For each distinct label, in the order of first appearance, the indices at which it occurs."""
    groups: dict[Hashable, list[int]] = {}
    for place, label in enumerate(labels):
        groups.setdefault(label, []).append(place)
    return list(groups.values())


def in_groups(
    labels: Sequence[Hashable], function: Callable[[list[Item]], Sequence[Value]], items: Sequence[Item]
) -> list[Value]:
    """Call `function` once on the items of each label, such as a shape, and return its values in the items' order."""
    values: dict[int, Value] = {}
    for places in places_by_label(labels):
        values.update(zip(places, function([items[place] for place in places]), strict=True))
    return [values[place] for place in range(len(items))]
