"""One warning in place of many that differ only in their policies and figures."""

import re
from collections.abc import Iterable

_POLICY = re.compile(r"(?:Policy|Doubt about the latent model could move) ('[^']*'|\"[^\"]*\")")
_PARTICULARS = re.compile(r"'[^']*'|\"[^\"]*\"|\(mostly [^)]*\)|[0-9.,]+")
_MOST_APART, _MOST_NAMED = 3, 6


def folded(warnings: Iterable[str]) -> list[str]:
    """Each warning once. Where over three policies get one of a kind, the first stands for all and names the rest."""
    kinds: dict[str, list[str]] = {}
    for text in dict.fromkeys(warnings):
        kinds.setdefault(_PARTICULARS.sub("", text) if _POLICY.match(text) else text, []).append(text)
    result = []
    for texts in kinds.values():
        names = list(dict.fromkeys(found[1] for text in texts if (found := _POLICY.match(text))))[1:]
        if len(names) < _MOST_APART:
            result += texts
        else:
            more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
            result.append(f"{texts[0]} The same warning holds for {', '.join(names[:_MOST_NAMED])}{more}.")
    return result
