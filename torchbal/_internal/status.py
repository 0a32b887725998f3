"""Checks that are read together, at the end of a computation.

Reading a value costs nothing on a CPU. On an accelerator it makes the host wait, and `torch.compile` cannot trace it.
So there `checked_at_end` runs its work with `fixed_shapes`: no shortcut depends on the data, and `refuse` only records
what is wrong.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchbal._internal.transfers import stacked_on
from torchbal.errors import DataError, SolverError

Tensors = TypeVar("Tensors", bound=Sequence[Any])


class _Check(NamedTuple):
    wrong: Tensor
    values: Tensor
    message: str
    of_solver: bool

    def error(self) -> Exception:
        place = self.wrong.nonzero()[0].tolist()
        message = self.message.format(place or "", self.values[tuple(place)].item())
        return SolverError(message) if self.of_solver else DataError(message)


class _Pending:
    checks: list[_Check] | None = None


class _PendingInThread(_Pending, threading.local):
    pass


# The compiler traces in one thread at a time, and cannot follow a thread's own attributes.
_TRACED, _RUNNING = _Pending(), _PendingInThread()
_TRACED.checks = None


def _pending() -> _Pending:
    return _TRACED if torch.compiler.is_dynamo_compiling() else _RUNNING


def fixed_shapes() -> bool:
    """Whether the caller must do without reading its tensors' values."""
    return _pending().checks is not None


def refuse(wrong: Tensor, message: str, values: Tensor | None = None, *, of_solver: bool = False) -> None:
    """Raise a `DataError`, or a `SolverError`, if any entry is `wrong`. With `fixed_shapes` it is raised at the end.

    The place of the first such entry fills the message's first {}, and its entry in `values` the second.
    """
    check = _Check(wrong, wrong if values is None else values.detach(), message, of_solver)
    if (checks := _pending().checks) is not None:
        checks.append(check)
    elif wrong.any():
        raise check.error()


def checked_at_end(work: Callable[[], Tensors], device: torch.device) -> list[Any]:
    """The results of `work`, each a tensor or None, once all its checks have passed."""
    if device.type == "cpu" and not torch.compiler.is_dynamo_compiling():
        return list(work())
    checks: list[_Check] = []
    outer, _pending().checks = _pending().checks, checks
    try:
        results = work()
    except torch.linalg.LinAlgError:
        _raise_first(checks)  # An earlier check may know the cause.
        raise
    finally:
        _pending().checks = outer
    if not torch.compiler.is_dynamo_compiling():
        _raise_first(checks)
        return list(results)
    # The results depend on the operator, so no compiler can drop it or put it off.
    passed = torch.ops.torchbal.passed(*map(list, zip(*checks, strict=True)))
    return [None if each is None else each * passed for each in results]


def _raise_first(checks: Sequence[_Check]) -> None:
    flags = [check.wrong.any() for check in checks]
    failed = stacked_on(flags, flags[0].device).tolist() if flags else []
    if any(failed):
        raise checks[failed.index(True)].error() from None


@torch.library.custom_op(
    "torchbal::passed", mutates_args=(), schema="(Tensor[] a, Tensor[] b, str[] c, bool[] d) -> Tensor"
)
def _passed(wrong: list[Tensor], values: list[Tensor], messages: list[str], of_solver: list[bool]) -> Tensor:
    _raise_first([_Check(*fields) for fields in zip(wrong, values, messages, of_solver, strict=True)])
    return wrong[0].new_ones(())


_passed.register_fake(lambda wrong, *_: wrong[0].new_empty(()))
