"""Infer the type, levels and scale of each proxy and covariate."""

import re
import shlex
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from torchbal.data.assignment import Assignment, Request
from torchbal.data.frames import BLANKED, natural_key, numbers
from torchbal.data.labels import Label, Lookup, fold, plain, show, show_all, sort_labels
from torchbal.data.limits import MAX_CATEGORIES, MAX_COLUMNS
from torchbal.data.measures.views import HOW_TO_EMBED, is_text
from torchbal.data.schema import DATE_TYPES, Column, Kind, Schema
from torchbal.data.screening.date_cells import FEW_LABELS, holds_dates, placeholder_warnings
from torchbal.data.screening.missing_codes import overreach_warnings, suspect_codes
from torchbal.data.screening.place_codes import are_codes, place_warnings
from torchbal.data.screening.spellings import bare, spelling_warnings
from torchbal.data.screening.wild_values import tame_limits, wild_finding
from torchbal.data.values import dates
from torchbal.data.values.choices import find_separator, likeliest_separator, split_choices
from torchbal.data.values.identifiers import twins
from torchbal.data.values.scales import scale_order
from torchbal.data.values.tally import Tally
from torchbal.data.values.value_labels import ValueLabels
from torchbal.errors import DataError
from torchbal.findings import Finding

DECLARE = "--type NAME=TYPE (types= in Python)"

_FEWEST_VERIFIED = 20
_IDENTIFIER_NAME = re.compile(r"(^|[\W_])(?i:id|uuid|guid)$|^(?i:id)[\W_]|[a-z](Id|ID)$")
_FORMATTED_NUMBER = re.compile(r"[-+(]?[$€£¥]? ?[-+]?\d[\d.,' ]*[%$€£¥]?\)?")


def infer_schema(
    roles: Assignment, treatments: tuple, tally_of: Callable[[Hashable], Tally], rows: pd.DataFrame
) -> tuple[Schema, list[Finding]]:
    """The schema of a table, and the warnings that came up, from the tallies of its columns and a sample of `rows`."""
    proxies: list[Column] = []
    covariates: list[Column] = []
    outcome, blanked = roles.outline.outcome, rows.attrs.get(BLANKED, ())
    tallies = {name: tally_of(name) for name in (outcome, *(request.name for request in roles.features))}
    outcomes = numbers(rows, outcome)
    warnings = overreach_warnings(outcome, tallies[outcome], blanked)
    boxes = sum(_is_value_or_blank(tallies[request.name]) for request in roles.features if request.is_proxy)
    for request in roles.features:
        name, tally, labels = request.name, tallies[request.name], ValueLabels.of(rows, request.name)
        tally = tally.as_spelt() if request.declared == "categorical" else tally
        if request.declared is None and tally.distinct > tally.present / 2 and is_text(tally.words):
            if not request.by_pattern:
                raise DataError(f"Column {show(name)} holds raw text. {HOW_TO_EMBED}")
            warnings.append(
                Finding(
                    "identifier_left_out", f"Column {show(name)} is left out: it holds raw text. {HOW_TO_EMBED}", name
                )
            )
            continue
        if request.verified:
            column = _verified_column(request, tally, labels)
        elif request.declared == "raw":
            column = raw_column(request, tally)
        elif _is_checkbox(request, tally, boxes):
            column = _checkbox(request, tally)
        elif (chosen := _choices_column(request, tally, warnings)) is not None:
            column = chosen
        elif (dated := _date_column(request, tally, warnings)) is not None:
            column = dated
        elif reason := _reason_to_leave_out(request, tally):
            warnings.append(Finding(reason[0], f"Column {show(name)} is left out: {reason[1]}.", name))
            continue
        else:
            codes = suspect_codes(tally, labels)
            column = _column(request, tally, labels, bool(codes))
            warnings += overreach_warnings(name, tally, blanked) + spelling_warnings(name, tally.words)
            warnings += _twin_warnings(request, tally)
            if (
                column.kind == "continuous"
                and not (request.is_proxy or codes or tally.words)
                and (limits := tame_limits(tally))
            ):
                column = _standardized(
                    replace(column, limits=limits), tally.numbers.clip(limits[0], limits[1]), tally.counts
                )
                warnings.append(wild_finding(name, tally, limits, rows))
            if column.kind == "continuous" and request.declared is None and not tally.words:
                warnings += _identifier_warnings(name, tally) or place_warnings(
                    name, tally, numbers(rows, name), outcomes
                )
        (proxies if request.is_proxy else covariates).append(column)

    schema = replace(roles.outline, treatments=treatments, proxies=tuple(proxies), covariates=tuple(covariates))
    for trait in dict.fromkeys(request.trait for request in roles.features if request.is_proxy):
        if trait not in {column.trait for column in proxies} | {request.trait for request in roles.vectors}:
            whose = "" if trait is None else f" of the trait {show(trait)}"
            raise DataError(
                f"No usable proxy{whose} remains. {' '.join(map(str, warnings[:5]))} Name columns that vary."
            )
    if (width := len(proxies) + len(schema.covariate_names)) > MAX_COLUMNS:
        raise DataError(
            f"With an indicator for each category there are {width:,} proxies and covariates, and the limit is "
            f"{MAX_COLUMNS:,}. Choose fewer, or merge rare categories."
        )
    return schema, warnings


def _blank_column(request: Request, kind: Kind, missing_share: float) -> Column:
    return Column(
        request.name,
        kind,
        trait=request.trait,
        seen=request.seen,
        missing_share=missing_share,
        affects_outcome=request.affects_outcome,
        replicate=request.replicate,
    )


def raw_column(request: Request, tally: Tally) -> Column:
    """It is standardized like any quantity, which the model can undo, and it stays even if it is constant."""
    column = replace(_blank_column(request, "continuous", tally.missing_share), raw=True)
    return _standardized(column, tally.numbers, tally.counts)


def _verified_column(request: Request, tally: Tally, labels: ValueLabels) -> Column:
    """Labels and a few whole numbers are classes."""
    if tally.present < _FEWEST_VERIFIED or tally.distinct < 2:
        raise DataError(
            f"The verified column {show(request.name)} needs {_FEWEST_VERIFIED} or more values, not all alike, "
            f"and has {tally.present}. Verify more rows."
        )
    classes = bool(tally.words) or (tally.whole and tally.distinct <= min(20, tally.present / 5))
    kind = "continuous" if request.declared == "continuous" or not (classes or request.declared) else "categorical"
    return replace(_column(replace(request, declared=kind), tally, labels, False), verified=True)


def _is_value_or_blank(tally: Tally) -> bool:
    """Whether the rows hold one value or none. A few may spell it with a slip, such as a full stop."""
    if not tally.missing_share or tally.distinct not in (1, 2, 3):
        return False
    usual = max(tally.words, key=tally.words.__getitem__, default="")
    is_slip = not len(tally.numbers) and len(set(map(bare, tally.words))) == 1
    return tally.distinct == 1 or (is_slip and tally.words[usual] >= 0.8 * tally.present)


def _is_checkbox(request: Request, tally: Tally, boxes: int) -> bool:
    """A ticked box is exported as its label, as 1, or as its position among the `boxes` of a question."""
    if not _is_value_or_blank(tally) or request.replicate or not (request.is_proxy or request.declared == "binary"):
        return False
    return bool(tally.words) or tally.numbers[0] == 1 or boxes > 1 or request.declared == "binary"


def _checkbox(request: Request, tally: Tally) -> Column:
    shares = (tally.missing_share, 1 - tally.missing_share)
    counts = tally.items()
    label = max(counts, key=counts.__getitem__)
    levels = ("(blank)" if label != "(blank)" else "(empty)", label)
    return replace(_blank_column(request, "binary", 0.0), levels=levels, shares=shares, checkbox=True)


def _choices_column(request: Request, tally: Tally, warnings: list[Finding]) -> Column | None:
    """The covariate with an indicator for each choice, if its cells hold several. Appends to `warnings`."""
    declared, name = request.declared == "choices", show(request.name)
    if not declared and (request.declared is not None or not tally.words):
        return None
    cells = {str(cell): count for cell, count in tally.items().items()}
    if (separator := likeliest_separator(cells) if declared else find_separator(cells)) is None:
        return None
    if request.is_proxy:
        fault = f"Column {name} holds several choices in a cell, and a proxy is one measure."
        if declared or _kind_of_words(tally) == "continuous":
            raise DataError(f"{fault} Give each choice a column of its own, or make it a covariate.")
        text = f"{fault} Each combination is a category. To use each choice, give it a column of its own."
        warnings.append(Finding("several_choices", text, request.name))
        return None
    if declared and not tally.words and not tally.whole:
        raise DataError(
            f"Column {name} is declared as choices, but holds {show_all(cells, 3)}. If those were written with commas, "
            "pass --decimal '.' (decimal= in read_table)."
        )
    counts, spellings = Counter[str](), dict[str, str]()
    for cell in sorted(cells, key=lambda cell: (-cells[cell], cell)):
        own = {spellings.setdefault(fold(choice), choice) for choice in split_choices(cell, separator)}
        counts.update(dict.fromkeys(own, cells[cell]))
    if not 2 <= len(counts) <= MAX_CATEGORIES:
        raise DataError(f"Column {name} holds {len(counts):,} choices, and needs from 2 to {MAX_CATEGORIES:,}.")
    levels = tuple(sorted(counts, key=natural_key))
    if not declared:
        example = next(cell for cell in cells if len(split_choices(cell, separator)) > 1)
        flags = (f"--type {shlex.quote(f'{request.name}={kind}')}" for kind in ("choices", "categorical"))
        text = (
            f"Column {name} is read as several choices in a cell, as in {show(example)}, with an indicator for each of "
            f"{show_all(levels, 5)}. Confirm that with {next(flags)}, or make each combination a category with "
            f"{next(flags)} (types= in Python)."
        )
        warnings.append(Finding("several_choices", text, request.name))
    shares = tuple(counts[level] / tally.present for level in levels)
    column = _blank_column(request, "categorical", tally.missing_share)
    return replace(column, levels=levels, shares=shares, separator=separator)


def _twin_warnings(request: Request, tally: Tally) -> list[Finding]:
    if request.declared is not None or (pair := twins(tally.spelt)) is None:
        return []
    text = (
        f"In column {show(request.name)}, {show(pair[0])} and {show(pair[1])} are read as one number. If they are "
        f"different labels, pass --type {shlex.quote(f'{request.name}=categorical')} (types= in Python)."
    )
    return [Finding("merged_numbers", text, request.name)]


def _date_column(request: Request, tally: Tally, warnings: list[Finding]) -> Column | None:
    """The column as days, if it is declared as dates or holds them. Appends to `warnings`."""
    name, declared = request.name, request.declared in DATE_TYPES
    if tally.distinct < 2 or request.replicate or not (declared or request.declared in (None, "continuous")):
        return None
    if not declared and not holds_dates(request, tally):
        return None
    counts = Counter({str(cell): count for cell, count in tally.items().items() if not dates.is_no_date(cell)})
    cells = list(counts)
    if request.declared is None and len(cells) <= FEW_LABELS and len(found := dates.readings(cells)) > 1:
        warnings.append(
            Finding(
                "ambiguous_dates", f"{dates.ambiguity(name, cells, found)} Until then, each date is a category.", name
            )
        )
        return None
    kind, days = dates.read_days(name, cells, str(request.declared))
    known = ~np.isnan(days)
    if not known.any():
        raise DataError(f"Column {show(name)} is declared as {request.declared}, but holds {show_all(cells, 3)}.")
    values, positions = np.unique(days[known], return_inverse=True)
    warnings += placeholder_warnings(name, cells, days)
    # Encoding reports the cells that are no dates, with their rows.
    missing_share = 1 - (1 - tally.missing_share) * (counts.total() / tally.present)
    column = replace(_blank_column(request, "continuous", missing_share), dates=kind)
    return _standardized(column, values, np.bincount(positions, np.array(list(counts.values()))[known]))


def _reason_to_leave_out(request: Request, tally: Tally) -> tuple[str, str] | None:
    """A code and a reason."""
    if tally.distinct == 0:
        return "empty_column", "it has no values"
    # A covariate that is either one value or blank, such as a ticked box, still tells rows apart.
    if tally.distinct == 1 and (request.is_proxy or not tally.missing_share):
        return "constant_column", "it has the same value in every row that has one"
    if request.by_pattern and request.declared is None and _is_identifier(request.name, tally):
        return "identifier_left_out", "it looks like an identifier. To keep it, give its full name or its type"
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


def _column(request: Request, tally: Tally, labels: ValueLabels, has_suspects: bool) -> Column:
    kind = _kind(request, tally, labels, has_suspects)
    column = _blank_column(request, kind, tally.missing_share)
    if kind == "continuous":
        return _standardized(column, tally.numbers, tally.counts)
    if tally.distinct == 1:
        return replace(column, levels=("(other)", *tally.words), shares=(0.0, 1.0))
    levels = _levels(request, tally, kind, labels)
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


def _kind(request: Request, tally: Tally, labels: ValueLabels, has_suspects: bool) -> Kind:
    if getattr(tally.dtype, "kind", "") == "c":
        raise DataError(f"Column {show(request.name)} has the dtype {tally.dtype}. Turn it into real numbers.")
    if tally.distinct == 1:
        return "binary" if tally.words else "continuous"
    if request.declared is not None:
        return cast(Kind, request.declared) if isinstance(request.declared, str) else "ordinal"
    if labels.cover(tally.dtype) and tally.distinct > 2:
        # Codes always have an order, which means nothing for regions. As categories, a covariate is safe either way.
        is_scale = request.is_proxy and not labels.nominal and tally.distinct <= 11
        is_ordered = (
            is_scale or getattr(tally.dtype, "ordered", False) or (not len(tally.numbers) and scale_order(tally.words))
        )
        return "ordinal" if is_ordered and not has_suspects else "categorical"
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
    if are_codes(tally):
        return "categorical"
    is_rating = tally.whole and values[-1] - values[0] <= 10 and repeats > 1
    has_few_levels = (count <= 11 and repeats >= 3) or (count <= 20 and repeats >= 10)
    return "ordinal" if is_proxy and (is_rating or has_few_levels) else "continuous"


def _levels(request: Request, tally: Tally, kind: Kind, labels: ValueLabels) -> tuple[Label, ...]:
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
    if isinstance(tally.dtype, pd.CategoricalDtype):
        # The levels of an unordered factor are alphabetical unless someone set them, so known words outrank them.
        by_codes = labels.cover(tally.dtype) and not (
            labels.nominal and (scale_order(tally.words) or _is_sorted(tally.dtype))
        )
        if tally.dtype.ordered or by_codes:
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


def _is_sorted(dtype: pd.CategoricalDtype) -> bool:
    return dtype.categories.map(lambda label: fold(str(label))).is_monotonic_increasing


def _in_order(request: Request, values: tuple[Label, ...], order: list | tuple) -> tuple[Label, ...]:
    lookup = Lookup(map(plain, order))
    if unlisted := [value for value in values if lookup(value) < 0]:
        raise DataError(
            f"Column {show(request.name)} holds {show_all(unlisted)}, which its levels {show_all(order)} do not "
            "include. Add them to the list, or correct the column."
        )
    return tuple(sorted(values, key=lookup))


def _identifier_warnings(name: Hashable, tally: Tally) -> list[Finding]:
    if len(tally.numbers) < 3 or not _is_identifier(name, tally):
        return []
    return [
        Finding(
            "identifier_used",
            f"Column {show(name)} looks like an identifier, and is used as a measurement. If it is one, leave it out. "
            f"If it names groups of rows, pass --type {shlex.quote(f'{name}=categorical')} (types= in Python).",
            name,
        )
    ]
