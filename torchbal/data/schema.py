"""What was learned from a table, which is all that is needed to encode another the same way."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import MISSING, dataclass, fields, replace
from typing import Any, Literal, get_args

from torchbal.data.labels import plain, show
from torchbal.data.limits import MAX_CATEGORIES, MAX_COLUMNS, MAX_TREATMENTS
from torchbal.data.measures.doses import Doses
from torchbal.data.measures.views import View
from torchbal.data.values.choices import SEPARATORS
from torchbal.errors import DataError
from torchbal.roles import SETTINGS, MissingOutcomes

Kind = Literal["continuous", "binary", "ordinal", "categorical"]
KINDS: tuple[Kind, ...] = get_args(Kind)
# Each is a continuous column of days. All but the first settle the order of day, month and year.
DATE_TYPES = ("date", "date-dmy", "date-mdy", "date-ymd")

# These are saved only where they are in use, so that earlier releases can read every other schema.
_OPTIONAL = frozenset(
    {
        "affects_outcome",
        "dates",
        "checkbox",
        "separator",
        "limits",
        "noise",
        "noise_column",
        "verified",
        "replicate",
        "raw",
    }
)


@dataclass(frozen=True)
class Column:
    """A proxy or a covariate.

    Attributes:
        name: Its name in the table.
        kind: Its type.
        levels: The values of a discrete column, in the order of their codes. Empty if it is continuous.
        trait: The named group of a proxy, or None in a plain list.
        seen: Whether the logging policy saw this proxy.
        center: Subtracted from a continuous value, or from the code of an ordinal covariate.
        scale: Divides it after that.
        shares: The share of each level among the values present, which centres a covariate's indicators.
        missing_share: The share of rows without a value. A covariate with any gets an indicator for them.
        affects_outcome: Whether this proxy has an effect of its own on the outcome.
        dates: For a continuous column of dates, times or durations, the type that reads them as days.
        checkbox: Whether a blank is the first of its two levels, and so not missing.
        separator: For a categorical covariate whose cells may hold several of its levels, the character between them.
        limits: For a covariate with a few wild values, the range that its values are moved into.
        noise: For a score of known reliability, the standard deviation of its standardized noise.
        noise_column: The covariate that gives that for each row, in the table's units.
        verified: Whether this proxy is the confounder itself, where it is present.
        replicate: Whether this proxy is one of its trait's repeated readings, which share a loading and a noise.
        raw: Whether this proxy is kept whatever it holds, for a model that reads it in the table's own units.
    """

    name: Hashable
    kind: Kind
    levels: tuple = ()
    trait: str | None = None
    seen: bool = False
    center: float = 0.0
    scale: float = 1.0
    shares: tuple[float, ...] = ()
    missing_share: float = 0.0
    affects_outcome: bool = False
    dates: str | None = None
    checkbox: bool = False
    separator: str | None = None
    limits: tuple[float, ...] = ()
    noise: float | None = None
    noise_column: Hashable | None = None
    verified: bool = False
    replicate: bool = False
    raw: bool = False

    @property
    def is_calibrated(self) -> bool:
        """Whether its noise is given, or shows in its replicates. A model must not transform such values."""
        return self.noise is not None or self.replicate

    @property
    def indicated(self) -> range:
        """The codes that get an indicator each when the column is a covariate. If none do, it is one number."""
        return range({"binary": 1, "categorical": 0}.get(self.kind, len(self.levels)), len(self.levels))

    @property
    def feature_names(self) -> tuple[str, ...]:
        """The names of the columns that it becomes as a covariate."""
        names = [f"{self.name}={self.levels[code]}" for code in self.indicated] or [str(self.name)]
        return (*names, f"{self.name} missing") if self.missing_share else tuple(names)


@dataclass(frozen=True)
class Schema:
    """The roles and types of a table's columns.

    Attributes:
        treatment: The name of the treatment column.
        outcome: That of the outcome column.
        treatments: The sorted labels of the treatments.
        proxies: The proxies, if there are any.
        covariates: The covariates.
        weights: The name of the column of sampling weights, or None.
        cluster: That of the column whose value dependent rows share, or None.
        propensity: That of the column of logged probabilities, or None.
        missing_outcomes: "balance" if rows without an outcome are kept, and otherwise "refuse".
        further: Any other role that is in use, with what it was given.
        missing: The values that were declared missing, by their column's name, or under None for all columns.
        views: How each view is reduced to a few axes, which are among the proxies or the covariates.
        doses: The law of a dose. Its `treatments` are then a few ranges, each labelled by its mean.
        competing: The labels of the event column that are competing events.
        vectors: The raw proxies whose cells hold vectors or images. Each entry is one of the `proxies`.
    """

    treatment: Hashable
    outcome: Hashable
    treatments: tuple
    proxies: tuple[Column, ...]
    covariates: tuple[Column, ...] = ()
    weights: Hashable | None = None
    cluster: Hashable | None = None
    propensity: Hashable | None = None
    missing_outcomes: MissingOutcomes = "refuse"
    further: tuple[tuple[str, Any], ...] = ()
    missing: tuple[tuple[Hashable, tuple], ...] = ()
    views: tuple[View, ...] = ()
    doses: Doses | None = None
    competing: tuple = ()
    vectors: tuple[View, ...] = ()

    @property
    def design(self) -> dict[str, Hashable]:
        """The columns that say how the log came about, such as weights and clusters, by their roles."""
        return {role: name for role, name in settings_of(self).items() if SETTINGS[role].form == "column"}

    @property
    def blocks(self) -> tuple[View, ...]:
        """The views and the vectors, from whose columns others are made."""
        return (*self.views, *self.vectors)

    @property
    def traits(self) -> tuple[str, ...]:
        """The named groups of proxies, in order. Empty for a plain list."""
        return tuple(dict.fromkeys(column.trait for column in self.proxies if column.trait is not None))

    @property
    def covariate_names(self) -> tuple[str, ...]:
        """One name for each column of `LoggedData.covariates`."""
        return tuple(name for column in self.covariates for name in column.feature_names)

    def to_json(self) -> dict[str, Any]:
        """The schema as dictionaries, lists, strings and numbers."""
        columns = {role: list(map(_saved_fields, getattr(self, role))) for role in ("proxies", "covariates")}
        named = {name: getattr(self, name) for name in ("treatment", "outcome", "treatments")}
        optional = ("missing", "views", "doses", "competing", "vectors")
        used = {name: getattr(self, name) for name in optional if getattr(self, name)}
        return jsonable(named | columns | settings_of(self) | used)

    @classmethod
    def from_json(cls, content: Any) -> "Schema":
        """Rebuild a schema from `to_json`, checking every field, since it may come from any file.

        Args:
            content: What `to_json` returned.
        """
        _require(isinstance(content, dict), "it is no mapping")
        settings = {role: _setting(role, content[role]) for role in SETTINGS if content.get(role) is not None}
        content = _with_defaults({key: value for key, value in content.items() if key not in SETTINGS}, cls)
        for role in ("proxies", "covariates"):
            _require(isinstance(content[role], list) and len(content[role]) <= MAX_COLUMNS, f"its {role} are no list")
        schema = cls(
            treatment=_name(content["treatment"]),
            outcome=_name(content["outcome"]),
            treatments=_labels(content["treatments"], MAX_TREATMENTS),
            proxies=tuple(map(_column, content["proxies"])),
            covariates=tuple(map(_column, content["covariates"])),
            missing=_missing(content["missing"]),
            views=tuple(map(_view, content["views"])),
            doses=content["doses"] and Doses(*_numbers(content["doses"])),
            competing=_labels(content["competing"], MAX_CATEGORIES),
            vectors=tuple(map(_view, content["vectors"])),
        )
        names = [schema.treatment, schema.outcome, *(column.name for column in schema.proxies + schema.covariates)]
        _require(len(set(names)) == len(names), "a column has two roles")
        _require(len(schema.treatments) >= 2, "it has fewer than two treatments")
        _require(len({column.trait is None for column in schema.proxies}) <= 1, "only some proxies have a trait")
        _require(len(schema.covariate_names) <= MAX_COLUMNS, "it has too many covariates")
        _require(settings.get("propensity_of", schema.treatments[0]) in schema.treatments, "a treatment is unknown")
        return with_settings(schema, settings)


def replicates_of(schema: Schema) -> dict[str, list[int]]:
    """For each trait that has repeated readings, their positions among the proxies."""
    found: dict[str, list[int]] = {}
    for position, column in enumerate(schema.proxies):
        if column.replicate:
            found.setdefault(str(column.trait), []).append(position)
    return found


def settings_of(schema: Schema) -> dict[str, Any]:
    """Those of the `SETTINGS` that differ from their defaults."""
    given = vars(schema) | dict(schema.further)
    return {name: given[name] for name, role in SETTINGS.items() if given.get(name, role.default) != role.default}


def with_settings(schema: Schema, settings: Mapping[str, Any]) -> Schema:
    """The schema with these `SETTINGS` and no others."""
    own = {name: settings.get(name, role.default) for name, role in SETTINGS.items() if name in vars(schema)}
    return replace(schema, **own, further=tuple((name, settings[name]) for name in sorted(settings.keys() - own)))


def jsonable(value: Any) -> Any:
    """Names and labels, however nested, as JSON can hold them."""
    if isinstance(value, dict):
        return {key: jsonable(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [jsonable(item) for item in value]
    return value if type(value) is float else plain(value)


def _saved_fields(record: Column) -> dict[str, Any]:
    pairs = ((field, getattr(record, field.name)) for field in fields(record))
    return {field.name: value for field, value in pairs if field.name not in _OPTIONAL or value != field.default}


def _require(condition: bool, fault: str) -> None:
    if not condition:
        raise DataError(f"The saved description of the table is damaged: {fault}. Fit the model again.")


def _with_defaults(content: Any, cls: type) -> dict[str, Any]:
    """Fields with a default may be absent, as they are in files from before they were added."""
    known = {field.name: field.default for field in fields(cls)}
    needed = {name for name, default in known.items() if default is MISSING}
    _require(isinstance(content, dict) and needed <= set(content) <= set(known), f"a {cls.__name__} has wrong fields")
    return {**jsonable({name: known[name] for name in known.keys() - needed}), **content}


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e308


def _is_label(value: Any) -> bool:
    return isinstance(value, str | bool) or _is_number(value)


def _name(content: Any) -> Hashable:
    parts = content if isinstance(content, list) else [content]
    _require(all(map(_is_label, parts)), "a column's name is not text or a number")
    return tuple(content) if isinstance(content, list) else content


def _setting(role: str, content: Any) -> Any:
    if SETTINGS[role].form == "labels":
        return _labels(content, MAX_CATEGORIES)
    choices = SETTINGS[role].choices
    _require(not choices or content in choices, f"its rule for {role.replace('_', ' ')} is unknown")
    return _name(content)


def _missing(content: Any) -> tuple[tuple[Hashable, tuple], ...]:
    pairs = isinstance(content, list) and all(isinstance(each, list) and len(each) == 2 for each in content)
    _require(pairs, "its missing values are no list")
    return tuple((name if name is None else _name(name), _labels(own, MAX_CATEGORIES)) for name, own in content)


def _numbers(content: Any) -> Any:
    """Nested lists of numbers, as tuples."""
    _require(isinstance(content, list) or _is_number(content), "a number is damaged")
    return tuple(map(_numbers, content)) if isinstance(content, list) else content


def _view(content: Any) -> View:
    _require(isinstance(content, list) and len(content) in (4, 5) and isinstance(content[1], list), "a view is damaged")
    return View(str(content[0]), tuple(map(_name, content[1])), *_numbers(content[2:]))


def _labels(content: Any, most: int) -> tuple:
    _require(isinstance(content, list) and len(content) <= most and all(map(_is_label, content)), "bad labels")
    _require(len(set(content)) == len(content), "a label is listed twice")
    return tuple(content)


def _column(content: Any) -> Column:
    content = _with_defaults(content, Column)
    name, levels = _name(content["name"]), _labels(content["levels"], MAX_CATEGORIES)
    kind, shares = content["kind"], content["shares"]
    fault = f"column {show(name)} has impossible settings"
    _require(kind in KINDS and isinstance(content["seen"], bool) and isinstance(content["trait"], str | None), fault)
    fewest, most = {"continuous": (0, 0), "binary": (2, 2)}.get(kind, (2, math.inf))
    _require(isinstance(content["affects_outcome"], bool) and isinstance(content["checkbox"], bool), fault)
    _require(content["dates"] is None or (content["dates"] in DATE_TYPES and kind == "continuous"), fault)
    _require(content["separator"] is None or (content["separator"] in SEPARATORS and kind == "categorical"), fault)
    for flag in (content["replicate"], content["raw"]):
        _require(flag is False or (flag is True and kind == "continuous"), fault)
    _require(kind == "binary" or not content["checkbox"], fault)
    _require(fewest <= len(levels) <= most and isinstance(shares, list) and len(shares) in (0, len(levels)), fault)
    _require(all(_is_number(share) and 0 <= share <= 1 for share in [*shares, content["missing_share"]]), fault)
    _require(_is_number(content["center"]) and _is_number(content["scale"]) and content["scale"] > 0, fault)
    _require(
        isinstance(limits := content["limits"], list) and len(limits) in (0, 2) and all(map(_is_number, limits)), fault
    )
    _require(content["noise"] is None or (_is_number(content["noise"]) and content["noise"] >= 0), fault)
    content["noise_column"] = None if content["noise_column"] is None else _name(content["noise_column"])
    return Column(**{**content, "name": name, "limits": tuple(limits), "levels": levels, "shares": tuple(shares)})
