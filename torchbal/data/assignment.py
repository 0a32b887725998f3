"""From names and patterns to the columns that play each role."""

import math
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from numbers import Real
from typing import Any

import pandas as pd

from torchbal._internal.checks import check_positive
from torchbal.data.frames import find_column, is_numeric, name_key, natural_key
from torchbal.data.labels import as_list, plain, show, show_all, suggest
from torchbal.data.limits import MAX_COLUMNS
from torchbal.data.measures.views import holds_vectors
from torchbal.data.schema import DATE_TYPES, KINDS, Schema, settings_of, with_settings
from torchbal.errors import DataError
from torchbal.roles import SETTINGS, TIME_ROLES, MissingOutcomes, Selection, Types, check_choice

_TYPES = (*KINDS, "choices", *DATE_TYPES, "raw")


@dataclass(frozen=True)
class Request:
    """What the user said about one proxy or covariate."""

    name: Hashable
    by_pattern: bool
    is_proxy: bool
    trait: str | None
    seen: bool
    declared: str | Sequence[Any] | None
    affects_outcome: bool = False
    reliability: float | None = None
    error_sd: Any = None
    """A float, or the name of a column."""
    verified: bool = False
    replicate: bool = False


@dataclass(frozen=True)
class Assignment:
    """The columns in use, by the table's own names.

    Attributes:
        outline: The schema as far as the header settles it, which is without treatments, proxies and covariates.
        features: The proxies and covariates.
        views: Each view's name and columns.
    """

    outline: Schema
    features: tuple[Request, ...]
    views: tuple[tuple[str, tuple[Hashable, ...]], ...] = ()
    vectors: tuple[Request, ...] = ()
    """The raw proxies whose cells hold vectors."""

    @property
    def columns(self) -> list[Hashable]:
        """Those of the features, the vectors and the views."""
        requests = (*self.features, *self.vectors)
        return [*(request.name for request in requests), *(name for _, own in self.views for name in own)]


def assign_roles(frame: pd.DataFrame, roles: Mapping[str, Any]) -> Assignment:
    """Resolve every one of the `ROLES`. The frame's header is enough."""
    proxies, types = roles["proxies"], roles["types"]
    taken: dict[Hashable, str] = {}

    def claim(name: Hashable, role: str) -> Hashable:
        if name in taken:
            raise DataError(
                f"Column {show(name)} is given two roles: {taken[name]} and {role}. "
                "Keep it in one, narrowing any pattern that catches it."
            )
        taken[name] = role
        return name

    treatment = claim(find_column(frame, roles["treatment"], "treatment"), "treatment")
    outcome = claim(find_column(frame, roles["outcome"], "outcome"), "outcome")
    groups = [(str(trait), names) for trait, names in proxies.items()] if isinstance(proxies, Mapping) else None
    seen, declared = select(frame, roles["seen_by_logger"], "seen by the logger"), _declared_types(frame, types)
    direct = select(frame, roles["affects_outcome"], "affects the outcome")
    features, readings = [], _readings(frame, roles["replicates"])

    def proxy(name: Hashable, by_pattern: bool, trait: str | None) -> Request:
        # A logger that could record its probabilities used nothing but recorded columns.
        is_seen = name in seen or roles["propensity"] is not None
        return Request(name, by_pattern, True, trait, is_seen, declared.get(name), name in direct)

    for trait, selection in [(None, proxies)] if groups is None else groups:
        role = "proxy" if trait is None else f"proxy of {show(trait)}"
        if not (chosen := select(frame, selection, role)) and trait is not None:
            raise DataError(f"The trait {show(trait)} has no proxies. Name its columns, or leave it out.")
        # A reading may be listed among the proxies too.
        own = {name: chosen[name] for name in chosen if not (name in readings and trait in (None, readings[name]))}
        features += [proxy(claim(name, role), by_pattern, trait) for name, by_pattern in own.items()]
    for name, trait in readings.items():
        if declared.get(name, "continuous") != "continuous":
            raise DataError(
                f"{show(name)} is a replicate, which is a quantity. Leave out its type, or make it a proxy."
            )
        reading = proxy(claim(name, f"replicate of {show(trait)}"), False, trait)
        features.append(replace(reading, declared="continuous", replicate=True))
    features = _with_scores(frame, features, roles)
    if roles["verified"] is not None:
        name = claim(find_column(frame, roles["verified"], "verified"), "verified")
        trait = str(name) if any(request.trait is not None for request in features) else None
        features.append(Request(name, False, True, trait, False, declared.get(name), verified=True))
    given = (
        roles["views"] if isinstance(roles["views"], Mapping) else {"view": roles["views"]} if roles["views"] else {}
    )
    views = tuple(
        (str(view), tuple(claim(name, f"the view {show(view)}") for name in select(frame, own, "view")))
        for view, own in given.items()
    )
    if empty := [view for view, columns in views if not columns]:
        raise DataError(f"The view {show(empty[0])} has no columns. Name them, or leave it out.")
    roles = {**roles, **_time_roles(roles)}
    _check_dose(roles)
    proxy_names = {request.name for request in features}
    settings = {name: roles[name] for name, role in SETTINGS.items() if roles[name] != role.default}
    design = {
        role: claim(find_column(frame, name, role), role)
        for role, name in settings.items()
        if SETTINGS[role].form == "column"
    }
    # Any of these may be adjusted for as well.
    for name in (name for role, name in design.items() if role not in ("event", "imputation")):
        del taken[name]
    for name, by_pattern in select(frame, roles["covariates"], "covariate").items():
        features.append(Request(claim(name, "covariate"), by_pattern, False, None, False, declared.get(name)))

    for name in dict.fromkeys(each.error_sd for each in features if not isinstance(each.error_sd, float | None)):
        features = [each for each in features if each.name != name or each.is_proxy]
        taken = {own: role for own, role in taken.items() if (own, role) != (name, "covariate")}
        features.append(Request(claim(name, "a score's error"), False, False, None, False, "continuous"))
    _check_reach(frame, roles["seen_by_logger"], proxy_names, "is marked as seen by the logger, but is not a proxy")
    _check_reach(frame, roles["affects_outcome"], proxy_names, "is marked as affecting the outcome, but is not a proxy")
    feature_names = {request.name for request in features}
    _check_reach(frame, list(types or ()), feature_names, "is given a type, but is not a proxy or a covariate")
    if len(features) > MAX_COLUMNS:
        raise DataError(
            f"There are {len(features):,} proxies and covariates, and the limit is {MAX_COLUMNS:,}. Choose fewer."
        )
    raw = [request for request in features if request.declared == "raw"]
    if odd := [request.name for request in raw if not request.is_proxy or request.verified]:
        raise DataError(f"Only a proxy can have the type raw, and {show(odd[0])} is none. Leave out its type.")
    vectors = tuple(request for request in raw if _may_hold_vectors(frame[request.name]))
    outline = with_settings(Schema(treatment, outcome, (), ()), settings | design)
    return Assignment(outline, tuple(request for request in features if request not in vectors), views, vectors)


def _may_hold_vectors(column: pd.Series) -> bool:
    """A sharded log's header has the types of its columns, and no rows."""
    return holds_vectors(column) if len(column) else not is_numeric(column)


def _readings(frame: pd.DataFrame, replicates: Any) -> dict[Hashable, str]:
    """The trait of each replicate. A plain list is the readings of one."""
    groups = (
        replicates
        if isinstance(replicates, Mapping)
        else {"replicates": replicates}
        if _items(frame, replicates)
        else {}
    )
    readings: dict[Hashable, str] = {}
    for trait, selection in groups.items():
        if len(names := select(frame, selection, f"replicate of {show(trait)}")) < 2:
            raise DataError(
                f"The replicates of {show(trait)} need two or more columns, and have {show_all(names) or 'none'}. Give "
                "each reading a column, as in --replicates pressure=sbp1,sbp2."
            )
        if twice := [name for name in names if name in readings]:
            raise DataError(f"Column {show(twice[0])} is a replicate of two traits. Keep it in one.")
        readings |= dict.fromkeys(names, str(trait))
    return readings


def _with_scores(frame: pd.DataFrame, proxies: list[Request], roles: Mapping[str, Any]) -> list[Request]:
    """The proxies with their reliabilities and errors. In a plain list, each that has one becomes a trait."""
    known: dict[Hashable, dict[str, Any]] = {}
    for role in ("reliability", "error_sd"):
        if not isinstance(roles[role], Mapping | None):
            raise DataError(f"{role} must map proxies to their values, as in {role}={{'total': 0.8}}.")
        for pattern, value in (roles[role] or {}).items():
            _check_reach(frame, [pattern], {each.name for each in proxies}, f"is given a {role}, but is not a proxy")
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            if role == "reliability" and not (is_number and 0 < value <= 1):
                raise DataError(f"The reliability of {show(pattern)} is {show(value)}. Give a number above 0, up to 1.")
            if is_number and not 0 <= value < math.inf:
                raise DataError(f"The error of {show(pattern)} is {show(value)}. Give a number of 0 or more.")
            for name in select(frame, [pattern], role):
                own = known.setdefault(name, {})
                own[role] = float(value) if is_number else find_column(frame, value, role)
                if len(own) > 1:
                    raise DataError(f"Column {show(name)} is given both a reliability and an error. Keep one.")
    if both := [each.name for each in proxies if each.replicate and each.name in known]:
        raise DataError(f"The noise of {show(both[0])} comes from its replicates. Leave out its reliability or error.")
    if not known and not any(each.replicate for each in proxies):
        return proxies
    return [
        replace(each, trait=each.trait or str(each.name), declared="continuous", **known[each.name])
        if each.name in known
        else replace(each, trait=each.trait or "other proxies")
        for each in proxies
    ]


def _time_roles(roles: Mapping[str, Any]) -> dict[str, Any]:
    """The `TIME_ROLES`, checked, with their labels as plain values."""
    censored = () if roles["censored"] is None else tuple(dict.fromkeys(map(plain, as_list(roles["censored"]))))
    if not isinstance(roles["cause"], Hashable) or isinstance(roles["cause"], tuple):
        raise DataError(f"The cause is one label of the event column, not {show(roles['cause'])}.")
    given = {role: roles[role] for role in TIME_ROLES} | {"cause": plain(roles["cause"]), "censored": censored}
    if roles["event"] is None and (idle := [role for role in TIME_ROLES[2:] if given[role] != SETTINGS[role].default]):
        raise DataError(f"{idle[0]} describes a censored time, which needs --event and --horizon (event=, horizon=).")
    if (roles["event"] is None) != (roles["horizon"] is None):
        raise DataError("A censored time needs both its event and a horizon: --event and --horizon (event=, horizon=).")
    if roles["horizon"] is not None:
        check_positive(horizon=float(roles["horizon"]) if isinstance(roles["horizon"], Real) else roles["horizon"])
    return given


def _check_dose(roles: Mapping[str, Any]) -> None:
    if roles["dose"] not in (None, True, False):
        raise DataError(f"dose must be true or false, not {show(roles['dose'])}.")
    if roles["dose"] and roles["propensity"] is not None:
        raise DataError("A logged probability cannot describe a dose. Leave the propensity out.")


def with_outcome(
    frame: pd.DataFrame, schema: Schema, outcome: Hashable, rule: MissingOutcomes | None, times: Mapping[str, Any]
) -> Schema:
    """The schema with another of the frame's columns as its outcome, which must have no other role.

    `times` has that outcome's own event, horizon, cause and censored, each of which may be None.
    """
    name, settings = find_column(frame, outcome, "outcome"), settings_of(schema)
    taken = [("the treatment", schema.treatment), *((f"the {role} column", own) for role, own in schema.design.items())]
    taken += [("in a view", own) for view in schema.views for own in view.columns]
    taken += [("a proxy", vector.columns[0]) for vector in schema.vectors]
    taken += [("a proxy", column.name) for column in schema.proxies]
    taken += [("a covariate", column.name) for column in schema.covariates]

    def check_free(name: Hashable, wanted: str) -> None:
        for role, own in taken:
            if name_key(own) == name_key(name) and find_column(frame, own, role) == name and wanted not in role:
                raise DataError(
                    f"Column {show(name)} is {role}, so it cannot be the {wanted}. Fit anew without it in that role."
                )

    check_free(name, "outcome")
    check_choice("missing_outcomes", rule := rule or schema.missing_outcomes)
    given = {role: own for role, own in times.items() if own is not None}
    if name == schema.outcome and not given:
        return replace(schema, missing_outcomes=rule)
    # An event belongs to one outcome, and its labels to one column. The entry and the horizon are shared.
    event = given.get("event", settings.get("event") if name == schema.outcome else None)
    inherited = []
    if event is not None:
        given["event"], inherited = find_column(frame, event, "event"), ["horizon", "entry"]
        if given["event"] == name:
            raise DataError(f"Column {show(name)} cannot be both the time and its event.")
        check_free(given["event"], "event")
        inherited += ["cause", "censored"] * (given["event"] == settings.get("event") and "censored" not in given)
    elif "entry" in settings:
        raise DataError(
            f"With delayed entry, the further outcome {show(name)} must be a time with an event of its own, as in "
            "--also-outcome TIME=EVENT (event= in Python). For any other outcome, fit anew without the role entry."
        )
    own = _time_roles({role: settings.get(role) if role in inherited else None for role in TIME_ROLES} | given)
    settings = {role: value for role, value in (settings | own).items() if value != SETTINGS[role].default}
    return replace(with_settings(schema, settings), outcome=name, missing_outcomes=rule, competing=())


def select(frame: pd.DataFrame, selection: Selection, role: str) -> dict[Hashable, bool]:
    """The columns that some names and patterns select, each with whether only a pattern caught it."""
    chosen: dict[Hashable, bool] = {}
    for item in _items(frame, selection):
        if _is_pattern(frame, item):
            for name in _matches(frame, str(item), role):
                chosen.setdefault(name, True)
        else:
            chosen[find_column(frame, item, role)] = False
    return chosen


def _items(frame: pd.DataFrame, selection: Selection) -> list[Any]:
    if selection is None:
        return []
    if isinstance(selection, str) or not isinstance(selection, Iterable):
        return [selection]
    if isinstance(selection, tuple) and selection in frame.columns.tolist():
        return [selection]
    return sorted(selection, key=natural_key) if isinstance(selection, set | frozenset) else list(selection)


def _is_pattern(frame: pd.DataFrame, item: Any) -> bool:
    if not isinstance(item, str) or not re.search(r"[*?\[]", item):
        return False
    return name_key(item) not in map(name_key, frame.columns)


def _matches(frame: pd.DataFrame, pattern: str, role: str) -> list[Hashable]:
    names = frame.columns.tolist()
    # A hyphen inside brackets is a range, and a space beside a wildcard is still a separator.
    folded = pattern.strip().casefold().replace(" ", "_")
    found = [name for name in names if fnmatchcase(str(name), pattern) or fnmatchcase(name_key(name), folded)]
    if not found:
        raise DataError(
            f"No column matches {show(pattern)} ({role}).{suggest(pattern, names)} "
            f"The table's columns are {show_all(names, 20)}."
        )
    if len(set(found)) < len(found):
        find_column(frame, next(name for name in found if found.count(name) > 1), role)
    # Sorted, so that the order of a table's columns has no effect on the result.
    return sorted(found, key=natural_key)


def _declared_types(frame: pd.DataFrame, types: Types | None) -> dict[Hashable, str | Sequence[Any]]:
    if not isinstance(types, Mapping | None):
        raise DataError("types must map names or patterns to types, as in types={'item_*': 'ordinal'}.")
    declared: dict[Hashable, str | Sequence[Any]] = {}
    for pattern, kind in (types or {}).items():
        if not isinstance(kind, list | tuple) and kind not in _TYPES:
            raise DataError(
                f"{show(kind)} is not a type (given for {show(pattern)}).{suggest(kind, _TYPES)} "
                f"Choose from {show_all(_TYPES)}, or list an ordinal column's levels in order."
            )
        declared.update(dict.fromkeys(select(frame, [pattern], "given a type"), kind))
    return declared


def _check_reach(frame: pd.DataFrame, selection: Selection, names: set[Hashable], fault: str) -> None:
    for item in _items(frame, selection):
        if names.isdisjoint(select(frame, [item], "")):
            raise DataError(f"{show(item)} {fault}. Give it that role, or leave it out.")
