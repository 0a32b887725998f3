"""The Hydra applications behind `torchbal run` and `torchbal train`. Torch is imported only once a job starts."""

import sys
from argparse import Action, ArgumentParser
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any
from unittest.mock import patch

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import env_override
from hydra.errors import HydraException
from omegaconf import DictConfig

from torchbal._internal.threads import exclusive
from torchbal.errors import DataError
from torchbal.experiments.keys import explained
from torchbal.experiments.overrides import with_names_quoted
from torchbal.experiments.sweeps import Metric, SweepStopped

COMPLETION_FLAGS = ("-sc", "--shell-completion")
_FLAGS_WITH_VALUES = ("--config-dir", "-cd", "--config-path", "-cp", "--experimental-rerun", *COMPLETION_FLAGS)


@exclusive()
def main(arguments: Sequence[str], name: str = "run", task: Callable[[DictConfig], Metric] | None = None) -> None:
    """Run Hydra on these command-line arguments, and let errors through to the caller."""
    application = hydra.main(config_path="pkg://torchbal.configs", config_name=name, version_base="1.3")(task or job)
    # A shell completes the words after a program's name, whatever its command.
    program = "torchbal" if {*arguments} & {*COMPLETION_FLAGS} else f"torchbal {name}"
    with (
        patch.object(sys, "argv", [program, *_overrides_first(arguments)]),
        # The caller may be a Hydra application too, and a process has room for one.
        patch.object(GlobalHydra.instance(), "hydra", None),
        env_override({"HYDRA_FULL_ERROR": "1"}),
        _help_as_text(),
    ):
        try:
            application()
        except SweepStopped as stop:
            raise stop.__cause__ or stop from None
        except HydraException as error:
            if (text := explained(error, arguments, name)) is None:
                raise
            raise DataError(text) from error


def _help_as_text() -> AbstractContextManager[Any]:
    """Hydra gives argparse a lazy object as one flag's help, which argparse rejects from Python 3.14 on."""
    add_argument = ArgumentParser.add_argument

    def add(parser: ArgumentParser, *names: str, **options: Any) -> Action:
        if not isinstance(options.get("help"), str | None):
            options["help"] = str(options["help"]).replace("%", "%%")
        return add_argument(parser, *names, **options)

    return patch.object(ArgumentParser, "add_argument", add)


def job(config: DictConfig) -> Metric:
    from torchbal.experiments.experiment import run_experiment
    from torchbal.experiments.settings import resolve_settings

    find_own_modules()
    return run_experiment(resolve_settings(config))


def find_own_modules() -> None:
    """A user's `_target_` may name a module in the working folder or beside their configs.

    These come last on the path, so that they hide no installed package.
    """
    runtime = HydraConfig.get().runtime
    folders = [source.path for source in runtime.config_sources if source.provider == "command-line"]
    sys.path.extend(folder for folder in [*folders, runtime.cwd] if folder not in sys.path)


def _overrides_first(arguments: Sequence[str]) -> list[str]:
    """Hydra's parser wants the overrides in one unbroken run, and users put flags between them."""
    overrides: list[str] = []
    rest: list[str] = []
    for previous, argument in zip(["", *arguments], arguments, strict=False):
        is_override = ("=" in argument or argument.startswith("~")) and not argument.startswith("-")
        (overrides if is_override and previous not in _FLAGS_WITH_VALUES else rest).append(argument)
    return [*map(with_names_quoted, overrides), *rest]
