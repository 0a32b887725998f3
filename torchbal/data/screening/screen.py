"""The one screen of values. Every column in use gets each test that its role's declaration does not waive."""

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchbal.data.frames import find_column, holds_numbers, is_numeric, thinned
from torchbal.data.measures.views import axis_columns
from torchbal.data.schema import Column, Schema, settings_of
from torchbal.data.screening.copies import copy_findings, view_copy_findings
from torchbal.data.screening.fillers import filler_findings, unverified_findings, vector_filler_findings
from torchbal.data.screening.leaks import leak_findings
from torchbal.data.screening.missing_codes import code_warnings, suspect_codes
from torchbal.data.screening.wild_values import wild_findings
from torchbal.data.values.tally import Tally
from torchbal.data.values.value_labels import ValueLabels
from torchbal.findings import Finding
from torchbal.roles import REQUIRED, ROLES

_MOST_VIEW_VALUES = 500_000


class InUse(NamedTuple):
    """A column and its role. A proxy or a covariate also has its `column` of the schema."""

    role: str
    name: Hashable
    column: Column | None = None

    def gets(self, test: str) -> bool:
        """A raw proxy, such as a count or a pixel, may have any shape of distribution."""
        return test not in ROLES[self.role].waives and (test == "leaks" or not (self.column and self.column.raw))


def columns_in_use(schema: Schema) -> list[InUse]:
    """All but those of the views, which are screened as blocks. A column that has two roles is listed for each."""
    found = [InUse("outcome", schema.outcome), InUse("treatment" if schema.doses is None else "dose", schema.treatment)]
    found += [InUse(role, name) for role, name in schema.design.items()]
    axes, errors = axis_columns(schema.blocks), {column.noise_column for column in schema.proxies}
    for column in schema.proxies:
        marks = {"verified": column.verified, "replicates": column.replicate, "reliability": column.noise is not None}
        found.append(InUse(next((role for role in marks if marks[role]), "proxies"), column.name, column))
    found += [InUse("error_sd" if each.name in errors else "covariates", each.name, each) for each in schema.covariates]
    return [each for each in found if each.name not in axes]


def screen(
    rows: pd.DataFrame,
    schema: Schema,
    tally_of: Callable[[Hashable], Tally] | None = None,
    declared: Mapping[Hashable, Any] | None = None,
    roles: Collection[str] = ROLES,
) -> list[Finding]:
    """Warnings about missing codes, wild values, fillers, copies and leaks of the outcome.

    Args:
        rows: The table, or a sample of it.
        schema: Its roles.
        tally_of: The tally of a column over the whole log. By default, over the `rows`.
        declared: The types that the user declared. None for a table that is read by an earlier one's schema, whose
            levels are settled.
        roles: Those whose columns are screened.
    """
    tally_of = tally_of or cache(partial(_tally, rows))
    used = [
        each._replace(name=find_column(rows, each.name, each.role))
        for each in columns_in_use(schema)
        if each.role in roles
    ]
    suspects: dict[Hashable, tuple] = {}
    found: list[Finding] = []
    for each in used:
        if each.gets("codes") and _may_hold_codes(each, rows, declared):
            suspects[each.name] = _codes(each, schema, tally_of(each.name), ValueLabels.of(rows, each.name))
        if each.role == "verified":
            found += unverified_findings(each.name, tally_of(each.name), suspects.get(each.name, ()))
        if suspects.get(each.name) or not _is_quantity(each, rows):
            continue
        # A covariate's own wild values have been moved into its limits, with a warning.
        if each.gets("wild") and not (each.column and each.column.limits):
            found += wild_findings(each.name, tally_of(each.name), rows)
        if each.gets("fillers"):
            found += filler_findings(each.name, tally_of(each.name), at_the_ends=each.gets("piles"))
    required = [each.name for each in used if each.role in (*REQUIRED, "dose")]
    found = code_warnings(suspects, required, [each.name for each in used if each.role in schema.design]) + found
    # In a first table, the proxies and covariates were tested before their types were inferred, and perhaps left out.
    untested = (each for each in used if declared is None or each.column is None or each.column.verified)
    found += leak_findings(rows, schema, list(dict.fromkeys(each.name for each in untested if each.gets("leaks"))))
    measures = [each for each in used if each.gets("copies") and _is_quantity(each, rows)]
    # Plain proxies that repeat each other are found by the checks of the latent model.
    exact = [each.name for each in measures if each.role in ("replicates", "reliability", "verified")]
    found += copy_findings(rows, exact, [each.name for each in measures])
    return found + (list(_view_findings(rows, schema)) if "views" in roles and schema.views else [])


def _tally(rows: pd.DataFrame, name: Hashable) -> Tally:
    return Tally.of(rows[name])


def _is_quantity(used: InUse, rows: pd.DataFrame) -> bool:
    if used.column is not None:
        return used.column.kind == "continuous" and not used.column.dates
    return is_numeric(rows[used.name]) or holds_numbers(rows[used.name])


def _may_hold_codes(used: InUse, rows: pd.DataFrame, declared: Mapping[Hashable, Any] | None) -> bool:
    if (column := used.column) is None:
        return True
    if column.dates or column.separator or column.checkbox:
        return False
    if declared is None:
        return not column.levels
    if column.kind != "categorical" or column.verified:
        return not isinstance(declared.get(used.name), list | tuple)
    # Among categories a code is one more category, and does no harm unless it cost a scale its order.
    labels = ValueLabels.of(rows, used.name)
    return used.role != "covariates" and bool(labels.codes) and not (labels.nominal or declared.get(used.name))


def _codes(used: InUse, schema: Schema, tally: Tally, labels: ValueLabels) -> tuple:
    if used.role != "event" and used.role != "verified":
        return suspect_codes(tally, labels)
    codes = suspect_codes(tally, labels, among_classes=used.role == "event" or bool(used.column and used.column.levels))
    settings = settings_of(schema)
    named = (settings.get("cause"), *settings.get("censored", ())) if used.role == "event" else ()
    return tuple(code for code in codes if code not in named)


def _view_findings(rows: pd.DataFrame, schema: Schema) -> Iterator[Finding]:
    """A view's values are screened together, since single columns of pixels or embeddings say little."""
    waived, widest = ROLES["views"].waives, max(len(view.center) for view in schema.views)
    rows = thinned(rows, max(200, _MOST_VIEW_VALUES // widest))
    blocks = {view.name: view.values(rows) for view in schema.views}
    for view in schema.views:
        values, plain = blocks[view.name], len(view.columns) == len(view.center)
        tally = Tally.of(pd.Series(values.ravel()))
        codes = () if "codes" in waived else suspect_codes(tally, ValueLabels())
        if codes and plain:
            yield from code_warnings(
                dict.fromkeys(np.array(view.columns, object)[np.isin(values, codes).any(0)], codes)
            )
        elif "wild" not in waived:
            yield from wild_findings(view.name, tally, rows, values)
        if "fillers" not in waived:
            yield from vector_filler_findings(view.name, values, rows)
        if "leaks" not in waived and plain:
            yield from leak_findings(rows, schema, [find_column(rows, name, "view") for name in view.columns])
    if "copies" not in waived:
        yield from view_copy_findings(blocks, rows)
