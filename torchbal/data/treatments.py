"""The treatments of a log: their labels, and each row's code."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from torchbal.data.frames import distinct, numbers, where_first
from torchbal.data.labels import (
    BLANKS,
    MISSING,
    Label,
    Lookup,
    as_number,
    loose,
    show,
    show_all,
    sort_labels,
    spells,
    suggest,
)
from torchbal.data.limits import MAX_TREATMENTS
from torchbal.data.measures.doses import Doses, looks_like_dose
from torchbal.data.schema import Schema, settings_of
from torchbal.data.screening.missing_codes import code_warnings, likely_codes
from torchbal.data.screening.spellings import spelling_warnings
from torchbal.data.values.tally import count_labels
from torchbal.errors import DataError
from torchbal.findings import Finding


def find_treatments(
    name: Hashable, counts: Mapping[Label | None, int], arms: bool = False
) -> tuple[tuple[Label, ...], list[Finding]]:
    """The sorted labels in a counted treatment column, and any warnings. `arms` rules out that it is a dose."""
    labels = [label for label in counts if label is not None and not spells(label, BLANKS)]
    named = [label for label in labels if not spells(label, MISSING)]
    # Among names, "NA" is one more name. Among numeric codes, it is how R writes a gap.
    if len(named) > 1 and all(as_number(label) is not None for label in named):
        labels = named
    labels = [label for label in labels if label not in (np.inf, -np.inf)]
    if not arms and looks_like_dose({label: counts[label] for label in labels}):
        raise DataError(
            f"The treatment column {show(name)} has {len(labels):,} different values, and looks continuous. If it is a "
            "dose, pass --dose (dose=True in Python). If each value is a treatment of its own, pass --no-dose."
        )
    check_count(name, len(labels), sum(counts[label] for label in labels), any(isinstance(v, float) for v in labels))
    if len(labels) < 2:
        found = f"only one treatment, {show(labels[0])}" if labels else "no treatments"
        raise DataError(f"Column {show(name)} has {found}. A log needs rows of at least two treatments.")

    warnings = [
        Finding(
            "missing_treatment_label",
            f"{show(label)} in column {show(name)} ({counts[label]:,} rows) is taken as a treatment. "
            "If it marks a missing value, say so with --missing (missing= in Python).",
            label,
        )
        for label in labels
        if spells(label, MISSING)
    ]
    spellings = defaultdict(list)
    for label in labels:
        spellings[loose(label)].append(label)
    if alike := next((group for group in spellings.values() if len(group) > 1), None):
        warnings.append(
            Finding(
                "treatment_spellings",
                f"{show_all(alike)} in column {show(name)} are taken as different treatments. "
                "If they are one, spell them alike.",
                name,
            )
        )
    if single := [label for label in labels if counts[label] == 1 and not spells(label, MISSING)]:
        others = [label for label in labels if counts[label] > 1]
        warnings.append(
            Finding(
                "single_row_treatment",
                f"In column {show(name)}, only one row has the treatment {show_all(single)}."
                f"{suggest(single[0], others)} If that is a slip, correct it.",
                name,
            )
        )
    ordered = sort_labels(labels)
    if not any(isinstance(label, str) for label in ordered):
        codes = likely_codes(np.array(ordered, dtype=np.float64), np.array([counts[label] for label in ordered]))
        warnings += code_warnings({name: codes}, required=[name])
    return ordered, warnings + spelling_warnings(name, {label: counts[label] for label in labels})


def check_count(name: Hashable, count: int, rows: int, fractional: bool) -> None:
    """Refuse a column with more values than a set of treatments can have."""
    if count > MAX_TREATMENTS:
        reason = f"the limit is {MAX_TREATMENTS:,} treatments"
    elif count > (4 if fractional else 20) and rows < 3 * count:
        reason = "that leaves fewer than 3 rows for each"
    else:
        return
    raise DataError(
        f"The treatment column {show(name)} has {count:,} different values in {rows:,} rows, and {reason}. "
        "It looks continuous, or like an identifier. Name another column, or group its values into a few treatments. "
        "If it is a dose, pass --dose (dose=True in Python)."
    )


def with_treatments(outline: Schema, frame: pd.DataFrame) -> tuple[Schema, list[Finding]]:
    """The outline with the treatments of these rows, which for a dose are its ranges."""
    name, dose = outline.treatment, settings_of(outline).get("dose")
    if dose:
        doses = Doses.fit(name, numbers(frame, name))
        return replace(outline, treatments=doses.labels, doses=doses), []
    treatments, warnings = find_treatments(name, count_labels(frame[name]), dose is False)
    return replace(outline, treatments=treatments), warnings


def arm_codes(frame: pd.DataFrame, name: Hashable, schema: Schema) -> np.ndarray:
    return (
        treatment_codes(frame, name, schema.treatments)
        if schema.doses is None
        else schema.doses.codes(numbers(frame, name))
    )


def treatment_codes(frame: pd.DataFrame, name: Hashable, treatments: tuple) -> np.ndarray:
    """Each row's position in `treatments`, or -1 where the treatment is missing."""
    codes, values = distinct(frame[name])
    positions = np.array(list(map(Lookup(treatments), values)), dtype=np.int64)
    unknown = (positions < 0) & ~np.array([spells(value, MISSING) for value in values])
    if (rows := unknown[codes]).any():
        value = values[codes[rows.argmax()]]
        raise DataError(
            f"Column {show(name)} has the unknown treatment {show(value)} in {where_first(frame, rows)}."
            f"{suggest(value, treatments)} The model knows {show_all(treatments)}. "
            "Remove those rows, or fit a model to this log."
        )
    return positions[codes]
