"""The computing behind `torchbal evaluate`. Nothing here prints or writes."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from torchbal import __version__
from torchbal.cli.loading import read_log, read_new_log
from torchbal.cli.options import ModelOptions, RoleOptions, TableOptions
from torchbal.cli.settings import build_evaluator, resolve_settings
from torchbal.cli.terminal import ProgressCallback, collected_warnings
from torchbal.data import LoggedData, parse_policy
from torchbal.data.labels import show
from torchbal.data.policies import FromColumn
from torchbal.errors import DataError
from torchbal.estimators import Estimate, PolicyEvaluator


@dataclass(frozen=True)
class Job:
    """What was asked for. At least one of `file` and `model` is set."""

    file: Path | None
    model: Path | None
    roles: RoleOptions
    table: TableOptions
    fitting: ModelOptions
    policies: tuple[str, ...]
    bootstrap: int | None


@dataclass(frozen=True)
class Results:
    """All that is printed or written."""

    source: str
    evaluator: PolicyEvaluator
    estimates: list[Estimate]
    differences: list[Estimate]
    warnings: list[str]
    settings: dict[str, Any]

    @property
    def latent(self) -> str:
        """The latent model, in a few words."""
        posterior = self.evaluator.posterior
        return "given as draws" if posterior is None else posterior.description


def run_job(job: Job, progress: ProgressCallback) -> Results:
    """Fit or load a model and evaluate the policies, with every check that can come before the fit made first."""
    labels = [str(policy.name) for policy in map(parse_policy, job.policies) if isinstance(policy, FromColumn)]
    progress("Reading", 0, None)
    with collected_warnings() as doubts:
        if job.model is None:
            assert job.file is not None
            settings = resolve_settings(job.fitting)
            evaluator = build_evaluator(settings)
            data = read_log(job.file, job.table, job.roles, labels)
            policies = checked_policies(job.policies, data)
            evaluator.fit(data, progress=progress)
        else:
            settings = {"model": str(job.model), "device": job.fitting.device}
            evaluator = PolicyEvaluator.load(job.model, device=job.fitting.device)
            data = read_new_log(job.file, job.table, evaluator.schema, labels) if job.file else evaluator.data
            policies = checked_policies(job.policies, data)
            evaluator = evaluator.apply(data, progress=progress) if job.file else evaluator
        progress("Evaluating", 0, None)
        estimates = evaluator.bootstrap(policies, job.bootstrap) if job.bootstrap else evaluator.evaluate_all(policies)
        differences = [estimate - estimates[0] for estimate in estimates[1:]]
    doubts += [doubt for estimate in estimates + differences for doubt in estimate.warnings]
    settings = {"version": __version__, **settings, **_inputs(job, list(policies))}
    return Results(str(job.file or job.model), evaluator, estimates, differences, list(dict.fromkeys(doubts)), settings)


def checked_policies(texts: tuple[str, ...], data: LoggedData) -> dict[str, Any]:
    """The policies by name, each tried on the log. With no texts, always each treatment that the log has."""
    if not texts:
        return {f"always:{data.treatments[code]}": data.treatments[code] for code in data.treatment.unique().tolist()}
    policies = {}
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
    roles = {} if job.model else asdict(job.roles)
    return {"data": {**described, **roles}, "policies": policies, "bootstrap": job.bootstrap}
