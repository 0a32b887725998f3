"""A log that was built on its own, encoded again for a model that is already fitted."""

from collections.abc import Iterator
from dataclasses import replace

from torchbal.data.frames import find_column
from torchbal.data.labels import Lookup, show
from torchbal.data.logged import LoggedData, noting
from torchbal.data.schema import Column, Schema, settings_of, with_settings
from torchbal.errors import DataError
from torchbal.findings import Finding


def conformed(data: LoggedData, fitted: Schema) -> LoggedData:
    """The log keeps the roles that no latent model depends on. A difference in any other is refused."""
    own = data.schema
    if (difference := next(_differences(data, fitted), None)) is not None:
        raise DataError(
            f"This log {difference}, unlike the one that the model was fitted to. Give it the same treatment, proxies "
            "and covariates, or fit a model to it."
        )
    settings = settings_of(own)
    if (own.doses is None) != (fitted.doses is None):
        raise DataError("The treatment is a dose in only one of this log and the model's. Give both the same dose=.")
    if "propensity_of" in settings:
        settings["propensity_of"] = fitted.treatments[Lookup(fitted.treatments)(settings["propensity_of"])]
    schema = with_settings(replace(fitted, outcome=own.outcome, competing=own.competing), settings)
    notes = [
        Finding(
            "lost_role", f"The model's log had {show(name)} as its {role} column. This one names none, so none is used."
        )
        for role, name in fitted.design.items()
        if role not in own.design
    ]
    return noting(LoggedData.from_schema(data.frame, schema), notes, data.dropped)


def _differences(data: LoggedData, fitted: Schema) -> Iterator[str]:
    frame, own = data.frame, data.schema
    if find_column(frame, fitted.treatment, "treatment") != own.treatment:
        yield f"has the treatment {show(own.treatment)}"
    for role, given, known in (
        ("proxy", own.proxies, fitted.proxies),
        ("covariate", own.covariates, fitted.covariates),
    ):
        names = {find_column(frame, column.name, role): column for column in known}
        for column in given:
            if (before := names.pop(column.name, None)) is None:
                yield f"has the {role} {show(column.name)}"
            elif mark := _further_mark(column, before, own):
                yield f"marks {show(column.name)} as {mark}"
        # A column that does not vary was left out, and not left unnamed.
        yield from (f"lacks the {role} {show(name)}" for name in names if frame[name].nunique() > 1)


def _further_mark(column: Column, before: Column, schema: Schema) -> str | None:
    if column.seen and not before.seen and schema.propensity is None:
        return "seen by the logger"
    if column.affects_outcome and not before.affects_outcome:
        return "affecting the outcome"
    if column.replicate and not before.replicate:
        return "a replicate"
    return f"a proxy of {show(column.trait)}" if column.trait not in (None, before.trait) else None
