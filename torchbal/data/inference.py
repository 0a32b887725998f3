"""Infer the type, levels and scale of each proxy and covariate."""

import re
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from torchbal.data.labels import Label, Lookup, fold, plain, show, show_all, sort_labels
from torchbal.data.limits import MAX_CATEGORIES, MAX_COLUMNS
from torchbal.data.roles import Request, Roles
from torchbal.data.scales import scale_order
from torchbal.data.schema import Column, Kind, Schema
from torchbal.data.tally import Tally
from torchbal.errors import DataError

DECLARE = "--type NAME=TYPE (types= in Python)"

_MISSING_CODES = frozenset({-9999, -999, -99, -98, -88, -77, -9, -8, -7, 77, 88, 97, 98, 99, 998, 999, 9999, 99999})
_IDENTIFIER_NAME = re.compile(r"(^|[\W_])(?i:id|uuid|guid)$|^(?i:id)[\W_]|[a-z](Id|ID)$")
_FORMATTED_NUMBER = re.compile(r"[-+(]?[$€£¥]? ?[-+]?\d[\d.,' ]*[%$€£¥]?\)?")


def infer_schema(roles: Roles, treatments: tuple, tally_of: Callable[[Hashable], Tally]) -> tuple[Schema, list[str]]:
    """The schema of a table, and the warnings that came up, from the tallies of its columns."""
    proxies: list[Column] = []
    covariates: list[Column] = []
    warnings = []
    for request in roles.features:
        tally = tally_of(request.name)
        if reason := _reason_to_leave_out(request, tally):
            warnings.append(f"Column {show(request.name)} is left out: {reason}.")
            continue
        (proxies if request.is_proxy else covariates).append(_column(request, tally))
        warnings += _warnings(request, tally)

    schema = replace(roles.outline, treatments=treatments, proxies=tuple(proxies), covariates=tuple(covariates))
    for trait in dict.fromkeys(request.trait for request in roles.features if request.is_proxy):
        if not any(column.trait == trait for column in proxies):
            whose = "" if trait is None else f" of the trait {show(trait)}"
            raise DataError(f"No usable proxy{whose} remains. {' '.join(warnings[:5])} Name columns that vary.")
    if (width := len(proxies) + len(schema.covariate_names)) > MAX_COLUMNS:
        raise DataError(
            f"With an indicator for each category there are {width:,} proxies and covariates, and the limit is "
            f"{MAX_COLUMNS:,}. Choose fewer, or merge rare categories."
        )
    return schema, warnings


def _reason_to_leave_out(request: Request, tally: Tally) -> str | None:
    if tally.distinct == 0:
        return "it has no values"
    # A covariate that is either one value or blank, such as a ticked box, still tells rows apart.
    if tally.distinct == 1 and (request.is_proxy or not tally.missing_share):
        return "it has the same value in every row that has one"
    if request.by_pattern and request.declared is None and _is_identifier(request.name, tally):
        return "it looks like an identifier. To keep it, give its full name or its type"
    return None


def _is_identifier(name: Hashable, tally: Tally) -> bool:
    unique = tally.distinct == tally.present
    if not (tally.whole or len(tally.words) > len(tally.numbers)) or _is_formatted(tally):
        return False
    if _IDENTIFIER_NAME.search(str(name)):
        return unique or tally.distinct > 20
    if tally.words:
        return unique and tally.present >= 10
    # So many whole numbers in so narrow a range would collide if they were measurements.
    return unique and tally.present >= 20 and np.ptp(tally.numbers) < tally.present**2 / 20 + tally.present


def _is_formatted(tally: Tally) -> bool:
    """Whether the words are mostly numbers that could not be read, such as 1,234 or 12%."""
    formatted = sum(count for word, count in tally.words.items() if _FORMATTED_NUMBER.fullmatch(fold(word)))
    return 2 * formatted > sum(tally.words.values())


def _column(request: Request, tally: Tally) -> Column:
    kind = _kind(request, tally)
    column = Column(
        request.name,
        kind,
        trait=request.trait,
        missing_share=tally.missing_share,
        seen=request.seen,
        affects_outcome=request.affects_outcome,
    )
    if kind == "continuous":
        return _standardized(column, tally.numbers, tally.counts)
    if tally.distinct == 1:
        return replace(column, levels=("(other)", *tally.words), shares=(0.0, 1.0))
    levels = _levels(request, tally, kind)
    lookup, counts = Lookup(levels), np.zeros(len(levels))
    for value, count in tally.items().items():
        counts[lookup(value)] += count
    column = replace(column, levels=levels, shares=tuple((counts / counts.sum()).tolist()))
    return _standardized(column, np.arange(len(levels)), counts) if kind == "ordinal" else column


def _standardized(column: Column, values: np.ndarray, counts: np.ndarray) -> Column:
    if len(values) < 2:
        return replace(column, center=float(values.sum()))
    # In units of the largest value, squares neither overflow nor vanish.
    unit = np.abs(values).max()
    center = np.average(values / unit, weights=counts)
    scale = np.sqrt(np.average((values / unit - center) ** 2, weights=counts))
    return replace(column, center=float(center * unit), scale=float(scale * unit))


def _kind(request: Request, tally: Tally) -> Kind:
    if getattr(tally.dtype, "kind", "") in ("m", "M", "c"):
        raise DataError(
            f"Column {show(request.name)} has the dtype {tally.dtype}. Turn it into real numbers, such as days."
        )
    if tally.distinct == 1:
        return "binary" if tally.words else "continuous"
    if request.declared is not None:
        return cast(Kind, request.declared) if isinstance(request.declared, str) else "ordinal"
    if isinstance(tally.dtype, pd.CategoricalDtype) and (tally.dtype.ordered or not tally.words):
        return "binary" if tally.distinct == 2 else "ordinal" if tally.dtype.ordered else "categorical"
    return _kind_of_words(tally) if tally.words else _kind_of_numbers(tally, request.is_proxy)


def _kind_of_words(tally: Tally) -> Kind:
    # A column of numbers with stray words stays numeric, and encoding it then reports the first word with its row.
    numeric = 2 * tally.counts.sum() >= tally.present or len(tally.numbers) > max(10, len(tally.words))
    if tally.distinct == 2 and not (numeric and sum(tally.words.values()) == 1):
        return "binary"
    if numeric or _is_formatted(tally):
        return "continuous"
    return "ordinal" if not len(tally.numbers) and scale_order(tally.words) else "categorical"


def _kind_of_numbers(tally: Tally, is_proxy: bool) -> Kind:
    values, count = tally.numbers, tally.distinct
    if count == 2:
        return "binary"
    repeats = tally.present / count
    if tally.whole and values[0] >= 100 and values[-1] < 2**53 and count <= 20 and repeats >= 10:
        steps = np.diff(values).astype(np.int64)
        # A few large numbers on no common grid are codes, as of regions or products.
        if steps.sum() > 25 * count * np.gcd.reduce(steps):
            return "categorical"
    is_rating = tally.whole and values[-1] - values[0] <= 10 and repeats > 1
    has_few_levels = (count <= 11 and repeats >= 3) or (count <= 20 and repeats >= 10)
    return "ordinal" if is_proxy and (is_rating or has_few_levels) else "continuous"


def _levels(request: Request, tally: Tally, kind: Kind) -> tuple[Label, ...]:
    name = show(request.name)
    if tally.distinct > MAX_CATEGORIES:
        raise DataError(
            f"Column {name} has {tally.distinct:,} different values, and the limit is {MAX_CATEGORIES:,} categories. "
            "Leave it out, or merge its rare values."
        )
    if request.declared is None and tally.distinct > 20 and 2 * tally.distinct > tally.present:
        raise DataError(
            f"Column {name} has {tally.distinct:,} different values in {tally.present:,} rows, so it looks like an "
            f"identifier, a date or free text. Leave it out, or declare it categorical with {DECLARE}."
        )
    values = sort_labels(tally.items())
    if kind == "binary" and len(values) > 2:
        raise DataError(f"Column {name} is declared binary, but holds {show_all(values)}. Correct it or its type.")
    if isinstance(request.declared, list | tuple):
        return _in_order(request, values, request.declared)
    if isinstance(tally.dtype, pd.CategoricalDtype) and tally.dtype.ordered:
        return _in_order(request, values, tally.dtype.categories.tolist())
    if kind == "categorical" or not tally.words:
        return values
    order = None if len(tally.numbers) else scale_order(tally.words)
    if order is None and kind == "ordinal" and len(values) > 2:
        raise DataError(
            f"Column {name} is declared ordinal, but the order of {show_all(values)} is unknown. "
            "List its levels in place of the type, as in --type 'NAME=low<mid<high' or types={NAME: [...]}."
        )
    return order or values


def _in_order(request: Request, values: tuple[Label, ...], order: list | tuple) -> tuple[Label, ...]:
    lookup = Lookup(map(plain, order))
    if unlisted := [value for value in values if lookup(value) < 0]:
        raise DataError(
            f"Column {show(request.name)} holds {show_all(unlisted)}, which its levels {show_all(order)} do not "
            "include. Add them to the list, or correct the column."
        )
    return tuple(sorted(values, key=lookup))


def _warnings(request: Request, tally: Tally) -> list[str]:
    name, values = show(request.name), tally.numbers
    if request.declared is not None or tally.words or len(values) < 3:
        return []
    if _is_identifier(request.name, tally):
        return [f"Column {name} looks like an identifier, and is used as a measurement. If it is one, leave it out."]
    ends = {*values[:3].tolist(), *values[-3:].tolist()} & _MISSING_CODES
    rest = values[~np.isin(values, list(ends))] if ends else values
    if len(rest) < 2:
        return []
    return [
        f"Column {name} holds {plain(code)}, far from its other values, and it is used as a number. "
        "If it marks a missing value, say so with --missing (missing= in read_table)."
        for code in sorted(ends)
        if max(rest[0] - code, code - rest[-1]) > rest[-1] - rest[0]
    ]
