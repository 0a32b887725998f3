"""Signs that a table of times says more than its roles do: censoring, a flag that is reversed, or delayed entry."""

import re
import shlex
from collections.abc import Hashable, Iterator
from difflib import SequenceMatcher

import numpy as np
import pandas as pd

from torchbal.data.frames import find_column, is_numeric, numbers, thinned
from torchbal.data.labels import show
from torchbal.data.schema import Schema, settings_of
from torchbal.data.times.events import CENSORED, EVENT, event_codes
from torchbal.findings import Finding

_TIME = re.compile(r"(?i)time|days|weeks|months|years|duration|surv|follow|tenure|(^|[^a-z])(tte|os|pfs|dfs)([^a-z]|$)")
_EVENT = re.compile(r"(?i)event|death|died|dead|status|cens|cnsr|relaps|recur|churn|fail")
_NO_EVENT = re.compile(
    r"(?i)(?<!un)(?<!not_)cens(?!us)|cnsr|alive|living|survived|survivor|event[\W_]?free|no[\W_]?event"
)
_ENTRY = re.compile(r"(?i)entry|enter|start|enrol|begin|trunc|delay|recruit|(^|[^a-z])t_?0([^a-z]|$)")
_MOST_ROWS, _FEWEST_TIED = 5000, 5


def censoring_findings(frame: pd.DataFrame, schema: Schema, main: Schema | None = None) -> Iterator[Finding]:
    """If the outcome is a further one, `main` is the schema of the first."""
    if "event" not in schema.design:
        yield from _unnamed_event(frame, schema, main)
        return
    frame = thinned(frame, _MOST_ROWS)
    times = numbers(frame, find_column(frame, schema.outcome, "outcome"))
    if "censored" not in settings_of(schema):
        yield from _reversed_event(frame, schema, times)
    if "entry" not in schema.design and main is None:
        yield from _unnamed_entry(frame, schema, times)


def _unnamed_event(frame: pd.DataFrame, schema: Schema, main: Schema | None) -> Iterator[Finding]:
    censored_alike = main is not None and "event" in main.design and _ends_with(frame, schema.outcome, main)
    if not (censored_alike or _TIME.search(str(schema.outcome))):
        return
    times = numbers(frame, schema.outcome)
    if (times < 0).any() or len(np.unique(times)) < 10:
        return
    used = {schema.treatment, schema.outcome, *(column.name for column in schema.proxies + schema.covariates)}
    used |= set() if main is None else set(main.design.values())
    names = [
        name
        for name, own in frame.items()
        if _EVENT.search(str(name)) and name not in used and 2 <= own.astype(str).nunique() <= 5
    ]
    if not (names or censored_alike):
        return
    name = max(names, key=lambda own: SequenceMatcher(None, str(own), str(schema.outcome)).ratio(), default=None)
    flagged = bool(_NO_EVENT.search(str(name)))
    if main is None:
        remedy = f"--event {shlex.quote(str(name))} and --horizon (event= and horizon= in Python)"
        remedy += ", and --cause for the label that means the event" * flagged
    else:
        pair = f"{schema.outcome}={'EVENT' if name is None else name}{'=CAUSE' * flagged}"
        remedy = f"--also-outcome {shlex.quote(pair)} (event= of for_outcome in Python)"
        remedy += ", with the label that means the event as CAUSE" * flagged
    event = "" if name is None else f", and {show(name)} like its event"
    text = (
        f"The outcome {show(schema.outcome)} looks like a time{event}. If some times are censored, their plain mean "
        f"can be far off: pass {remedy}."
    )
    yield Finding("censored_outcome", text, name)


def _ends_with(frame: pd.DataFrame, name: Hashable, main: Schema) -> bool:
    """Whether a column equals the main time in many of its censored rows, as another time of one follow-up does."""
    censored = event_codes(frame, find_column(frame, main.design["event"], "event"), main) == CENSORED
    equal = censored & (numbers(frame, name) == numbers(frame, find_column(frame, main.outcome, "outcome")))
    return bool(equal.sum() >= max(_FEWEST_TIED, 0.3 * censored.sum()))


def _reversed_event(frame: pd.DataFrame, schema: Schema, times: np.ndarray) -> Iterator[Finding]:
    """Rows that last until the study ends share the longest time, and are censored."""
    name = find_column(frame, schema.design["event"], "event")
    events, last = event_codes(frame, name, schema) == EVENT, times == np.nanmax(times, initial=0)
    if _NO_EVENT.search(str(name)):
        reason = "its name suggests that 1 marks censoring"
    elif last.sum() >= _FEWEST_TIED and events[last].all() and events[~np.isnan(times)].mean() ** last.sum() < 1e-3:
        reason = f"all {last.sum():,} rows that share the longest time have a 1, as if that marked censoring"
    else:
        return
    text = (
        f"A 1 in {show(name)} is taken as the event, but {reason}. If it does, pass --censored 1. If not, confirm that "
        "with --censored 0 (censored= in Python)."
    )
    yield Finding("reversed_event", text, name)


def _unnamed_entry(frame: pd.DataFrame, schema: Schema, times: np.ndarray) -> Iterator[Finding]:
    """A column that always lies below the row's own time, and often above those of other rows."""
    used = {schema.treatment, schema.outcome, *schema.design.values(), *(column.name for column in schema.proxies)}
    ordered, found = np.sort(times[~np.isnan(times)]), {}
    for name, column in frame.items():
        if name in used or not is_numeric(column):
            continue
        values = column.to_numpy(dtype=float, na_value=np.nan)
        known = ~np.isnan(values + times)
        # The time of an earlier event, such as a relapse, equals the outcome wherever that event did not happen.
        if (values < 0).any() or (values > times).any() or (values == times).sum() > 0.05 * known.sum():
            continue
        by_chance = np.searchsorted(ordered, values[known]).sum() / max(len(ordered), 1)
        if by_chance >= (2 if (named := bool(_ENTRY.search(str(name)))) else 10):
            found[name] = named, by_chance
    if found:
        name = max(found, key=found.__getitem__)
        text = (
            f"No row's time in {show(schema.outcome)} is shorter than its {show(name)}, which chance does not explain. "
            "If rows came under observation only then, those with an earlier event are missing, and the times look "
            f"too long. In that case pass --entry {shlex.quote(str(name))} (entry= in Python)."
        )
        yield Finding("late_entry", text, name)
