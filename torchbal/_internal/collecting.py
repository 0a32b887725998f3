"""Gathering the warnings that a block raises, so that they can be listed with its result."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torchbal._internal.threads import exclusive
from torchbal.errors import TorchbalWarning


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
