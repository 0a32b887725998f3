"""`torchbal evaluate`: the value of policies, from a log in a file."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from torchbal._internal.imports import collector_paused
from torchbal.cli.options import (
    among_option,
    is_given,
    model_options,
    question_options,
    require_roles,
    role_options,
    verbose_option,
)
from torchbal.cli.process import orderly_termination
from torchbal.cli.table_options import LOCAL_PATH, PATH_OR_URL, table_options


@click.command("evaluate", no_args_is_help=True)
@click.argument("file", type=PATH_OR_URL, required=False)
@role_options
@click.option(
    "--policy",
    "policies",
    metavar="POLICY",
    multiple=True,
    help="always:LABEL, column:NAME, probabilities:PREFIX or shift:AMOUNT. Repeat it to compare with the first. "
    "By default, always each treatment.",
)
@among_option
@click.option("--by", metavar="COLUMN", help="Also estimate in each group of a column or a trait.")
@click.option(
    "--also-outcome",
    "outcomes",
    metavar="PATTERN",
    multiple=True,
    help="More outcomes, on the same latent fit. Write a censored time as TIME=EVENT, or as TIME=EVENT=CAUSE.",
)
@click.option(
    "--placebo", "placebos", metavar="COLUMN", multiple=True, help="An outcome that the treatment cannot have changed."
)
@question_options
@click.option("--json", "as_json", is_flag=True, help="Print only the results, as JSON.")
@click.option("--out", metavar="DIR", type=LOCAL_PATH, help="Write a report, tables, weights and settings here.")
@click.option("--save", metavar="FILE", type=LOCAL_PATH, help="Save the fitted model, which holds the log's rows.")
@click.option("--without-rows", is_flag=True, help="Leave the log's rows out of the saved model.")
@click.option(
    "--model", metavar="FILE", type=LOCAL_PATH, help="Use a saved model: on its own log, or on FILE if given."
)
@click.option("--bootstrap", metavar="N", type=click.IntRange(min=2), help="Take intervals from N refits.")
@click.option(
    "--engine",
    type=click.Choice(["auto", "memory", "local", "ray"]),
    default="auto",
    help="Load the log into memory, or stream its Parquet shards in this process or on Ray. "
    "By default, long Parquet logs and folders are streamed here.",
)
@click.option(
    "--ray-address",
    metavar="ADDRESS",
    help="The cluster for --engine ray. By default RAY_ADDRESS, or else a local Ray.",
)
@verbose_option
@table_options
@model_options
def command(
    *, as_json: bool, out: Path | None, save: Path | None, without_rows: bool, verbose: bool, **job_fields: Any
) -> None:
    """Estimate the value of policies from a log.

    FILE is a path or an fsspec URL: CSV or TSV, Parquet, Feather, Excel, Stata, SPSS, SAS, R or JSON Lines, or a folder
    of Parquet shards or a Delta table.

    \b
    Example:
      torchbal evaluate study.csv --treatment training --outcome score \\
          --proxies 'math=math_*' --proxies 'vocab=vocab_*' --covariates age,female
    """
    file, model, roles, fitting = (job_fields[name] for name in ("file", "model", "roles", "fitting"))
    if model is None and file is None:
        raise click.UsageError("Name the FILE that holds the log, or a saved model with --model.")
    if job_fields["ray_address"] is not None and job_fields["engine"] != "ray":
        raise click.UsageError("--ray-address needs --engine ray.")
    if without_rows and save is None:
        raise click.UsageError("--without-rows needs --save FILE.")
    if model is None:
        require_roles(roles)
    elif is_given(roles) or is_given(replace(fitting, device=None)):
        raise click.UsageError(
            "A saved model keeps the columns, settings and seed of its fit. Leave those options out, "
            "or leave out --model to fit anew."
        )

    with collector_paused():
        from torchbal.cli.job import Job, run_job
        from torchbal.cli.outputs import check_places, results_json, staged_weights, write_outputs
        from torchbal.cli.printing.brief import print_brief
        from torchbal.cli.terminal import plain_errors, progress_bar
        from torchbal.data.files.parquet import is_parquet
        from torchbal.data.files.staging import Staging

    with plain_errors(), orderly_termination(), Staging() as staging:
        check_places(out, save, file)
        weights_folder = staged_weights(staging, out) if out and file and is_parquet(file) else None
        with progress_bar(verbose) as progress:
            results = run_job(Job(**job_fields, weights_folder=weights_folder), progress)
            document = results_json(results) if as_json else None
        # The results come first, so that they outlive a write that fails.
        if as_json:
            click.echo(document)
        else:
            print_brief(results, verbose)
        if out or save:
            with progress_bar(verbose) as progress:
                progress("Writing", 0, None)
                write_outputs(results, staging, out, save, rows=not without_rows)
