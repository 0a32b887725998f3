"""One job of `torchbal train`, from its config to the files of its folder."""

import math
from itertools import product
from pathlib import Path
from typing import Any, NoReturn

import click
import numpy as np
import pandas as pd
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchbal._internal.checks import check_counts
from torchbal._internal.environment import recorded, resolved
from torchbal.cli.asking import ask, check_questions
from torchbal.cli.job import JobResults, checked_policies
from torchbal.cli.options import Questions
from torchbal.cli.outputs import check_places, write_outputs
from torchbal.cli.printing.brief import print_brief
from torchbal.cli.terminal import held_warnings, printable, progress_bar
from torchbal.data.files.staging import Staging
from torchbal.data.files.writing import atomic_path, write_csv
from torchbal.data.logged import LoggedData
from torchbal.errors import DataError
from torchbal.estimators.evaluator import PolicyEvaluator
from torchbal.estimators.methods.errors import with_intervals
from torchbal.estimators.methods.problem import Method, Problem
from torchbal.estimators.methods.questions import DoseCurve, RowEffects
from torchbal.estimators.pipeline import check_parts
from torchbal.estimators.results.comparisons import corrected
from torchbal.experiments.app import find_own_modules
from torchbal.experiments.folder import open_folder
from torchbal.experiments.keys import check_keys
from torchbal.experiments.overrides import typed_overrides
from torchbal.experiments.settings import (
    check_device,
    keep_folders_class,
    load_configs,
    output_folder,
    with_table_found,
)
from torchbal.experiments.sweeps import Metric, metric_names, metric_of
from torchbal.experiments.table import load_table
from torchbal.experiments.training import TrainingRun, build, build_trainer, check_baselines, split_trainer
from torchbal.findings import findings_of, rounded
from torchbal.latent.posteriors.posterior import Posterior
from torchbal.report.model_plots import plot_history
from torchbal.scenarios.scenario import true_value

_METRICS = ("held_out_likelihood", "value", "stderr", "squared_error", "epochs", "warnings")


def run_training(config: DictConfig) -> Metric:
    find_own_modules()
    settings, sweeping = _settings(config), HydraConfig.get().mode == RunMode.MULTIRUN
    folder, latent = Path(settings["output_dir"]), build(settings["latent"], "latent")
    latent = latent if settings["repairs"] else latent.without_repairs()
    options = {
        "balance": build(settings["balance"], "balance"),
        "device": settings["device"],
        "repairs": settings["repairs"],
    }
    with held_warnings() as held:
        source, data, policies, truth = _question(settings)
        asked = _further_questions(settings["questions"])
        check_questions(asked, policies)
        check_baselines(settings["baseline"], data)
        check_parts(None, PolicyEvaluator(**options).balance, data)
        table = Path(str(settings["data"].get("path", source)))
        check_places(folder, folder / "model.torchbal", table if table.exists() else None)
        with (
            open_folder(folder, settings, "train"),
            progress_bar() as progress,
            (run := TrainingRun(settings, data, progress)).logging(),
        ):
            if run.resumed:
                click.echo(f"Resuming {' and '.join(sorted(run.resumed))}.", err=True)
            posterior = run.posterior(latent) if data.schema.proxies else None
            methods = run.baselines(posterior)
            evaluator = PolicyEvaluator(run.seed, latent=posterior or latent, **options)
            with run.observing_class():
                evaluator.fit(data, progress=progress)
            answer = ask(evaluator, policies, asked)
            baselines = _baselines(methods, data, policies)
            results = JobResults(
                [answer], asked.correction, findings_of(held), source=source, log=data, settings=settings
            )
            with Staging() as staging:
                write_outputs(results, staging, folder, folder / "model.torchbal", rows=True)
            figures = _write_training(folder, results, baselines, truth)
            run.log_answer(figures)
    if not sweeping:
        print_brief(results)
        for name, question, value, _, low, high in baselines.itertuples(index=False):
            span = "" if math.isnan(low) else f" ({rounded(low, 4)} to {rounded(high, 4)})"
            click.echo(printable(f"Baseline {name}, {question}: {rounded(value, 4)}{span}"))
        if truth is not None:
            click.echo(f"The scenario's true answer is {truth:.4g}.")
    epochs = 0 if posterior is None else len(posterior.history)
    click.echo(printable(f"Trained for {epochs} epochs. The model, curves and report are in {folder}"))
    return metric_of(settings, figures)


def _settings(config: DictConfig) -> dict[str, Any]:
    keep_folders_class(config)
    plain: Any = OmegaConf.to_container(config)
    check_keys(plain | {"trainer": split_trainer(plain["trainer"])[0]}, typed_overrides(), "train")
    metric_names(config, _METRICS)
    settings = with_table_found(resolved(config))
    check_counts(0, seed=settings["seed"])
    check_counts(1, checkpoint_every=settings["checkpoint_every"])
    check_device(settings["device"])
    build_trainer(settings["trainer"])
    policies = settings["policies"]
    return settings | {
        "output_dir": str(output_folder()),
        "policies": policies if isinstance(policies, list) else [policies],
    }


def _further_questions(asked: dict[str, Any]) -> Questions:
    corrected([], asked["correction"])
    try:
        at, quantiles = (tuple(map(float, np.ravel(asked[name]))) for name in ("at", "quantiles"))
        return Questions(at, quantiles, asked["trend"], asked["effects"], asked["correction"])
    except (TypeError, ValueError) as error:
        raise DataError("questions.at and questions.quantiles take lists of numbers, such as [0.25,0.5].") from error


def _question(settings: dict[str, Any]) -> tuple[str, LoggedData, dict[str, Any], float | None]:
    """The log's name, the log, the policies by name, and the truth of the last answer if that is known."""
    source, texts = settings["data"], tuple(map(str, settings["policies"]))
    if "scenario" not in source:
        data = load_table(source, texts)
        return str(recorded(settings)["data"]["path"]), data, checked_policies(texts, data), None
    scenario = build(load_configs("scenario", [source["scenario"]])[source["scenario"]], "scenario")
    sample, name = scenario.sample(source["rows"], source["seed"]), f"the scenario {source['scenario']}"
    if texts:
        return name, sample.data, checked_policies(texts, sample.data), None
    if isinstance(getattr(sample, "question", None), DoseCurve | RowEffects):
        raise DataError(f"{name.capitalize()} asks for many numbers. Score it with torchbal run, or give `policies`.")
    truth = true_value(scenario) if getattr(sample, "truth", None) is None else float(sample.truth)
    reference = {} if getattr(sample, "reference", None) is None else {"reference": sample.reference}
    return name, sample.data, reference | {"policy": sample.policy}, truth


def _baselines(methods: dict[str, Method], data: LoggedData, policies: dict[str, Any]) -> pd.DataFrame:
    """Each later policy less the first, or the only policy."""
    (first, reference), *later = policies.items()
    questions: list[Any] = [(f"{name} - {first}", policy, reference) for name, policy in later] or [
        (first, reference, None)
    ]
    rows = []
    for (name, method), (question, policy, other) in product(methods.items(), questions):
        (found,) = with_intervals(method, [Problem.of(data, policy, other, _no_posterior)])
        rows.append((name, question, found.value, found.stderr, *(found.interval or (math.nan, math.nan))))
    return pd.DataFrame(rows, columns=["baseline", "question", "value", "stderr", "low", "high"])


def _no_posterior(problem: Problem) -> NoReturn:
    raise DataError("A trained baseline brings its own posterior.")


def _write_training(folder: Path, results: JobResults, baselines: pd.DataFrame, truth: float | None) -> dict[str, Any]:
    """Returns the row of summary.csv."""
    posterior, overall = results.evaluator.posterior, results.answers[0].overall
    if len(baselines):
        write_csv(folder / "baselines.csv", baselines)
    else:
        (folder / "baselines.csv").unlink(missing_ok=True)
    if posterior is not None and len(posterior.history):
        write_csv(folder / "history.csv", posterior.history, index=True)
        with atomic_path(folder / "curves.png") as temporary:
            plot_history(posterior).savefig(temporary, dpi=130)
    answer = overall.contrasts[-1].estimate
    summary = {
        "overrides": " | ".join(typed_overrides()),
        "model": results.latent,
        "held_out_likelihood": _held_out_likelihood(posterior),
        "epochs": 0 if posterior is None else len(posterior.history),
        "question": answer.name,
        "value": answer.value,
        "stderr": answer.stderr,
        **dict(zip(("low", "high"), answer.interval(), strict=True)),
        **({} if truth is None else {"truth": truth, "squared_error": (answer.value - truth) ** 2}),
        "warnings": len(answer.warnings),
    }
    write_csv(folder / "summary.csv", pd.DataFrame([summary]))
    return summary


def _held_out_likelihood(posterior: Posterior | None) -> float:
    """A bridge has that of other data than the proxies, so it is not ranked."""
    if posterior is None or posterior.module.observes_z:
        return math.nan
    if posterior.training.method == "variational":
        return float(posterior.history["held_out_bound"].max())
    return next(each["held_out_likelihood"] for each in posterior.comparison if each["chosen"])
