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

    from torchbal.cli.job import Results
    from torchbal.data.files.places import Place
    from torchbal.estimators import LearnedPolicy


class _Answer(NamedTuple):
    policy: "LearnedPolicy"
    recommendations: "pd.Series"
    findings: list[Finding]
    held_out: "Results | None" = None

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

    from torchbal.cli.terminal import plain_errors
    from torchbal.data.files.staging import Staging
    from torchbal.data.files.writing import check_outputs, write_csv

    with plain_errors(), orderly_termination(), Staging() as staging:
        check_outputs(outputs=[out, save], inputs=[file, model])
        answer = (
            _learn(file, roles, table, fitting, learning, verbose) if model is None else _recommend(file, table, model)
        )
        # The results come first, so that they outlive a write that fails.
        (_print_json if as_json else _print_text)(answer)
        if save is not None:
            answer.policy.save(staging.file(save))
        if out is not None:
            rows = answer.recommendations.to_frame()
            write_csv(staging.file(out), rows.rename_axis("row") if rows.index.names == [None] else rows, index=True)


def _learn(
    file: "Path | Place",
    roles: RoleOptions,
    table: TableOptions,
    fitting: ModelOptions,
    learning: dict[str, Any],
    verbose: bool,
) -> _Answer:
    from torchbal.cli.answers import Answer, Comparison
    from torchbal.cli.job import Results, checked_policies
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
        evaluator, policies = result.evaluator, {"learned": result.policy, **checked_policies((), data)}
        if replicates:
            estimates = evaluator.bootstrap(policies, replicates, among=among)
        else:
            estimates = evaluator.evaluate_all(policies, among=among)
        gains = Comparison.of(estimates, [(estimates[0], other) for other in estimates[1:]])
        answer, recommendations = Answer(evaluator, gains, {}).completed(), result.policy.recommend(data.frame)
    raised = [each for each in findings_of(held) if not (replicates and each.code == "unidentified")]
    held_out = Results(str(file), data, [answer], raised, settings)
    return _Answer(result.policy, recommendations, held_out.findings[0], held_out)


def _recommend(file: "Path | Place", table: TableOptions, model: Path) -> _Answer:
    from torchbal.cli.loading import read_rows
    from torchbal.cli.terminal import held_warnings
    from torchbal.estimators import LearnedPolicy

    policy = LearnedPolicy.load(model)
    with held_warnings() as held:
        return _Answer(policy, policy.recommend(read_rows(file, table, schema=policy.schema)), findings_of(held))


def _print_json(answer: _Answer) -> None:
    from torchbal.cli.outputs import findings_json, results_json

    document = {"rows": len(answer.recommendations), "recommended": answer.counts, "warnings": answer.warnings}
    document["findings"] = findings_json(answer.findings)
    if answer.held_out is not None:
        figures = json.loads(results_json(answer.held_out))
        keys = "policies", "differences", "ratios", "among", "repairs", "dropped", "latent"
        document["held_out_rows"] = figures["rows"]
        document |= {key: figures[key] for key in keys if key in figures}
    click.echo(json.dumps(document, indent=2))


def _print_text(answer: _Answer) -> None:
    from torchbal.cli.printing.display import print_results
    from torchbal.cli.terminal import printable

    if answer.held_out is not None:
        print_results(answer.held_out, warnings=False)
        click.echo(f"The values come from the {answer.held_out.evaluator.rows:,} rows that were not trained on.")
    shares = ", ".join(f"{label} for {count:,}" for label, count in answer.counts.items())
    if answer.policy.schema.doses is not None and len(answer.counts) > 3:
        shares = "doses from {:.4g} to {:.4g}, with a median of {:.4g}".format(
            *answer.recommendations.quantile([0, 1, 0.5])
        )
    click.echo(printable(f"Of {len(answer.recommendations):,} rows, the policy recommends {shares}."))
    for warning in answer.warnings:
        click.echo(f"Warning: {printable(warning)}")
