"""The variables of a statistical package as columns: value labels in place of codes, where they name the values."""

import unicodedata
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from torchbal.data.frames import is_numeric
from torchbal.data.labels import TRUTHS, Label, as_number, fold, plain, snapped
from torchbal.data.missing import MissingValues
from torchbal.data.screening.missing_codes import is_no_answer, likely_codes
from torchbal.data.values.value_labels import ValueLabels


@dataclass(frozen=True)
class Variable:
    """A column as its file stores it.

    Attributes:
        name: Its name.
        values: Its codes, numbers, dates or text.
        labels: The label of each code that has one.
        measure: "nominal" or "ordinal" if the file says so.
        is_factor: Whether the codes only number the labels, and are unknown to the user.
    """

    name: str
    values: pd.Series
    labels: Mapping[Any, str] = field(default_factory=dict)
    measure: str = "unknown"
    is_factor: bool = False


def numeric_column(variable: Variable, missing: MissingValues, holds_labels: bool) -> tuple[pd.Series, ValueLabels]:
    """A variable of numbers, as a categorical of its labels in the order of the codes, or else as those numbers.

    A scale with labels on its ends only stays numbers, unless the column `holds_labels`, as a treatment does.
    """
    values, labels = variable.values, _distinct_labels(variable.labels)
    if values.dtype == np.float32:
        # Through its shortest spelling, a single-precision 0.1 stays 0.1.
        values = pd.Series(values.to_numpy().astype(str).astype(np.float64))
    if values.dtype.kind == "f":
        values = pd.Series(snapped(values.to_numpy()))
    if not labels:
        return values, ValueLabels()
    counts = values.value_counts().sort_index()
    present = [plain(code) for code in counts.index]
    declared = missing.marks(variable.name, [labels.get(code, code) for code in present])
    if not variable.is_factor:
        declared |= missing.marks(variable.name, present)
    elif any(as_number(label) is None for label in labels.values()):
        declared |= replace(missing, everywhere=()).marks(variable.name, present)
    values, counts = values.mask(values.isin(counts.index[declared])), counts[~declared]
    nominal = variable.measure == "nominal"
    if not (holds_labels or _mostly_labelled(counts, labels)):
        return values, ValueLabels({label: code for code, label in labels.items()}, nominal)
    names = _as_numbers({code: labels.get(code, str(code)) for code in map(plain, counts.index)})
    if variable.measure not in ("nominal", "ordinal") and not any(isinstance(name, str) for name in names.values()):
        return values.map(names), ValueLabels()
    column = pd.Categorical(values.map(names), list(names.values()), ordered=variable.measure == "ordinal")
    return pd.Series(column), ValueLabels({name: code for code, name in names.items()}, nominal)


def holds_text(variable: Variable) -> bool:
    return not is_numeric(variable.values) and pd.api.types.infer_dtype(variable.values) in ("string", "empty")


def _distinct_labels(labels: Mapping[Any, str]) -> dict[Any, str]:
    """Labels by code, in order. One that several codes share gets the code, and a mere dot or dash is no label."""
    texts = {
        plain(code): " ".join(unicodedata.normalize("NFC", str(label)).split())
        for code, label in labels.items()
        if not isinstance(code, str) and plain(code) is not None and str(label).strip(" .…_")
    }
    dashes = [code for code, text in texts.items() if text == "-"]
    texts = {code: text for code, text in texts.items() if len(dashes) < 2 or code not in dashes}
    uses = Counter(texts.values())
    return {
        code: text if uses[text] == 1 and text != "-" else f"{text} ({code})" for code, text in sorted(texts.items())
    }


def _mostly_labelled(counts: pd.Series, labels: Mapping[Any, str]) -> bool:
    """Whether the labels name the answers, and do not just mark a scale's ends, its middle and missing values."""
    apart = likely_codes(counts.index.to_numpy(dtype=np.float64), counts.to_numpy())
    answers = [code for code in map(plain, counts.index) if code not in apart and not is_no_answer(labels.get(code, 0))]
    named = sum(code in labels for code in answers)
    return named == len(answers) > 0 or named > max(3, len(answers) / 2)


def _as_numbers(names: dict[Any, str]) -> dict[Any, Label]:
    """Labels that all spell different numbers, as those numbers. Otherwise the labels, kept different."""
    numbers = {code: None if fold(name) in TRUTHS else as_number(name) for code, name in names.items()}
    if None not in numbers.values() and len(set(numbers.values())) == len(numbers):
        return {code: number for code, number in numbers.items() if number is not None}
    uses = Counter(names.values())
    return {code: name if uses[name] == 1 else f"{name} ({code})" for code, name in names.items()}
