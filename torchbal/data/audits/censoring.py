"""An outcome that looks like a time, beside a column that looks like its event."""

import re
import shlex
from collections.abc import Iterator
from difflib import SequenceMatcher

import numpy as np
import pandas as pd

from torchbal.data.frames import numbers
from torchbal.data.labels import show
from torchbal.data.schema import Schema
from torchbal.findings import Finding

_TIME = re.compile(r"(?i)time|days|weeks|months|years|duration|surv|follow|tenure|(^|[^a-z])(tte|os|pfs|dfs)([^a-z]|$)")
_EVENT = re.compile(r"(?i)event|death|died|dead|status|cens|relaps|recur|churn|fail")


def censoring_findings(frame: pd.DataFrame, schema: Schema) -> Iterator[Finding]:
    if "event" in schema.design or not _TIME.search(str(schema.outcome)):
        return
    times = numbers(frame, schema.outcome)
    if (times < 0).any() or len(np.unique(times)) < 10:
        return
    used = {schema.treatment, schema.outcome, *(column.name for column in schema.proxies + schema.covariates)}
    names = [
        name
        for name, own in frame.items()
        if _EVENT.search(str(name)) and name not in used and 2 <= own.astype(str).nunique() <= 3
    ]
    if names:
        name = max(names, key=lambda own: SequenceMatcher(None, str(own), str(schema.outcome)).ratio())
        text = (
            f"The outcome {show(schema.outcome)} looks like a time, and {show(name)} like its event. If some times are "
            f"censored, their plain mean can be far off: pass --event {shlex.quote(str(name))} and --horizon "
            "(event= and horizon= in Python)."
        )
        yield Finding("censored_outcome", text, name)
