"""`torchbal train`: train a posterior and baselines with Lightning, and evaluate."""

from typing import Any

import click

from torchbal._internal.imports import collector_paused
from torchbal.cli.hydra_errors import hydra_errors


@click.command("train", add_help_option=False, context_settings={"ignore_unknown_options": True})
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED)
def command(arguments: tuple[str, ...]) -> None:
    """Train a posterior and baselines, with Hydra and Lightning."""
    from torchbal.experiments.app import main

    with hydra_errors():
        main(arguments, "train", job)


def job(config: Any) -> Any:
    with collector_paused():
        from torchbal.cli.training_job import run_training

    return run_training(config)
