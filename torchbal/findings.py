"""What a check or a repair found: a stable code, a subject and figures, with the sentence that says so."""

import math
import warnings
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

from torchbal.errors import TorchbalWarning

_MOST_APART, _MOST_NAMED = 3, 6
_GRAVE = {"placebo_differs", "constant_outcome", "outcome_copy", "censored_outcome", "stacked_imputations"}
_GRAVE |= {"noise_proxies", "collapsed_trait", "unidentified_trait", "vector_proxies", "single_view", "weak_bridge"}
_GRAVE |= {"verified_not_random", "informative_censoring", "not_converged"}
_GRAVE |= {"reversed_event", "late_entry", "few_at_risk", "event_labels", "all_verified", "copied_values"}
_GRAVE |= {"missing_code", "wild_value", "filled_values", "implied_reliability", "shrunken_score", "unequal_replicates"}


@dataclass(frozen=True)
class Finding:
    """A warning, or a repair that the data called for. `str` gives its sentence.

    Attributes:
        code: Its kind, such as "poor_overlap". Programs may rely on it: sentences are reworded, and codes stay.
        message: The sentence.
        subject: The policy, group, column or trait that it is about, if any.
        figures: The numbers behind it, by name.
        kind: "warning" or "repair".
    """

    code: str
    message: str
    subject: Hashable = None
    figures: Mapping[str, float] = field(default_factory=dict, compare=False)
    kind: Literal["warning", "repair"] = "warning"

    def __str__(self) -> str:
        return self.message


def repair(code: str, message: str, subject: Hashable = None) -> Finding:
    return Finding(code, message, subject, kind="repair")


def sentences(findings: Iterable[Finding], kind: str = "warning") -> list[str]:
    return list(dict.fromkeys(each.message for each in findings if each.kind == kind))


def matched(texts: Iterable[str], known: Iterable[Finding], kind: Literal["warning", "repair"]) -> list[Finding]:
    """The finding behind each sentence. One that a user added, or that a file kept without a code, is "other"."""
    by_text = {each.message: each for each in known}
    return [by_text.get(text) or Finding("other", text, kind=kind) for text in texts]


def warn(finding: Finding, stacklevel: int = 1) -> None:
    """Raise a `TorchbalWarning` that carries the finding."""
    warning = TorchbalWarning(finding.message)
    warning.finding = finding
    warnings.warn(warning, stacklevel=stacklevel + 1)


def findings_of(raised: Mapping[str, Warning]) -> list[Finding]:
    """From what `collected_warnings` gathered."""
    return [getattr(warning, "finding", None) or Finding("other", text) for text, warning in raised.items()]


def folded(findings: Iterable[Finding]) -> list[Finding]:
    """Each finding once. Where over three subjects share a code, the first stands for all and names the others."""
    groups: dict[Hashable, list[Finding]] = {}
    for each in {each.message: each for each in findings}.values():
        groups.setdefault(each if each.subject is None else each.code, []).append(each)
    result = []
    for first, *rest in groups.values():
        others = list(dict.fromkeys(repr(each.subject) for each in rest if each.subject != first.subject))
        if len(others) < _MOST_APART:
            result += [first, *rest]
        else:
            more = f" and {len(others) - _MOST_NAMED} more" if len(others) > _MOST_NAMED else ""
            note = f"The same {first.kind} holds for {', '.join(others[:_MOST_NAMED])}{more}."
            result.append(replace(first, message=f"{first} {note}"))
    return result


def gravest_first(findings: Iterable[Finding]) -> list[Finding]:
    """Warnings that void an answer, then the other warnings, then the repairs."""
    return sorted(findings, key=lambda each: (each.kind != "warning", each.code not in _GRAVE))


def rounded(number: float, digits: int = 2) -> str:
    """To so many significant digits, without an exponent unless the number is tiny or huge."""
    if not 1e-6 <= abs(number) < 1e12:
        return f"{number:.{digits}g}"
    decimals = digits - 1 - math.floor(math.log10(abs(number)))
    return f"{round(number, decimals):,.{max(decimals, 0)}f}"
