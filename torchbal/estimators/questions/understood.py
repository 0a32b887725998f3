"""What was understood of a log, in the counts by which a reader can tell that a role was misread."""

from typing import Any

import numpy as np

from torchbal.data import LoggedData
from torchbal.data.labels import show, show_all
from torchbal.data.measures.replicates import reliability_of
from torchbal.data.schema import Schema, replicates_of, settings_of
from torchbal.data.times.events import CENSORED, COMPETING, EVENT
from torchbal.estimators.checks.follow_up import risk_sets, units_of

_MOST_LISTED = 8


def understood(table: LoggedData, sizes: tuple[int, ...] | None = None) -> dict[str, Any]:
    """The counts as JSON can hold them, with their `sentences`. A row counts as its units, and not by its weight.

    For a sharded log, `table` is its sample and `sizes` has the rows of each arm in the whole.
    """
    schema, units, arms = table.schema, units_of(table), table.treatment.cpu().numpy()
    outcome, further = table.outcome.cpu().numpy(), {role: own.cpu().numpy() for role, own in table.further.items()}
    marks = {"rows": np.ones(len(table), dtype=bool), "missing_outcomes": (lacking := np.isnan(outcome))}
    if "event" in further:
        codes = {"events": EVENT, "censored": CENSORED} | ({"competing": COMPETING} if schema.competing else {})
        marks |= {name: (further["event"] == code) & ~lacking for name, code in codes.items()}
    elif np.unique(outcome[~lacking]).tolist() == [0, 1]:
        marks["events"] = outcome == 1
    if "entry" in further:
        marks["late_entries"] = further["entry"] > 0
    counts = {name: np.bincount(arms, units * own, len(schema.treatments)) for name, own in marks.items()}
    if "event" in further:
        horizon, at_risk = float(settings_of(schema)["horizon"]), risk_sets(table)
        counts["at_risk"] = np.array(
            [at_risk[arm].at_risk(horizon) if arm in at_risk else 0 for arm in range(len(counts["rows"]))]
        )
    counts["rows"] = counts["rows"] if sizes is None else np.array(sizes)
    found: dict[str, Any] = {
        "arms": [
            {"treatment": label, **{name: round(own[arm]) for name, own in counts.items()}}
            for arm, label in enumerate(schema.treatments)
        ]
    }
    if sizes is not None and len(table) < sum(sizes):
        found["sampled_rows"] = len(table)
    if schema.doses is not None:
        found["doses"] = [float(further["dose"].min()), float(further["dose"].max())]
    proxies = table.proxies.cpu().numpy()
    for column, values in zip(schema.proxies, proxies.T, strict=True):
        if column.verified:
            found["verified_rows"] = round(units @ ~np.isnan(values))
    scores = [{"of": each.name, "reliability": 1 - each.noise**2} for each in schema.proxies if each.noise is not None]
    for trait, places in replicates_of(schema).items():
        if (repeated := (~np.isnan(proxies[:, places])).sum(1) > 1).sum() > 1:
            rows = round(units @ repeated)
            scores.append({"of": trait, "reliability": reliability_of(proxies[:, places]), "repeated_rows": rows})
    found |= {"reliabilities": scores} if scores else {}
    return found | {"sentences": _sentences(found, schema)}


def _sentences(found: dict[str, Any], schema: Schema) -> list[str]:
    arms, settings = [arm for arm in found["arms"] if arm["rows"]], settings_of(schema)
    by_arm = schema.doses is None and len(arms) <= _MOST_LISTED

    def counted(name: str) -> str:
        total = f"{sum(arm[name] for arm in arms):,}"
        return f"{total} ({' + '.join(f'{arm[name]:,}' for arm in arms)})" if by_arm else total

    noun, sizes = "units" if "counts" in schema.design else "rows", [arm["rows"] for arm in arms]
    if schema.doses is not None:
        shares = ", with doses of {} from {:,.6g} to {:,.6g}".format(show(schema.treatment), *found["doses"])
    elif by_arm:
        shares = f" by {show(schema.treatment)}: " + ", ".join(
            f"{arm['rows']:,} with {show(arm['treatment'])}" for arm in arms
        )
    else:
        shares = f" in {len(arms):,} arms of {show(schema.treatment)}, with {min(sizes):,} to {max(sizes):,} each"
    parts = [f"{sum(sizes):,} {noun}{shares}{', in each imputation' * ('imputation' in schema.design)}."]
    counts = []
    if "event" in schema.design:
        label = f"is not {show_all(settings['censored'])}" if "censored" in settings else "is 1"
        label = f"is {show(settings['cause'])}" if "cause" in settings else label
        counts.append(f"Events, where {show(schema.design['event'])} {label}: {counted('events')}.")
        if schema.competing:
            counts.append(f"Competing events ({show_all(schema.competing)}): {counted('competing')}.")
        counts.append(f"Censored: {counted('censored')}.")
        if "entry" in schema.design:
            counts.append(f"Entered late: {counted('late_entries')}.")
        counts.append(f"At risk at {settings['horizon']:,g}: {counted('at_risk')}.")
        counts += ["A mean is the time lost to the event, up to then."] * bool(schema.competing)
    elif "events" in arms[0]:
        counts.append(f"Events, where {show(schema.outcome)} is 1 or yes: {counted('events')}.")
    if any(arm["missing_outcomes"] for arm in arms):
        counts.append(f"Without an outcome: {counted('missing_outcomes')}.")
    if "verified_rows" in found:
        counts.append(f"Verified rows: {found['verified_rows']:,}.")
    for score in found.get("reliabilities", [])[:_MOST_LISTED]:
        source = f", from {score['repeated_rows']:,} rows with several readings" if "repeated_rows" in score else ""
        counts.append(f"Reliability of {show(score['of'])}: {score['reliability']:.3f}{source}.")
    if counts and "sampled_rows" in found:
        counts.append(f"These counts are of a sample of {found['sampled_rows']:,} rows.")
    return parts + counts
