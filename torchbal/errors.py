"""The errors and warnings that torchbal raises."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torchbal.threads import exclusive


class DataError(ValueError):
    """The input cannot be used as given. The message names the cause and a remedy."""


class SolverError(RuntimeError):
    """A solve could not be verified, so its result is withheld."""


class TorchbalWarning(UserWarning):
    """A statistical doubt: there is an answer, and a reason not to trust it fully. `finding` has its code."""

    finding: Any = None


@contextmanager
def collected_warnings(*categories: type[Warning]) -> Iterator[dict[str, Warning]]:
    """Gather the block's warnings by their text: torchbal's, and those of `categories`.

    Other kinds, and those of other threads, pass through.
    """
    found: dict[str, Warning] = {}
    kinds: tuple[type[Warning], ...] = (TorchbalWarning, *categories)
    thread = threading.get_ident()

    def collect(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if isinstance(message, kinds) and threading.get_ident() == thread:
            found.setdefault(str(message), message)
        else:
            show_other(message, category, *place, **more)

    with exclusive(), warnings.catch_warnings():
        show_other = warnings.showwarning
        for kind in kinds:
            warnings.simplefilter("always", kind)
        warnings.showwarning = collect
        yield found
