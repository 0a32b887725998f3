"""The computing behind `torchbal evaluate`. Nothing here prints, and only a streamed log's weights are written."""

import re
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from torchbal import __version__
from torchbal._internal.progress import Progress
from torchbal.cli.answers import Answer, Comparison
from torchbal.cli.further import Further, answered, check_questions
from torchbal.cli.loading import open_shards, read_log, read_new_log
from torchbal.cli.options import ModelOptions, Questions, RoleOptions
from torchbal.cli.table_options import TableOptions
from torchbal.cli.terminal import held_warnings
from torchbal.data import LoggedData, ShardedLog, parse_policy
from torchbal.data.assignment import select
from torchbal.data.files.parquet import find_pieces, is_parquet
from torchbal.data.files.places import Place
from torchbal.data.labels import as_number, show, show_all
from torchbal.data.policies import FromColumn
from torchbal.errors import DataError
from torchbal.estimators import PolicyEvaluator, RayEngine
from torchbal.estimators.fitting.engines import Engine, LocalEngine
from torchbal.estimators.questions.groups import Grouping, parse_among
from torchbal.estimators.results.comparisons import corrected
from torchbal.estimators.results.estimate import Estimate
from torchbal.findings import Finding, findings_of, folded, gravest_first, sentences
from torchbal.latent import Draws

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
    out: Path | None
    among: tuple[str, ...] = ()
    by: str | None = None
    outcomes: tuple[str, ...] = ()
    placebos: tuple[str, ...] = ()
    questions: Questions = field(default_factory=Questions)


@dataclass(frozen=True)
class Results:
    """All that is printed or written."""

    source: str
    log: LoggedData | ShardedLog
    answers: list[Answer]
    """One for each outcome."""
    raised: list[Finding]
    """The warnings that came up on the way, as in reading the file."""
    settings: dict[str, Any]
    correction: str | None = None

    @cached_property
    def corrected(self) -> dict[Estimate, float]:
        """The p-values of the differences in every outcome and group, after any correction. Placebos stay out."""
        family = [
            each
            for answer in self.answers
            for own in (answer.overall, *answer.groups.values())
            for each in own.differences
            if self.correction and not answer.placebo
        ]
        return dict(zip(family, corrected([each.p_value for each in family], self.correction), strict=True))

    def labelled(self, text: str) -> str:
        """With treatments by their labels, in place of always:LABEL. A number gets its column's name too."""
        names = [each.name for each in self.answers[0].overall.estimates if each.name.startswith("always:")]

        def label(found: re.Match[str]) -> str:
            own = found[0].removeprefix("always:")
            return own if as_number(own) is None else f"{self.evaluator.schema.treatment}={own}"

        pattern = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
        return re.sub(rf"(?:{pattern})(?!\w|\.\d)", label, text) if names else text

    def once(self) -> list[Finding]:
        """One finding for each code, the gravest first. It names the other outcomes and subjects that share it."""
        groups: dict[object, list[tuple[Any, Finding]]] = {}
        for answer, own in zip(self.answers, self.findings, strict=True):
            for each in own:
                key = each.message if each.code == "other" else each.code
                groups.setdefault(key, []).append((answer.evaluator.schema.outcome, each))
        result, shared = [], {each.message for each in (*self.raised, *self.evaluator.findings)}
        for (outcome, first), *rest in groups.values():
            others = (each.subject for _, each in rest if each.subject not in (None, first.subject))
            subjects = dict.fromkeys(each for each in others if repr(each) not in first.message)
            outcomes = dict.fromkeys(own for own, _ in rest if own != outcome)
            more = f" Likewise for {show_all([*subjects, *outcomes])}." if subjects or outcomes else ""
            named = len(self.answers) > 1 and first.message not in shared and show(outcome) not in first.message
            result.append(
                replace(first, message=self.labelled(f"{f'For {show(outcome)}: ' * named}{first.message}{more}"))
            )
        return gravest_first(result)

    @property
    def evaluator(self) -> PolicyEvaluator:
        return self.answers[0].evaluator

    @property
    def findings(self) -> list[list[Finding]]:
        """For each outcome. A further one lacks what the table and the model share with the first."""
        first, *others = self.answers
        shared = {each.message for each in self.evaluator.findings}
        answered = {(each.code, each.subject) for answer in self.answers for each in answer.findings}
        read = [each for each in self.raised if (each.code, each.subject) not in answered]
        return [
            read + first.findings,
            *([own for own in each.findings if own.message not in shared] for each in others),
        ]

    def said(self, kind: str) -> list[str]:
        """The sentences of the warnings or of the repairs, folded by their codes."""
        outcomes = ["", *(f"Outcome {show(each.evaluator.schema.outcome)}: " for each in self.answers[1:])]
        return [
            name + text
            for name, own in zip(outcomes, self.findings, strict=True)
            for text in sentences(folded(own), kind)
        ]

    @property
    def repairs(self) -> list[str]:
        return list(dict.fromkeys(text for each in self.answers for text in each.evaluator.repairs))

    @property
    def latent(self) -> str:
        """The latent model, in a few words."""
        posterior = self.evaluator.posterior
        if posterior is not None:
            return posterior.description
        return "given as draws" if isinstance(self.evaluator.latent, Draws) else "none, since there are no proxies"


def run_job(job: Job, progress: Progress) -> Results:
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
        answers = [_answer(job, evaluator, policies, progress, job.out / "weights" if job.out and engine else None)]
        for outcome, placebo in outcomes.items():
            answers.append(_answer(job, evaluator.for_outcome(outcome), policies, progress, placebo=placebo))
    settings = {"version": __version__, **settings, **_inputs(job, list(policies))}
    return Results(str(job.file or job.model), log, answers, findings_of(held), settings, job.questions.correction)


def _answer(
    job: Job,
    evaluator: PolicyEvaluator,
    policies: dict[str, Any],
    progress: Progress,
    folder: Path | None = None,
    placebo: bool = False,
) -> Answer:
    progress("Evaluating", 0, None)
    among = job.among or None
    if job.bootstrap:
        estimates = evaluator.bootstrap(policies, job.bootstrap, among=among)
    else:
        estimates = evaluator.evaluate_all(policies, among=among, weights_folder=folder)
    groups = {}
    if job.by is not None and not placebo:
        found = evaluator.evaluate_all_by(policies, job.by, among=among, replicates=job.bootstrap)
        groups = {label: Comparison.with_first(own) for label, own in found.items()}
    further = Further() if placebo else answered(evaluator, policies, job.questions, among)
    progress("Checking by other methods", 0, None)
    return Answer(evaluator, Comparison.with_first(estimates), groups, further, placebo).completed()


def _checked_outcomes(job: Job, log: LoggedData | ShardedLog, policies: int) -> dict[Any, bool]:
    """The further outcomes, each with whether it is a placebo, after a check of all that is asked."""
    table = log.sample if isinstance(log, ShardedLog) else log
    for text in job.among:
        parse_among(text, table, whole=len(table) == len(log))
    # The names of unnamed traits are known only after the fit.
    if job.by is not None and job.by not in table.schema.traits and not re.fullmatch(r"trait \d+", job.by):
        Grouping.of(job.by, table).found_in(table)
    if job.placebos and policies < 2:
        raise DataError("--placebo checks a difference between policies. Give a second --policy.")
    placebos = list(select(table.frame, job.placebos, "placebo"))
    chosen = [each for text in job.outcomes for each in select(table.frame, text, "outcome").items()]
    named = [table.schema.outcome, *placebos, *(name for name, by_pattern in chosen if not by_pattern)]
    if len(set(named)) < len(named):
        raise DataError("--also-outcome or --placebo names an outcome twice. Give each once.")
    names = [name for name, _ in chosen if name != table.schema.outcome and name not in placebos]
    return {table.with_outcome(name).schema.outcome: name in placebos for name in (*names, *placebos)}


def _engine(job: Job, evaluator: PolicyEvaluator) -> Engine | None:
    """None for a log that is loaded into memory."""
    parquet = job.file is not None and is_parquet(job.file)
    if job.engine == "memory":
        return None
    if job.engine == "auto":
        roles = evaluator.schema.design if job.model else job.roles
        counted = roles.get("counts") or roles.get("imputation")
        if not parquet or job.file is None or job.bootstrap or not evaluator.balance._from_sums or counted:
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
            labels = labels if len(labels) > 1 else [log.schema.treatments[0], log.schema.treatments[-1]]
        return {f"always:{label}": label for label in labels}
    data, policies = log.sample if isinstance(log, ShardedLog) else log, {}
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
