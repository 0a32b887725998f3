"""`torchbal run`: compare methods on simulated logs."""

import click

from torchbal.errors import DataError, SolverError


class _BadSettings(click.ClickException):
    exit_code = 2


@click.command("run", add_help_option=False, context_settings={"ignore_unknown_options": True})
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED)
def command(arguments: tuple[str, ...]) -> None:
    """Compare methods on simulated logs, with Hydra."""
    from hydra.errors import HydraException
    from omegaconf.errors import OmegaConfBaseException
    from yaml import YAMLError

    from torchbal.experiments.app import main

    try:
        main(arguments)
    except (DataError, HydraException, OmegaConfBaseException, YAMLError) as error:
        raise _BadSettings(str(error) or str(error.__cause__)) from error
    except OSError as error:
        if error.filename is None:
            raise
        raise _BadSettings(
            f"Cannot use {error.filename}: {error.strerror}. The results need a folder that can be written: name one "
            "with output_dir=FOLDER."
        ) from error
    except SolverError as error:
        raise click.ClickException(str(error)) from error
