"""Running a function on a batch while keeping each item's failure and warnings its own, and reusing the results."""

import hashlib
import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from torch import Tensor

from torchbal._internal.collecting import collected_warnings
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

    def texts(self, listed: Sequence[str] = ()) -> tuple[str, ...]:
        """Return the messages `listed` and those of the warnings, each once."""
        return tuple(dict.fromkeys([*listed, *map(str, self.warnings)]))


def attempt(function: Callable[[Sequence[Item]], Sequence[Any]], items: Sequence[Item]) -> list[Attempt]:
    """Call `function` on the batch. If it fails or warns, call it on each item alone to learn which are to blame."""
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
            error = raised
    if len(items) > 1 and (error is not None or caught):
        return [attempt(function, [item])[0] for item in items]
    return [Attempt(value, error, tuple(caught.values())) for value in values]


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
