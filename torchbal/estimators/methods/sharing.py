"""Running a function on a batch while keeping each item's failure and warnings its own, and reusing the results."""

import hashlib
import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from torch import Tensor

from torchbal._internal.collecting import collected_warnings
from torchbal._internal.memory import memory_failure
from torchbal._internal.threads import exclusive

Item = TypeVar("Item")
Value = TypeVar("Value")


@dataclass(frozen=True)
class Attempt:
    """What came of one item: a value or an error, and any warnings."""

    value: Any
    error: Exception | None
    warnings: tuple[Warning, ...]

    def replay(self) -> Any:
        """Warn, and then return or raise, as the function did."""
        for warning in self.warnings:
            warnings.warn(warning, stacklevel=2)
        if self.error is not None:
            raise self.error
        return self.value

    @property
    def failure(self) -> str | None:
        return None if self.error is None else f"{type(self.error).__name__}: {self.error}"

    def texts(self, listed: Sequence[str] = ()) -> tuple[str, ...]:
        """Return the messages `listed` and those of the warnings, each once."""
        return tuple(dict.fromkeys([*listed, *map(str, self.warnings)]))


def attempt(
    function: Callable[[Sequence[Item]], Sequence[Any]], items: Sequence[Item], *, alone: bool = False
) -> list[Attempt]:
    """Call `function` on the batch. If it fails or warns, call it on halves to learn which items are to blame.

    One bad item costs about 2 log₂(n) calls. Each bad item also shortens the parts that are tried whole, until some go
    well, so that a batch of bad items costs little more than a loop.

    A lack of memory is no item's fault, and is raised, unless the caller says that it holds one item `alone`.
    """
    attempts: list[Attempt] = []
    pending, longest = [items], len(items)
    while pending:
        part = pending.pop()
        if len(part) <= longest:
            tried = _call(function, part, alone)
            if tried.error is None and not tried.warnings:
                attempts += [Attempt(value, None, ()) for value in tried.value]
                longest = max(longest, 2 * len(part) + 1)
                continue
            if len(part) <= 1:
                longest = max(1, longest // 4)
                attempts += [replace(tried, value=value) for value in tried.value]
                continue
        pending += [part[len(part) // 2 :], part[: len(part) // 2]]
    return attempts


def _call(function: Callable[[Sequence[Item]], Sequence[Any]], items: Sequence[Item], alone: bool) -> Attempt:
    """One attempt for all the items, whose value is the list of theirs."""
    values: Sequence[Any] = [None] * len(items)
    error = None
    # A dependency's deprecations say nothing about the estimate.
    with (
        exclusive(),
        warnings.catch_warnings(action="ignore"),
        collected_warnings(UserWarning, RuntimeWarning) as caught,
    ):
        try:
            values = [value for _, value in zip(items, function(items), strict=True)]
        except Exception as raised:
            if not alone and memory_failure(raised):
                raise
            # The traceback of a batch would keep its tensors alive while the halves are tried.
            error = raised if len(items) == 1 else raised.with_traceback(None)
    return Attempt(values, error, tuple(caught.values()))


class Cache:
    """Results by key. A hit repeats the warnings or the error of the first call, so it cannot be told from one."""

    def __init__(self) -> None:
        self._attempts: dict[Hashable, Attempt] = {}

    def get(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        return self.map([key], lambda _: [compute()], [None])[0]

    def map(
        self, keys: Sequence[Hashable], compute: Callable[[Sequence[Item]], Sequence[Value]], items: Sequence[Item]
    ) -> list[Value]:
        """Return a value per item, computing the unknown ones in one batch."""
        unknown = {key: item for key, item in zip(keys, items, strict=True) if key not in self._attempts}
        if unknown:
            self._attempts.update(zip(unknown, attempt(compute, list(unknown.values())), strict=True))
        return [self._attempts[key].replay() for key in keys]


def digest(*tensors: Tensor | None) -> bytes:
    """Return a key that stands for the tensors' shapes and contents."""
    hasher = hashlib.sha256()
    for tensor in tensors:
        hasher.update(repr(None if tensor is None else (tensor.shape, tensor.dtype)).encode())
        if tensor is not None:
            hasher.update(tensor.detach().cpu().contiguous().numpy().ravel().data)
    return hasher.digest()
