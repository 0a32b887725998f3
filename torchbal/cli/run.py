"""`torchbal run`: compare methods, on simulated logs or on a table."""

import click

from torchbal.cli.hydra_errors import hydra_errors


@click.command("run", add_help_option=False, context_settings={"ignore_unknown_options": True})
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED)
def command(arguments: tuple[str, ...]) -> None:
    """Compare methods on simulated logs or your own, with Hydra."""
    from torchbal.experiments.app import main

    with hydra_errors():
        main(arguments)
