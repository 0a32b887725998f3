"""`torchbal learn`: a policy from a log in a file, and its recommendations."""

import json
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from torchbal.cli.options import (
    ModelOptions,
    RoleOptions,
    among_option,
    is_given,
    model_options,
    require_roles,
    role_options,
    verbose_option,
)
from torchbal.cli.process import orderly_termination
from torchbal.cli.table_options import LOCAL_PATH, PATH_OR_URL, TableOptions, table_options
from torchbal.findings import Finding, findings_of, folded, sentences

if TYPE_CHECKING:
    import pandas as pd

    from torchbal.cli.job import JobResults
    from torchbal.data.files.places import Place
    from torchbal.estimators import LearnedPolicy


class _Advice(NamedTuple):
    """A policy and what it recommends for each row. One that was just learned also has its value on held-out rows."""

    policy: "LearnedPolicy"
    recommendations: "pd.Series"
    findings: list[Finding]
    held_out: "JobResults | None" = None

    @property
    def warnings(self) -> list[str]:
        return sentences(folded(self.findings))

    @property
    def counts(self) -> dict[str, int]:
        schema = self.policy.schema
        labels = schema.treatments if schema.doses is None else sorted(set(self.recommendations))
        return {str(label): int((self.recommendations == label).sum()) for label in labels}


@click.command("learn", no_args_is_help=True)
@click.argument("file", type=PATH_OR_URL)
@role_options
@click.option("--network", type=click.Choice(["linear", "mlp"]), help="The form of the policy; linear by default.")
@click.option("--minimize", is_flag=True, default=None, help="The outcome is a cost, so lower is better.")
@click.option("--penalty", metavar="X", type=float, help="Error bounds that count against the estimate; 1 by default.")
@click.option("--holdout", metavar="SHARE", type=float, help="The share of rows kept for the value; 0.3 by default.")
@among_option
@click.option("--bootstrap", metavar="N", type=click.IntRange(min=2), help="Take intervals from N refits.")
@click.option("--json", "as_json", is_flag=True, help="Print only the results, as JSON.")
@click.option("--out", metavar="CSV", type=LOCAL_PATH, help="Write each row's recommended treatment here.")
@click.option("--save", metavar="FILE", type=LOCAL_PATH, help="Save the policy, which holds none of the log's rows.")
@click.option("--model", metavar="FILE", type=LOCAL_PATH, help="Recommend for FILE's rows with a saved policy.")
@verbose_option
@table_options
@model_options
def command(
    *,
    file: "Path | Place",
    roles: RoleOptions,
    table: TableOptions,
    fitting: ModelOptions,
    as_json: bool,
    out: Path | None,
    save: Path | None,
    model: Path | None,
    verbose: bool,
    **learning: Any,
) -> None:
    """Learn whom to give which treatment.

    The policy sees only proxies and covariates. Its value comes from rows that it was not trained on.

    \b
    Example:
      torchbal learn study.csv --treatment training --outcome score --proxies 'item_*' --save policy.safetensors
      torchbal learn new_people.csv --model policy.safetensors --out recommendations.csv
    """
    learning = {name: value for name, value in learning.items() if value not in (None, ())}
    if model is None:
        require_roles(roles)
    elif is_given(roles) or is_given(replace(fitting, device=None)) or learning or save or table.drop_incomplete:
        raise click.UsageError(
            "A saved policy keeps the columns and settings that it was learned with, and recommends for every row. "
            "Leave the options for learning out, or leave out --model to learn anew."
        )
    elif out is None:
        raise click.UsageError("Say where to write the recommendations, with --out.")

    from torchbal.cli.outputs import write_rows
    from torchbal.cli.terminal import plain_errors
    from torchbal.data.files.staging import Staging
    from torchbal.data.files.writing import check_outputs

    with plain_errors(), orderly_termination(), Staging() as staging:
        check_outputs(outputs=[out, save], inputs=[file, model])
        advice = (
            _learn(file, roles, table, fitting, learning, verbose) if model is None else _recommend(file, table, model)
        )
        # The results come first, so that they outlive a write that fails.
        (_print_json if as_json else _print_text)(advice)
        if save is not None:
            advice.policy.save(staging.file(save))
        if out is not None:
            write_rows(staging.file(out), advice.recommendations.to_frame())


def _learn(
    file: "Path | Place",
    roles: RoleOptions,
    table: TableOptions,
    fitting: ModelOptions,
    learning: dict[str, Any],
    verbose: bool,
) -> _Advice:
    from torchbal.cli.asking import ask
    from torchbal.cli.job import JobResults, checked_policies
    from torchbal.cli.loading import read_log
    from torchbal.cli.settings import build_evaluator, resolve_settings
    from torchbal.cli.terminal import held_warnings, progress_bar
    from torchbal.estimators import PolicyLearner

    among, replicates = learning.pop("among", None), learning.pop("bootstrap", None)
    with held_warnings() as held, progress_bar(verbose) as progress:
        settings = resolve_settings(fitting)
        model = build_evaluator(settings)
        shared = {name: getattr(model, name) for name in ("latent", "balance", "training", "device")}
        learner = PolicyLearner(model.seed, **shared, repairs=settings["repairs"], **learning)
        progress("Reading", 0, None)
        data = read_log(file, table, roles)
        result = learner.fit(data, among=among, progress=progress)
        policies = {"learned": result.policy, **checked_policies((), data)}
        gains = ask(result.evaluator, policies, None, among=among, replicates=replicates, first_minus_others=True)
        # Both outputs show the baselines. They need refits, which belong under the progress bar.
        _ = gains.main.baselines
        recommendations = result.policy.recommend(data.frame)
    raised = [each for each in findings_of(held) if not (replicates and each.code == "unidentified")]
    held_out = JobResults([gains], raised=raised, source=str(file), log=data, settings=settings)
    return _Advice(result.policy, recommendations, held_out.findings[gains], held_out)


def _recommend(file: "Path | Place", table: TableOptions, model: Path) -> _Advice:
    from torchbal.cli.loading import read_rows
    from torchbal.cli.terminal import held_warnings
    from torchbal.estimators import LearnedPolicy

    policy = LearnedPolicy.load(model)
    with held_warnings() as held:
        return _Advice(policy, policy.recommend(read_rows(file, table, schema=policy.schema)), findings_of(held))


def _print_json(advice: _Advice) -> None:
    from torchbal.cli.outputs import comparison_json, findings_json
    from torchbal.data.schema import jsonable

    document = {"rows": len(advice.recommendations), "recommended": advice.counts, "warnings": advice.warnings}
    document["findings"] = findings_json(advice.findings)
    if (results := advice.held_out) is not None:
        (gains,) = results.answers
        document |= {
            "held_out_rows": results.evaluator.rows,
            "understood": jsonable(gains.understood),
            **comparison_json(gains.overall, results, with_checks=True),
            "among": gains.estimates[0].among,
            "repairs": results.repairs,
            "dropped": results.evaluator.data.dropped,
            "latent": results.latent,
        }
    click.echo(json.dumps(document, indent=2))


def _print_text(advice: _Advice) -> None:
    from torchbal.cli.printing.display import make_console, print_results, print_understood
    from torchbal.cli.terminal import printable

    if advice.held_out is not None:
        click.echo("Held out to value the policy:")
        print_understood(make_console(), advice.held_out)
        print_results(advice.held_out, warnings=False)
        click.echo(f"The values come from the {advice.held_out.evaluator.rows:,} rows that were not trained on.")
    shares = ", ".join(f"{label} for {count:,}" for label, count in advice.counts.items())
    if advice.policy.schema.doses is not None and len(advice.counts) > 3:
        shares = "doses from {:.4g} to {:.4g}, with a median of {:.4g}".format(
            *advice.recommendations.quantile([0, 1, 0.5])
        )
    click.echo(printable(f"Of {len(advice.recommendations):,} rows, the policy recommends {shares}."))
    for warning in advice.warnings:
        click.echo(f"Warning: {printable(warning)}")
