"""The computing behind `torchbal evaluate`. Nothing here prints, and only a streamed log's weights are written."""

import re
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from torchbal import __version__
from torchbal._internal.progress import Progress
from torchbal.answers.answer import Answer
from torchbal.answers.results import Results
from torchbal.cli.asking import ask, check_questions
from torchbal.cli.loading import open_shards, read_log, read_new_log
from torchbal.cli.options import ModelOptions, Questions, RoleOptions
from torchbal.cli.roles import outcome_roles
from torchbal.cli.table_options import TableOptions
from torchbal.cli.terminal import held_warnings
from torchbal.data import LoggedData, ShardedLog, parse_policy
from torchbal.data.assignment import select
from torchbal.data.files.parquet import find_pieces, is_parquet
from torchbal.data.files.places import Place
from torchbal.data.labels import show
from torchbal.data.policies import FromColumn
from torchbal.data.shards import IN_MEMORY_ONLY, rows_in_memory
from torchbal.errors import DataError
from torchbal.estimators import PolicyEvaluator, RayEngine
from torchbal.estimators.fitting.engines import Engine, LocalEngine
from torchbal.estimators.fitting.specification import works_from_sums
from torchbal.estimators.questions.groups import Grouping, parse_among
from torchbal.findings import findings_of

_MOST_ROWS_IN_MEMORY = 200_000


@dataclass(frozen=True)
class Job:
    """What was asked for. At least one of `file` and `model` is set."""

    file: Path | Place | None
    model: Path | None
    roles: RoleOptions
    table: TableOptions
    fitting: ModelOptions
    policies: tuple[str, ...]
    bootstrap: int | None
    engine: str
    ray_address: str | None
    among: tuple[str, ...]
    by: str | None
    outcomes: tuple[str, ...]
    placebos: tuple[str, ...]
    questions: Questions
    weights_folder: Path | None
    """Where the shards of the weights go, if the log is streamed."""


@dataclass(frozen=True, eq=False, kw_only=True)
class JobResults(Results):
    """The results, with the log, its name and the settings that they came from."""

    source: str
    log: LoggedData | ShardedLog
    settings: dict[str, Any]


def run_job(job: Job, progress: Progress) -> JobResults:
    """Fit or load a model and evaluate the policies, with every check that can come before the fit made first."""
    labels = [str(policy.name) for policy in map(parse_policy, job.policies) if isinstance(policy, FromColumn)]
    progress("Reading", 0, None)
    with held_warnings() as held:
        if job.model is None:
            from torchbal.cli.settings import build_evaluator, resolve_settings  # A saved model needs no Hydra.

            settings = resolve_settings(job.fitting)
            evaluator = build_evaluator(settings)
        else:
            settings = {"model": str(job.model), "device": job.fitting.device}
            evaluator = PolicyEvaluator.load(job.model, device=job.fitting.device)
        engine = _engine(job, evaluator)
        log = _read(job, evaluator, labels, streamed=engine is not None)
        policies = checked_policies(job.policies, log)
        check_questions(job.questions, policies)
        outcomes = _checked_outcomes(job, log, len(policies))
        if job.model is None:
            evaluator.fit(log, progress=progress, engine=engine)
        elif job.file is not None:
            evaluator = evaluator.apply(log, progress=progress, engine=engine)
        answers = [_answer(job, evaluator, policies, progress, job.weights_folder if engine else None)]
        for outcome, (times, placebo) in outcomes.items():
            answers.append(_answer(job, evaluator.for_outcome(outcome, **times), policies, progress, placebo=placebo))
    settings = {"version": __version__, **settings, **_inputs(job, list(policies))}
    source = str(job.file or job.model)
    return JobResults(answers, job.questions.correction, findings_of(held), source=source, log=log, settings=settings)


def _answer(
    job: Job,
    evaluator: PolicyEvaluator,
    policies: dict[str, Any],
    progress: Progress,
    folder: Path | None = None,
    placebo: bool = False,
) -> Answer:
    progress("Evaluating", 0, None)
    answer = ask(
        evaluator,
        policies,
        None if placebo else job.questions,
        among=job.among or None,
        by=None if placebo else job.by,
        replicates=job.bootstrap,
        weights_folder=folder,
        placebo=placebo,
    )
    progress("Checking by other methods", 0, None)
    # Every output shows these. They need refits, which belong under the progress bar.
    _ = answer.main.baselines, answer.reliabilities
    return answer


def _checked_outcomes(job: Job, log: LoggedData | ShardedLog, policies: int) -> dict[Any, tuple[dict[str, Any], bool]]:
    """The further outcomes, each with the roles of its event and whether it is a placebo, after a check of all."""
    table = rows_in_memory(log)
    for text in job.among:
        parse_among(text, table, whole=len(table) == len(log))
    # The names of unnamed traits are known only after the fit.
    if job.by is not None and job.by not in table.schema.traits and not re.fullmatch(r"trait \d+", job.by):
        Grouping.of(job.by, table).found_in(table)
    if job.placebos and policies < 2:
        raise DataError("--placebo checks a difference between policies. Give a second --policy.")
    times: dict[Any, dict[str, Any]] = {}

    def selected(texts: tuple[str, ...], role: str) -> Iterator[tuple[Any, bool]]:
        for pattern, own in (outcome_roles(text, table.frame.columns.tolist()) for text in texts):
            found = select(table.frame, pattern, role)
            times.update(dict.fromkeys(found, own) if own else {})
            yield from found.items()

    placebos, chosen = list(dict(selected(job.placebos, "placebo"))), list(selected(job.outcomes, "outcome"))
    named = [table.schema.outcome, *placebos, *(name for name, by_pattern in chosen if not by_pattern)]
    if len(set(named)) < len(named):
        raise DataError("--also-outcome or --placebo names an outcome twice. Give each once.")
    names = [name for name, _ in chosen if name != table.schema.outcome and name not in placebos]
    asked = {name: (times.get(name, {}), name in placebos) for name in (*names, *placebos)}
    return {table.with_outcome(name, **own[0]).schema.outcome: own for name, own in asked.items()}


def _engine(job: Job, evaluator: PolicyEvaluator) -> Engine | None:
    """None for a log that is loaded into memory."""
    parquet = job.file is not None and is_parquet(job.file)
    if job.engine == "memory":
        return None
    if job.engine == "auto":
        roles = evaluator.schema.design if job.model else job.roles
        whole = any(roles.get(role) for role in IN_MEMORY_ONLY)
        whole = whole or not works_from_sums(evaluator.balance, evaluator._tuning)
        if not parquet or job.file is None or job.bootstrap or whole:
            return None
        long = job.file.is_dir() or sum(piece.rows for piece in find_pieces(job.file)) > _MOST_ROWS_IN_MEMORY
        return LocalEngine() if long else None
    if not parquet:
        raise DataError(f"--engine {job.engine} reads Parquet shards. Name a Parquet file or folder, or leave it out.")
    if job.bootstrap:
        raise DataError("--bootstrap cannot be sharded: it refits on all rows. Use --engine memory.")
    return RayEngine(job.ray_address) if job.engine == "ray" else LocalEngine()


def _read(job: Job, evaluator: PolicyEvaluator, labels: list[str], streamed: bool) -> LoggedData | ShardedLog:
    if job.file is None:
        return evaluator.data
    schema = evaluator.schema if job.model else None
    if streamed:
        return open_shards(
            job.file, job.table, schema or job.roles, evaluator.training.sample_rows, evaluator.seed, job.placebos
        )
    if schema is not None:
        return read_new_log(job.file, job.table, schema, labels)
    return read_log(job.file, job.table, job.roles, labels, job.placebos)


def arm_counts(log: LoggedData | ShardedLog) -> dict[Any, int]:
    """How many rows have each treatment."""
    labels = log.schema.treatments
    counts = log.counts if isinstance(log, ShardedLog) else log.treatment.bincount(minlength=len(labels)).tolist()
    return dict(zip(labels, counts, strict=True))


def checked_policies(texts: tuple[str, ...], log: LoggedData | ShardedLog) -> dict[str, Any]:
    """The policies by name, each tried on the log. With no texts, each treatment, or a low and a high dose."""
    if not texts:
        labels = [label for label, count in arm_counts(log).items() if count]
        if log.schema.doses is not None:
            labels = log.schema.doses.quantiles([0.25, 0.75])
            # Where most rows share one dose, both quartiles are that one.
            ends = [log.schema.treatments[0], log.schema.treatments[-1]]
            labels = labels if len(labels) > 1 else list(map(round, ends)) if log.schema.doses.whole else ends
        return {f"always:{label}": label for label in labels}
    data, policies = rows_in_memory(log), {}
    for text in texts:
        if text in policies:
            raise DataError(f"--policy {show(text)} is given twice. Give it once.")
        policies[text] = parse_policy(text, data.treatments)
        try:
            data.policy_matrix(policies[text])
        except DataError as error:
            raise DataError(f"--policy {show(text)}: {error}") from error
    return policies


def _inputs(job: Job, policies: list[str]) -> dict[str, Any]:
    described = {"file": str(job.file), **asdict(job.table)} if job.file else {}
    roles = {} if job.model else job.roles
    asked = {"policies": policies, "among": job.among, "by": job.by, "also_outcomes": job.outcomes}
    asked |= {"placebos": job.placebos, **asdict(job.questions)}
    return {"data": {**described, **roles}, **asked, "bootstrap": job.bootstrap, "engine": job.engine}
