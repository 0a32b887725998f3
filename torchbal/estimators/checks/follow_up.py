"""Warnings that a curve of times rests on very few rows: at the horizon, or before most rows have entered."""

from collections.abc import Iterator

import numpy as np

from torchbal.data import LoggedData
from torchbal.data.labels import show
from torchbal.data.schema import settings_of
from torchbal.data.times.events import CENSORED
from torchbal.data.times.risk_sets import RiskSets
from torchbal.findings import Finding

_FEWEST_AT_HORIZON, _FEWEST_EARLY = 10, 5
_LEAST_OBSERVED = 0.25
"""Few rows at risk do no harm where they are at least this share of all that are still without an event."""
_MOST_THIN = 0.05


def risk_sets(table: LoggedData) -> dict[int, RiskSets]:
    """Those of each arm that has rows, in which a row counts as its units and not by its sampling weight."""
    times, arms = table.outcome.cpu().numpy(), table.treatment.cpu().numpy()
    further = {role: values.cpu().numpy() for role, values in table.further.items()}
    entries, counts = further.get("entry", np.zeros(len(times))), units_of(table)
    columns = entries, times, further["event"] != CENSORED, counts
    return {int(arm): RiskSets.of(*(each[arms == arm] for each in columns)) for arm in np.unique(arms)}


def units_of(table: LoggedData) -> np.ndarray:
    """How many units each row of a table is. Those of stacked imputations are counted once."""
    counts = table.further.get("counts", table.outcome.new_ones(len(table)))
    copies = len(table.further["imputation"].unique()) if "imputation" in table.further else 1
    return counts.cpu().numpy() / copies


def follow_up_findings(table: LoggedData) -> Iterator[Finding]:
    if "event" not in table.schema.design:
        return
    horizon, arms = float(settings_of(table.schema)["horizon"]), risk_sets(table)
    start = max(0.0, min(rows.entries.min(initial=np.inf) for rows in arms.values()))
    if start > _MOST_THIN * horizon:
        text = (
            f"Nobody is observed before the time {start:g}, so the answer describes those who had no event until then, "
            "and counts that time in full."
        )
        yield Finding("late_start", text, figures={"start": start})
    for arm, rows in arms.items():
        label, left = table.treatments[arm], float(rows.at_risk(horizon))
        share = float(rows.survival_before(horizon))
        if 0 < left < min(_FEWEST_AT_HORIZON, _LEAST_OBSERVED * share * rows.weights.sum()):
            enough = np.sort(rows.times)[-min(_FEWEST_AT_HORIZON, len(rows.times))]
            text = (
                f"Under the treatment {show(label)}, the rows at risk fall from {rows.weights.sum():,.0f} to "
                f"{left:,.0f} by the horizon of {horizon:g}, and those stand for {share:.0%} of all. The estimate may "
                f"lie far outside its interval. Choose a horizon of {enough:g} or less."
            )
            yield Finding("few_at_risk", text, label, {"rows": left})
        elif (rows.entries > 0).any() and _starts_thinly(rows, start, horizon):
            text = (
                f"Under the treatment {show(label)}, under {_FEWEST_EARLY} rows are at risk for part of the time "
                "before the others enter. One event there moves the whole curve, so the estimate may lie far outside "
                "its interval. Count the times from a later start, and leave out the rows that ended before it."
            )
            yield Finding("few_at_risk", text, label)


def _starts_thinly(rows: RiskSets, start: float, horizon: float) -> bool:
    """Whether few rows are at risk at an event, or for long, while many are yet to enter."""
    stop = min(horizon, float(np.sort(rows.entries)[-min(_FEWEST_EARLY, len(rows.entries))]))
    events = rows.times[rows.ended & (rows.times <= stop)]
    thin = stop > start and rows.time_with_under(_FEWEST_EARLY, start, stop) > _MOST_THIN * (horizon - start)
    return thin or bool((rows.at_risk(events) < _FEWEST_EARLY).any())
