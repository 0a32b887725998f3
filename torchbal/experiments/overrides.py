"""The overrides of a command line. Hydra's grammar would read some names of columns as numbers, and refuse others."""

import json
import re
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import OmegaConf

from torchbal.roles import ROLES

_WITH_NAMES = {
    *(f"data.{name}" for name, role in ROLES.items() if role.form not in ("choice", "number", "flag")),
    *("data.path", "policy", "policies", "reference"),
}
_WITH_NUMBERS = {f"data.{name}" for name, role in ROLES.items() if role.form == "values"}
_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
# Quoted text, an interpolation, an escape and a pair of parentheses each stay in one piece.
_PIECE = r"\$\{[^}]*\}|\\.|\([^()]*\)"
_HYDRAS_OWN = re.compile(r"""['"]|null$|.*\$\{|.*\\[\\()\[\]{}:=, ]|(choice|range|glob|sort|shuffle|tag|str|int)\(""")


def typed_overrides() -> list[str]:
    """Those of the running job. Reading them from Hydra's config directly would resolve their interpolations."""
    overrides: Any = OmegaConf.to_container(HydraConfig.get().overrides.task)
    return overrides


def with_names_quoted(override: str) -> str:
    """Quote each name in an override that Hydra would not take as it is typed. Lists and sweeps stay what they are."""
    key, equals, value = override.partition("=")
    if not equals or (role := ".".join(key.lstrip("+").split(".")[:2])) not in _WITH_NAMES:
        return override
    is_mapping, numeric = value.lstrip().startswith("{"), role in _WITH_NUMBERS
    marks = r"\[\]{},:" if is_mapping else r"\[\],"
    parts = re.findall(rf"\s*(?:{_QUOTED})\s*(?=[{marks}]|$)|(?:{_PIECE}|[^{marks}])+|.", value, re.DOTALL)
    words = {place: text for place, part in enumerate(parts) if re.match(f"[^{marks}]", text := part.strip())}
    keys = {place for place in words if parts[place + 1 : place + 2] == [":"]}
    names = {place: text for place, text in words.items() if place in keys or not (numeric and _is_number(text))}
    if not (misread := {place for place, text in names.items() if _is_misread(text)}):
        return override
    if misread & keys:
        # Hydra cannot quote a key, but OmegaConf reads a mapping from YAML.
        texts = {place: json.dumps(_unquoted(text), ensure_ascii=False) for place, text in names.items()}
        mapping = " ".join(texts.get(place, part) for place, part in enumerate(parts))
        return f"{key}={_quoted('${oc.create:' + _quoted(mapping) + '}')}"
    return f"{key}=" + "".join(_quoted(words[place]) if place in misread else part for place, part in enumerate(parts))


def _is_number(text: str) -> bool:
    return re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text) is not None


def _parsed(text: str) -> Any:
    return OverridesParser.create().parse_override(f"key={text}").value()


def _is_misread(text: str) -> bool:
    try:
        return not _HYDRAS_OWN.match(text) and str(_parsed(text)) != text
    except HydraException:
        return True


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _unquoted(text: str) -> str:
    return _parsed(text) if re.fullmatch(_QUOTED, text) else text
