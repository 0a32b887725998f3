"""The loggers and callbacks that see a neural function class's training."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchbal._internal.environment import recorded
from torchbal.errors import DataError
from torchbal.estimators.weighting.deep.observers import PREFIX, Observers
from torchbal.experiments.training._loggers import logging_to
from torchbal.experiments.training._parts import build, callbacks_of, members


def check_observers(settings: dict[str, Any]) -> None:
    """For `torchbal run`, whose loggers and callbacks see nothing but the function classes."""
    members(settings.get("logger"), "logger")
    for name, node in members(settings.get("callbacks"), "callbacks").items():
        if not (monitor := getattr(build(node, "callbacks"), "monitor", None) or PREFIX).startswith(PREFIX):
            raise DataError(
                f"The callback {name} monitors {monitor}, but in torchbal run callbacks see only the training of "
                f"neural function classes. Monitor {PREFIX}held_out_loss, or leave it out."
            )


@contextmanager
def class_observers(settings: dict[str, Any], folder: Path) -> Iterator[Observers]:
    """New ones for a single training of `torchbal run`, which write under `folder`."""
    nodes = members(settings.get("logger"), "logger").values()
    loggers = [build(node, "logger", save_dir=str(folder)) for node in nodes]
    with logging_to(loggers, recorded(settings)):
        yield Observers(loggers, callbacks_of(settings, of_class=True))
