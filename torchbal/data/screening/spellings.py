"""Rare labels that are probably a common one, mistyped."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

from torchbal.data.labels import fold, show
from torchbal.findings import Finding

# Signs that tell labels apart stay: those of A+ and A-, C#, <5, -1, 1.5 and 1-2.
_PUNCTUATION = re.compile(
    r"(?<!\d)[.,:/]|[.,:/](?!\d)|(?<=[^\W\d])[-–—](?=\w)|(?<= )[-–—](?= )|[;!?'’‘`´\"“”()\[\]_*…]"
)
# HTML's tags and spaces, and a terminal's colours.
_MARKUP = re.compile(r"</?[a-z]+ ?/?>|&nbsp;|\x1b\[[\d;]*m")


def bare(label: str) -> str:
    """A label without differences of punctuation, markup, spacing and letter case."""
    return _PUNCTUATION.sub("", _MARKUP.sub("", fold(label)).replace("–", "-")).replace(" ", "")


def spelling_warnings(name: Hashable, counts: Mapping[Any, int]) -> list[Finding]:
    """Warn about labels that differ only by punctuation from one that is at least three times as common."""
    commonest: dict[str, str] = {}
    slips = []
    for label in sorted((label for label in counts if isinstance(label, str)), key=lambda label: -counts[label]):
        key = bare(label)
        usual = commonest.setdefault(key, label)
        if key and fold(usual) != fold(label) and 3 * counts[label] <= counts[usual]:
            slips.append(f"{show(label)} ({counts[label]:,}) differs from {show(usual)} ({counts[usual]:,} rows)")
    if not slips:
        return []
    return [
        Finding(
            "label_spellings",
            f"In column {show(name)}, {' and '.join(slips[:3])} only by punctuation. They are taken as different "
            "labels. If they are one, spell them alike.",
            name,
        )
    ]
