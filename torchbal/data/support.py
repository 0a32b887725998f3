"""Which roles a log uses, and the one check that refuses a part that does not support them."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import torch

from torchbal.data.logged import LoggedData
from torchbal.data.measures.views import axis_columns
from torchbal.data.schema import settings_of
from torchbal.data.shards import ShardedLog, rows_in_memory
from torchbal.data.times.events import COMPETING, EVENT
from torchbal.errors import DataError, NotApplicable
from torchbal.roles import OPTIONAL


class _Refusal(NamedTuple):
    """How a refusal describes a role: what the part cannot do, and any way round it."""

    lack: str
    otherwise: str = ""


_REFUSALS = {
    "covariates": _Refusal("cannot adjust for covariates"),
    "missing_covariates": _Refusal("cannot treat a covariate's gaps as a group"),
    "cluster": _Refusal("cannot allow for dependent rows"),
    "propensity": _Refusal("cannot use logged propensities", "leave them out"),
    "weights": _Refusal("cannot use sampling weights"),
    "counts": _Refusal("cannot use a table of counts", "repeat each row by its count"),
    "imputation": _Refusal("cannot pool stacked imputations"),
    "missing_outcomes": _Refusal("cannot adjust for missing outcomes"),
    "event": _Refusal("cannot allow for censored times"),
    "cause": _Refusal("cannot allow for competing events"),
    "entry": _Refusal("cannot allow for delayed entry"),
    "dose": _Refusal("balances arms, and the treatment is a dose", "cut the dose into arms"),
    "seen_by_logger": _Refusal("cannot let the treatment depend on a proxy"),
    "affects_outcome": _Refusal("cannot let a proxy affect the outcome"),
    "reliability": _Refusal("cannot use a score's known noise, whether from a reliability or from one error_sd"),
    "error_sd": _Refusal("cannot use each row's known noise"),
    "replicates": _Refusal("cannot give repeated readings one loading and one noise"),
    "views": _Refusal("cannot use views"),
    "verified": _Refusal("cannot use verified rows"),
    "shards": _Refusal("cannot be sharded, since it needs all rows at once", "load the log into memory"),
}


def roles_in_use(log: LoggedData | ShardedLog) -> list[str]:
    """Those of the `OPTIONAL` roles that a part must honour to answer questions about this log."""
    data = rows_in_memory(log)
    schema, axes = data.schema, axis_columns(data.schema.views)
    proxies = [column for column in schema.proxies if column.name not in axes]
    used = dict.fromkeys(schema.design, True) | {
        "covariates": bool(schema.covariates),
        "missing_covariates": "missing_covariates" in dict(schema.further)
        and any(column.missing_share for column in schema.covariates),
        "missing_outcomes": schema.missing_outcomes == "balance" and (log is not data or data.outcome.isnan().any()),
        "cause": bool(schema.competing),
        "dose": schema.doses is not None,
        # With logged propensities every proxy counts as seen, and it is those that are adjusted for.
        "seen_by_logger": schema.propensity is None and any(column.seen for column in proxies),
        "affects_outcome": any(column.affects_outcome for column in proxies),
        "reliability": any(column.noise is not None and column.noise_column is None for column in proxies),
        "error_sd": any(column.noise_column is not None for column in proxies),
        "replicates": any(column.replicate for column in proxies),
        # A single view without verified rows is only a block of covariates.
        "views": len(proxies) < len(schema.proxies),
        "verified": any(column.verified for column in proxies),
        "shards": log is not data,
    }
    return [role for role in OPTIONAL if used.get(role)]


def check_support(part: str, supports: Collection[str], log: LoggedData | ShardedLog, remedy: str) -> None:
    """Refuse a log that uses a role which a latent model, a function class or a method does not support.

    Args:
        part: Its name, which starts the message.
        supports: The roles that it honours.
        log: The log.
        remedy: What to use instead, as the start of a sentence.
    """
    if isinstance(supports, str) or not set(supports) <= set(OPTIONAL):
        raise DataError(f"The supports of {part} must be a set of names from {', '.join(OPTIONAL)}, not {supports!r}.")
    if refused := [role for role in roles_in_use(log) if role not in supports]:
        lack, otherwise = _REFUSALS[refused[0]]
        roles = f"the role {refused[0]}" if len(refused) == 1 else f"the roles {' and '.join(refused)}"
        raise NotApplicable(f"{part} {lack}: it does not support {roles}. {remedy}{otherwise and ', or '}{otherwise}.")


def with_other_values(data: LoggedData, role: str) -> LoggedData:
    """The log with other values for one of the roles of its design, to see whether a method reads them."""
    if role == "cause":
        name, events, frame = data.schema.design["event"], data.further["event"], data.frame.copy()
        frame[name] = frame[name].mask((events == COMPETING).cpu().numpy(), settings_of(data.schema)["cause"])
        return replace(data, frame=frame, further={**data.further, "event": events.clamp(max=EVENT)})
    name, turns = data.schema.design[role], torch.arange(len(data), device=data.outcome.device) % 2
    values = data.weights if role == "weights" else data.further[role]
    assert values is not None
    values = values * (1 + turns) if role in ("weights", "counts") else values * turns
    frame = data.frame.copy()
    frame[name] = values.cpu().numpy()
    if role == "weights":
        return replace(data, frame=frame, weights=values)
    return replace(data, frame=frame, further={**data.further, role: values})
