"""How the Hydra commands end on an error: with a message and no traceback."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

import click


class _BadSettings(click.ClickException):
    exit_code = 2


@contextmanager
def hydra_errors() -> Iterator[None]:
    from hydra.errors import HydraException
    from omegaconf.errors import OmegaConfBaseException
    from yaml import YAMLError

    from torchbal.cli.terminal import plain_errors

    try:
        with plain_errors():
            yield
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise _BadSettings(str(error) or str(error.__cause__)) from error
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise _BadSettings(
                f"The results cannot be written: {error.strerror}. Make room, and repeat the command to resume it."
            ) from error
        if error.filename is None:
            raise
        raise _BadSettings(
            f"Cannot use {error.filename}: {error.strerror}. The results need a folder that can be written: name one "
            "with output_dir=FOLDER."
        ) from error
