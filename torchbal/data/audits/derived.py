"""Proxies and covariates that were computed from the outcome or from each other, as a wide pattern catches them."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from torchbal.data.assignment import Assignment
from torchbal.data.frames import is_numeric, numbers, thinned
from torchbal.data.labels import show, show_all
from torchbal.data.screening.leaks import HIDES_EFFECT, leaks
from torchbal.findings import Finding

_MOST_ROWS, _FEWEST_ROWS = 5000, 30
# The share of a column's variance that rounding may leave of an exact relation.
_ROUNDING = 0.01


def without_derived(assigned: Assignment, frame: pd.DataFrame) -> tuple[Assignment, list[Finding]]:
    """A derived column that only a pattern caught is left out. One that was named stays, with a warning."""
    frame = thinned(frame, _MOST_ROWS)
    requests = {each.name: each for each in assigned.features if is_numeric(frame[each.name]) and not each.verified}
    columns = {name: frame[name].to_numpy(dtype=float, na_value=np.nan) for name in requests}
    outcome, name = numbers(frame, assigned.outline.outcome), show(assigned.outline.outcome)
    leaking = leaks(frame, assigned.outline, [each.name for each in assigned.features if not each.verified])
    derived = {own: ("outcome_copy", f"{how}, {HIDES_EFFECT}") for own, how in leaking.items()}
    proxies = [own for own, request in requests.items() if request.is_proxy and request.declared != "raw"]
    for total, parts in _totals({own: values for own, values in columns.items() if own not in derived}, proxies):
        derived[total] = "proxy_total", f"is a total or mean of {show_all(parts, 3)}, whose noise would count as signal"
    caught = {each.name for each in assigned.features if each.by_pattern and each.declared is None}
    findings, left_out = [], caught.intersection(derived)
    for own, (code, reason) in derived.items():
        action = "It is left out; to keep it, give its full name" if own in left_out else "Leave it out"
        findings.append(Finding(code, f"Column {show(own)} {reason}. {action}.", own))
    findings += _sum_of_columns({own: values for own, values in columns.items() if own not in derived}, outcome, name)
    return replace(assigned, features=tuple(each for each in assigned.features if each.name not in left_out)), findings


def _complete(columns: Mapping[Hashable, np.ndarray]) -> pd.DataFrame:
    """The rows without gaps, or if those are few, all rows with zeros in the gaps, as a total takes them."""
    table = pd.DataFrame(np.array(list(columns.values())).T, columns=pd.Index(list(columns), tupleize_cols=False))
    table = table.where(np.isfinite(table))
    fewest = max(_FEWEST_ROWS, 3 * table.shape[1])
    table = complete if len(complete := table.dropna()) >= fewest else table.fillna(0.0)
    table = table.loc[:, (table.max() > table.min()).to_numpy()]
    return table if len(table) >= fewest else table.iloc[:, :0]


def _totals(columns: Mapping[Hashable, np.ndarray], proxies: list[Hashable]) -> Iterator[tuple[Hashable, list]]:
    """Each column that follows from several proxies, with those. Of an exact relation it is the heaviest term."""
    table = _complete(columns) if len(proxies) > 2 else pd.DataFrame()
    is_proxy, passed = table.columns.isin(proxies), np.zeros(table.shape[1], dtype=bool)
    if is_proxy.sum() < 3:
        return
    correlations = np.corrcoef((table / table.abs().max()).to_numpy().T) + 1e-9 * np.eye(table.shape[1])
    # Very reliable proxies all nearly follow from the others, and then none stands out.
    own = np.linalg.eigvalsh(correlations[is_proxy][:, is_proxy])
    least, precision = _ROUNDING * min(1.0, 3 * own[len(own) // 2]), np.linalg.inv(correlations)
    while (inflation := precision.diagonal() * ~passed).max() > 1 / least:
        passed[top := int(inflation.argmax())] = True
        terms = np.abs(precision[top]) > 0.02 * inflation[top]
        parts = [table.columns[at] for at in np.flatnonzero(terms & is_proxy) if at != top]
        if len(parts) > 1 and table.iloc[:, top].nunique() > 2:
            yield table.columns[top], parts
        precision = precision - np.outer(precision[top], precision[top]) / precision[top, top]
    # A mean that was rounded to the items' own scale is far from an exact relation.
    items = table.loc[:, is_proxy & ~passed]
    if (count := items.shape[1]) > 3:
        means = (items.to_numpy().sum(1, keepdims=True) - items.to_numpy()) / (count - 1)
        close = (np.abs(items.to_numpy() - means) <= 0.5).all(0) & (items.std() > 0.6) & (items % 1 == 0).all()
        if close.sum() == 1:
            yield close.idxmax(), [name for name in items if name != close.idxmax()]


def _sum_of_columns(columns: Mapping[Hashable, np.ndarray], outcome: np.ndarray, name: str) -> Iterator[Finding]:
    """An outcome that is a baseline plus a change, or a rate times a count. The table cannot say which part came
    later.
    """
    with np.errstate(all="ignore"):
        logs = {own: np.log(values) for own, values in columns.items() if np.nanmin(values, initial=1) > 0}
        forms = [(columns, outcome), (logs, np.log(outcome))]
    for own, target in forms:
        table = _complete({**own, None: target}) if len(own) > 1 and np.isfinite(target).mean() > 0.5 else None
        if table is None or table.shape[1] < 3 or table.columns[-1] in own:
            continue
        precision = np.linalg.inv(np.corrcoef((table / table.abs().max()).to_numpy().T) + 1e-9 * np.eye(table.shape[1]))
        parts = list(table.columns[:-1][np.abs(precision[-1, :-1]) > 0.02 * precision[-1, -1]])
        if precision[-1, -1] > 10 / _ROUNDING and len(parts) > 1:
            text = (
                f"The outcome {name} follows exactly from {show_all(parts, 4)}, so adjusting for them would hide any "
                "effect. Leave out whichever was computed from it, or measured after the treatment."
            )
            yield Finding("outcome_copy", text)
            return
