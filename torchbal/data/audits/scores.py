"""Known errors that do not fit their scores: in other units, or those of scores that are already shrunken."""

from collections.abc import Iterator

from torchbal.data.assignment import Assignment
from torchbal.data.labels import show
from torchbal.data.schema import Column, Schema
from torchbal.findings import Finding

_MOST_RELIABLE = 0.98
_USUAL_SCALES = ((0.0, 1.0), (50.0, 10.0), (100.0, 15.0), (500.0, 100.0))
"""The means and standard deviations to which scoring programs fix a trait."""


def score_findings(schema: Schema, assigned: Assignment, rows: int) -> Iterator[Finding]:
    with_errors = {request.name for request in assigned.features if request.error_sd is not None}
    for column in schema.proxies:
        if column.name not in with_errors or not column.noise:
            continue
        name, reliability = show(column.name), 1 - column.noise**2
        if reliability > _MOST_RELIABLE:
            text = (
                f"The error of {name}, {column.noise * column.scale:.3g}, beside its standard deviation of "
                f"{column.scale:.3g}, implies a reliability of {reliability:.3f}, so almost nothing is corrected. If "
                "the error is on another scale, give it in the score's own units, or give --reliability instead."
            )
            yield Finding("implied_reliability", text, column.name, {"reliability": reliability})
        elif (scale := _scale_if_shrunken(column, rows)) is not None:
            mean, deviation = scale
            centered = f"({column.name} - {mean:g})" if mean else str(column.name)
            text = (
                f"The variance of {name} and its squared error add up to {deviation**2:g}, as those of posterior means "
                "(EAP or regression factor scores) do. Such scores are already shrunken, and this error does not "
                f"describe them. If they are, compute r = 1 - (error / {deviation:g})^2 for each row, and give "
                f"{centered} / r as the score and error / sqrt(r) as its error. Or give the items themselves."
            )
            yield Finding("shrunken_score", text, column.name)


def _scale_if_shrunken(column: Column, rows: int) -> tuple[float, float] | None:
    """A posterior mean's variance falls short of the trait's by its squared error. A noisy score's exceeds it."""
    assert column.noise is not None
    for mean, deviation in _USUAL_SCALES:
        variance, error = (column.scale / deviation) ** 2, (column.noise * column.scale / deviation) ** 2
        chance = 0.02 + 3 * variance * (2 / rows) ** 0.5
        near = abs(column.center - mean) < deviation * (0.05 + 3 / rows**0.5)
        if near and abs(variance + error - 1) < min(chance, error / 2):
            return mean, deviation
    return None
