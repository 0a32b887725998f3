"""A log of treatments and outcomes, checked and encoded."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, Unpack

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbal.data.assignment import Assignment, assign_roles, with_outcome
from torchbal.data.audits.calibration import with_propensity_form
from torchbal.data.audits.censoring import censoring_findings
from torchbal.data.audits.derived import without_derived
from torchbal.data.audits.scores import score_findings
from torchbal.data.audits.stacked import completed_copies, find_stack
from torchbal.data.counted import repeated
from torchbal.data.design import check_informative, design_columns, informative, logged_propensities
from torchbal.data.encoding import column_values, encode, with_numbers
from torchbal.data.frames import as_frame, find_column, numbers, where_first
from torchbal.data.inference import infer_schema
from torchbal.data.labels import show, show_all
from torchbal.data.measures.doses import knot_shares
from torchbal.data.measures.views import axis_columns, with_axes
from torchbal.data.measuring import with_noise, with_replicates, with_vectors, with_views
from torchbal.data.missing import Missing, MissingValues, declared_in, with_remembered
from torchbal.data.policies import dose_values, policy_matrix
from torchbal.data.schema import Schema
from torchbal.data.screening.leaks import leak_findings
from torchbal.data.screening.screen import screen
from torchbal.data.storage import frame_from_bytes, frame_to_bytes
from torchbal.data.times.entering import entry_weights, hazard_features
from torchbal.data.times.events import check_times_given, with_event_labels
from torchbal.data.times.spells import one_row_per_unit
from torchbal.data.treatments import arm_codes, with_treatments
from torchbal.data.values.tally import Tally, count_labels
from torchbal.data.values.value_labels import ValueLabels, with_codes
from torchbal.errors import DataError
from torchbal.findings import Finding, matched, sentences, warn
from torchbal.roles import ROLES, MissingOutcomes, Roles, Selection, takes_roles

_TYPES = {"cluster": "categorical", "imputation": "categorical", "event": "binary"}
_OR_BALANCE = " To adjust for them instead, pass --missing-outcomes balance (missing_outcomes='balance')."


@dataclass(frozen=True, eq=False, repr=False)
class LoggedData:
    """Logged rows, each with a treatment, an outcome, and any covariates and proxies of a hidden confounder.

    Build one with `from_frame`, `from_arrays` or `from_schema`.

    Attributes:
        frame: A copy of the table, with all of its columns and its index.
        schema: The roles, types and scales of the columns.
        proxies: (n, q) float64: standardized values, or level codes from 0. NaN is missing.
        covariates: (n, c) float64: standardized numbers, and centred indicators of categories and of missing values.
        treatment: (n,) int64 positions in `treatments`.
        outcome: (n,) float64, in the table's units. NaN is missing, under `missing_outcomes="balance"` only.
        warnings: Warnings about the table, such as a column that was left out.
        dropped: How many rows were dropped for lack of a treatment or an outcome.
        weights: (n,) float64 sampling weights in the table's scale, or None. They include the `entry_weights`.
        clusters: (n,) int64 codes that are equal within a cluster, in any shard of a log, or None.
        propensities: (n,) float64 logged probabilities of the logged treatment, or None.
        further: The values (n,) of any other column in `schema.design`, by its role, and those of a "dose".
            The "event" is 0 for censoring, 1 for the event and 2 for a competing one. With delayed entry,
            "entry_weights" says how many units each row stands for, with those whose event came before their entry.
    """

    frame: pd.DataFrame
    schema: Schema
    proxies: Tensor
    covariates: Tensor
    treatment: Tensor
    outcome: Tensor
    warnings: tuple[str, ...] = ()
    dropped: int = 0
    weights: Tensor | None = None
    clusters: Tensor | None = None
    propensities: Tensor | None = None
    further: Mapping[str, Tensor] = field(default_factory=dict)
    _findings: tuple[Finding, ...] = ()

    @classmethod
    @takes_roles
    def from_frame(
        cls, frame: Any, *, drop_incomplete: bool = False, missing: Missing = (), **roles: Unpack[Roles]
    ) -> "LoggedData":
        """Check a table, infer the types of its columns and encode it.

        Columns are chosen by name or by a pattern with `*`, `?` and `[...]`. Letter case is ignored, a space matches an
        underscore, and matches are sorted by name. A column has one role, but the weights, cluster or propensity may
        also be a covariate. Empty and constant columns, and identifiers that only a pattern caught, are left out with a
        warning. A treatment called "None" or "NA" is a treatment, except for "NA" beside two or more numeric codes.

        A proxy is ordinal if it has up to 11 numbers with 3 rows each on average, up to 20 with 10 each, or whole
        numbers that repeat within a span of 10. One with a single label or a blank is a checkbox; a number other than 1
        counts as such a label only beside another checkbox.

        Dates may be typed, or spelt as `2024-10-07`, `20241007`, `7.10.2024`, `10/7/24`, `07OCT2024`, `7. Oktober
        2024`, `2024-10` or `2024Q4`, with a time and a zone. Month names may be in English, German, French, Spanish,
        Italian, Portuguese or Dutch. Two-digit years run from 1935 to 2034. If no date settles the order of day and
        month, that is an error, but up to 20 such dates stay categories, with a warning.

        Continuous columns and ordinal covariates are standardized. A covariate's category becomes an indicator that is
        centred and not scaled, so that a rare one does not dominate the kernel.

        Args:
            frame: A pandas, Polars or Arrow table.
            ROLES
            drop_incomplete: Drop and count the rows that lack a treatment or an outcome, instead of refusing them.
            missing: Further values that mean "missing": in every column, or by name or pattern, as in
                `{"item_*": [8, 9]}`.

        Example:
            >>> frame = pd.DataFrame({"lesson": ["a", "b"] * 3, "score": [3.0, 5, 2, 6, 4, 4]})
            >>> frame["age"] = [31, 45, 28, 52, 39, 60]
            >>> data = LoggedData.from_frame(frame, treatment="lesson", outcome="score", covariates="age")
            >>> data.treatments, tuple(data.covariates.shape)
            (('a', 'b'), (6, 1))
        """
        frame = _with_rows(frame, missing)
        assigned, stacks = assign_roles(frame, roles), []
        if roles["imputation"] is None and (numbering := find_stack(frame, assigned)) is not None:
            assigned = assign_roles(frame, roles | {"imputation": numbering})
            text = f"Column {show(numbering)} numbers stacked imputations, so they are pooled by Rubin's rules."
            stacks = [Finding("stacked_imputations", f"{text} Confirm that with --imputation (imputation= in Python).")]
        frame = completed_copies(frame, assigned.outline)
        frame, notes = _with_numeric_outcome(frame, assigned.outline)
        outline, guesses = _with_event_labels(frame, assigned.outline)
        assigned = replace(assigned, outline=outline)
        frame, joined = one_row_per_unit(frame, outline, assigned.columns)
        notes += guesses + joined
        frame = with_codes(frame, [request.name for request in assigned.features if request.declared == "continuous"])[
            0
        ]
        outline, warnings = with_treatments(assigned.outline, repeated(frame, assigned.outline))
        kept = complete_rows(frame, outline, drop_incomplete)[0]
        units = repeated(_with_rows(kept), assigned.outline)
        if dropped := len(frame) - len(kept):
            outline, warnings = with_treatments(assigned.outline, units)
        schema, more = learned_schema(replace(assigned, outline=outline), lambda name: Tally.of(units[name]), units)
        return noting(_whole(encode_rows(kept, schema)), [*stacks, *notes, *warnings, *more], dropped)

    @classmethod
    @takes_roles
    def from_arrays(
        cls,
        *,
        proxies: Any = None,
        covariates: Any = None,
        drop_incomplete: bool = False,
        missing: Missing = (),
        **roles: Any,
    ) -> "LoggedData":
        """Build a log from arrays or tensors, whose rows are matched by position, so pandas indexes must agree.

        `proxies` is (n, q), or a mapping from traits to such arrays, and `covariates` is (n, c). Their columns are
        named `proxy_0`, `TRAIT_0` and `covariate_0` onward. A role that `from_frame` gives one column, such as
        `weights`, takes an array (n,), and its column is named after it. `views` maps names to arrays (n, ...), and
        `replicates` maps traits to arrays (n, k), whose columns are named `TRAIT_reading_0` onward.

        Args:
            ROLES: As above, and else as in `from_frame`.
            drop_incomplete, missing: As in `from_frame`.
        """
        proxies = {} if proxies is None else proxies
        _check_indexes(
            {**(proxies if isinstance(proxies, Mapping) else {"proxies": proxies}), "covariates": covariates, **roles}
        )
        by_trait = isinstance(proxies, Mapping)
        groups = {trait: _columns(trait, x) for trait, x in (proxies if by_trait else {"proxy": proxies}).items()}
        others = {} if covariates is None else _columns("covariate", covariates)
        given = roles["replicates"]
        given = given if isinstance(given, Mapping) else {} if given is None else {"replicates": given}
        _check_indexes({"outcome": roles["outcome"], **given})
        readings = {trait: _columns(f"{trait}_reading", array) for trait, array in given.items()}
        roles["replicates"] = {trait: list(group) for trait, group in readings.items()}
        blocks = (*groups.values(), *readings.values(), others)
        columns = {name: values for group in blocks for name, values in group.items()}
        arrays = {name: each for name, each in roles.items() if ROLES[name].form == "column" and each is not None}
        for name, array in arrays.items():
            if len(single := _columns(name, array)) != 1:
                raise DataError(f"The {name} has {len(single)} columns. Give one value for each row.")
            columns[name] = single[f"{name}_0"]
        for view, array in (roles["views"] or {}).items():
            flat = np.asarray(array.detach().cpu() if isinstance(array, Tensor) else array)
            columns[view] = pd.Series(list(flat.reshape(len(flat), -1)), dtype=object).to_numpy()
        roles["views"] = {view: [view] for view in roles["views"] or ()}
        rows = len(columns["outcome"])
        for name, values in columns.items():
            if len(values) != rows:
                raise DataError(
                    f"{name} has {len(values):,} rows and the outcome has {rows:,}. Make them equally long."
                )
        roles |= {name: name for name in arrays} | {"covariates": list(others)}
        roles["proxies"] = (
            {trait: list(group) for trait, group in groups.items()} if by_trait else list(groups["proxy"])
        )
        return cls.from_frame(pd.DataFrame(columns), drop_incomplete=drop_incomplete, missing=missing, **roles)

    @classmethod
    def from_schema(
        cls, frame: Any, schema: Schema, *, drop_incomplete: bool = False, missing: Missing = ()
    ) -> "LoggedData":
        """Encode new rows as an earlier table was. They may lack some of its treatments and categories.

        An unseen category counts as missing, and an unseen number of an ordinal column as the nearest level, each with
        a warning. An unseen treatment is an error. What was declared `missing` for the earlier table is missing here
        too.

        Args:
            frame: A pandas, Polars or Arrow table.
            schema: The `schema` of the earlier log, or of an evaluator.
            drop_incomplete, missing: As in `from_frame`.
        """
        frame = as_frame(frame)
        frame, notes = _with_numeric_outcome(_with_rows(frame, with_remembered(missing, schema, frame.columns)), schema)
        axes = axis_columns(schema.blocks)
        columns = [column.name for column in schema.proxies + schema.covariates if column.name not in axes]
        columns += [name for view in schema.blocks for name in view.columns]
        frame, joined = one_row_per_unit(completed_copies(frame, schema), schema, columns)
        data, notes = _whole(encode_rows(with_numbers(frame, schema), schema, drop_incomplete)), notes + joined
        found = [*screen(data.frame, schema), *censoring_findings(data.frame, schema)]
        return with_findings(data, [*data.findings, *notes, *found])

    def with_outcome(
        self,
        outcome: Hashable,
        *,
        missing_outcomes: MissingOutcomes | None = None,
        event: Hashable = None,
        horizon: float | None = None,
        cause: Hashable = None,
        censored: Selection = None,
    ) -> "LoggedData":
        """The same rows with another column as the outcome.

        Args:
            outcome: A column of `frame` that has no other role.
            missing_outcomes: As in `from_frame`. By default, as in this log.
            event, horizon, cause, censored: As in `from_frame`, if that outcome is a censored time. It shares this
                log's entry, and by default its horizon.
        """
        times = {"event": event, "horizon": horizon, "cause": cause, "censored": censored}
        schema, guesses = with_outcome(self.frame, self.schema, outcome, missing_outcomes, times), list[Finding]()
        if not schema.competing:
            schema, guesses = _with_event_labels(self.frame, schema)
        frame, notes = _with_numeric_outcome(self.frame, schema)
        data = _whole(replace_outcome(replace(self, frame=frame), schema))
        stale = sentences(_outcome_findings(self))
        kept = [each for each in self.findings if each.message not in stale]
        leaking = leak_findings(
            frame, schema, [find_column(frame, each.name, "in use") for each in schema.proxies + schema.covariates]
        )
        return with_findings(data, [*kept, *notes, *guesses, *_outcome_findings(data, self.schema), *leaking])

    @property
    def findings(self) -> list[Finding]:
        """The `warnings`, with their codes."""
        return matched(self.warnings, self._findings, "warning")

    @property
    def treatments(self) -> tuple:
        """The treatments' labels, sorted."""
        return self.schema.treatments

    @property
    def _index(self) -> pd.Index:
        """The frame's index, which a simulated log gives without making its frame."""
        return self.frame.index

    def __len__(self) -> int:
        return len(self.frame)

    def __repr__(self) -> str:
        return (
            f"LoggedData({len(self):,} rows, {len(self.treatments)} treatments, {len(self.schema.proxies)} proxies, "
            f"{len(self.schema.covariates)} covariates)"
        )

    def policy_matrix(self, policy: Any) -> Tensor:
        """The (n, m) probabilities that a policy gives the treatments.

        Args:
            policy: A treatment label; a Series of labels or a DataFrame of probabilities with a column per label,
                both aligned on the index; an (n,) array of labels or an (n, m) array of probabilities in the order
                of `treatments`; or a function from `frame` to any of these.
                A dose is shared between the two ranges around it.
        """
        if self.schema.doses is None:
            return torch.from_numpy(policy_matrix(policy, self.frame, self.treatments))
        doses, chances = dose_values(policy, self.frame, self.treatments, self.further["dose"].cpu().numpy())
        shares = knot_shares(
            *(torch.tensor(each, dtype=torch.float64, device="cpu") for each in (doses, self.treatments))
        )
        return shares if chances is None else torch.from_numpy(chances) @ shares

    def describe(self) -> pd.DataFrame:
        """A row for each column in use: its role, trait, type and number of missing values."""
        schema, seen = self.schema, self.outcome[~self.outcome.isnan()]
        rows = [
            (
                schema.treatment,
                "treatment",
                "",
                "dose" if schema.doses else "binary" if len(self.treatments) == 2 else "categorical",
                0,
            ),
            (
                schema.outcome,
                "outcome",
                "",
                "time" if "event" in schema.design else "binary" if len(seen.unique()) == 2 else "continuous",
                len(self) - len(seen),
            ),
        ]
        for role, columns in (("proxy", schema.proxies), ("covariate", schema.covariates)):
            for column in columns:
                missing = int(np.isnan(column_values(self.frame, column, role, [])).sum())
                kind = "date" if column.dates else "choices" if column.separator else column.kind
                own = "verified" if column.verified else "replicate" if column.replicate else role
                rows.append((column.name, own, column.trait or "", "raw" if column.raw else kind, missing))
        kinds = _TYPES | ({"event": "categorical"} if schema.competing else {})
        for role, name in schema.design.items():
            if (at := next((at for at, row in enumerate(rows) if row[0] == name), None)) is None:
                rows.append((name, role, "", kinds.get(role, "continuous"), 0))
            else:
                rows[at] = (name, f"covariate, {role}", *rows[at][2:])
        return pd.DataFrame(rows, columns=["column", "role", "trait", "type", "missing"]).set_index("column")

    def to_bytes(self) -> bytes:
        """The whole frame and its index, without pickle."""
        findings = [[each.code, each.message, each.subject, dict(each.figures)] for each in self.findings]
        notes = {"warnings": self.warnings, "dropped": self.dropped, "findings": findings}
        if "entry_weights" in self.further:
            notes["entry_weights"] = self.further["entry_weights"].tolist()
        return frame_to_bytes(self.frame, notes)

    @classmethod
    def from_bytes(cls, raw: bytes, schema: Schema) -> "LoggedData":
        """Rebuild a log from `to_bytes` and its schema.

        Args:
            raw: What `to_bytes` returned.
            schema: That log's schema.
        """
        frame, notes = frame_from_bytes(raw)
        match notes:
            case {"warnings": list(warnings), "dropped": int(dropped)}:
                known = (Finding(*each) for each in notes.get("findings", ()))
                # The rows were screened, and any periods joined, before they were saved.
                data = replace(_whole(encode_rows(with_numbers(frame, schema), schema)), dropped=dropped)
                if len(saved := notes.get("entry_weights", ())) == len(data):
                    data = _with_entry_weights(data, torch.tensor(saved, dtype=torch.float64))
                return with_findings(data, matched(map(str, warnings), known, "warning"))
        raise DataError("The saved rows are damaged. Fit the model again.")


def learned_schema(
    assigned: Assignment, tally_of: Callable[[Hashable], Tally], rows: pd.DataFrame
) -> tuple[Schema, list[Finding]]:
    """All that is learned from a table, given the tallies of its columns and a sample of complete `rows`."""
    tally_of = cache(tally_of)
    assigned, derived = without_derived(assigned, rows)
    schema, inferred = infer_schema(assigned, assigned.outline.treatments, tally_of, rows)
    schema, form = with_propensity_form(rows, schema, arm_codes(rows, schema.treatment, schema))
    schema, unequal = with_replicates(schema, rows)
    schema, alone = with_views(with_vectors(with_noise(schema, assigned, rows), assigned, rows), assigned, rows)
    return replace(schema, missing=declared_in(rows)), [
        *derived,
        *inferred,
        *screen(rows, schema, tally_of, {request.name: request.declared for request in assigned.features}),
        *score_findings(schema, assigned, len(rows)),
        *form,
        *unequal,
        *alone,
        *censoring_findings(rows, schema),
    ]


def encode_rows(frame: pd.DataFrame, schema: Schema, drop: bool = False) -> LoggedData:
    """Encode some rows of a log. Unlike a whole log, they may all have a weight of zero or lack an outcome."""
    kept, treatment, outcome = complete_rows(frame, schema, drop)
    kept = with_axes(_with_rows(kept), schema.blocks) if schema.blocks else kept
    proxies, covariates, warnings = encode(_with_rows(kept), schema)
    columns = design_columns(kept, schema)
    if schema.doses is not None:
        columns["dose"] = numbers(kept, find_column(kept, schema.treatment, "treatment"))
    if "propensity" in columns:
        columns["propensity"] = logged_propensities(kept, schema, columns["propensity"], treatment)
    if "imputation" in columns and "cluster" not in columns:
        # A unit has the same place in each copy. Only the tests of the model rely on that, and no interval does.
        columns["cluster"] = pd.Series(columns["imputation"]).groupby(columns["imputation"]).cumcount().to_numpy()
    design = {role: torch.tensor(values) for role, values in columns.items()}
    data = LoggedData(
        kept.copy(),
        schema,
        proxies,
        covariates,
        torch.tensor(treatment),
        torch.tensor(outcome),
        weights=design.pop("weights", None),
        clusters=design.pop("cluster", None),
        propensities=design.pop("propensity", None),
        further=design,
    )
    return noting(data, warnings, len(frame) - len(kept))


def complete_rows(frame: pd.DataFrame, schema: Schema, drop: bool) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The rows that have a treatment and, if the schema needs one, an outcome, with their codes and outcomes."""
    treatment = find_column(frame, schema.treatment, "treatment")
    outcome = find_column(frame, schema.outcome, "outcome")
    codes, outcomes = arm_codes(frame, treatment, schema), numbers(frame, outcome)
    _check_times(frame, schema, outcomes)
    lacking = np.isnan(outcomes) & (schema.missing_outcomes == "refuse")
    for role, name, missing in (("treatment", treatment, codes < 0), ("outcome", outcome, lacking)):
        if missing.any() and not drop:
            raise DataError(
                f"The {role} column {show(name)} is missing in {where_first(frame, missing)}. Fill it in, or drop "
                f"such rows with --drop-incomplete (drop_incomplete=True in Python).{_OR_BALANCE * (role == 'outcome')}"
            )
    keep = (codes >= 0) & ~lacking
    return frame if keep.all() else frame[keep], codes[keep], outcomes[keep]


def replace_outcome(data: LoggedData, schema: Schema) -> LoggedData:
    """The same rows under a schema that differs only in its outcome and that outcome's event."""
    outcomes = numbers(data.frame, find_column(data.frame, schema.outcome, "outcome"))
    _check_times(data.frame, schema, outcomes)
    if schema.missing_outcomes == "refuse" and (missing := np.isnan(outcomes)).any():
        raise DataError(
            f"The outcome column {show(schema.outcome)} is missing in {where_first(data.frame, missing)}. "
            f"Fill it in, or fit anew with it as the outcome.{_OR_BALANCE}"
        )
    further = {role: values for role, values in data.further.items() if role != "event"}
    if "event" in schema.design:
        columns = design_columns(data.frame, schema)
        further["event"] = torch.tensor(columns["event"], device=data.outcome.device)
    return replace(data, schema=schema, outcome=torch.tensor(outcomes, device=data.outcome.device), further=further)


def _check_times(frame: pd.DataFrame, schema: Schema, outcomes: np.ndarray) -> None:
    if "event" in schema.design and (lacking := np.isnan(outcomes)).any():
        check_times_given(frame, schema, lacking)


def _with_event_labels(frame: pd.DataFrame, schema: Schema) -> tuple[Schema, list[Finding]]:
    if (name := schema.design.get("event")) is None:
        return schema, []
    return with_event_labels(schema, count_labels(frame[name]), ValueLabels.of(frame, name))


def informed_treatments(data: LoggedData) -> set[Any]:
    """The treatments that have a row with an outcome and a weight above zero."""
    weights = torch.ones_like(data.outcome) if data.weights is None else data.weights
    rows = informative(data.outcome.cpu().numpy(), (weights * data.further.get("counts", 1)).cpu().numpy())
    return {data.treatments[code] for code in np.unique(data.treatment.cpu().numpy()[rows])}


def _whole(data: LoggedData) -> LoggedData:
    """What needs all rows of a log: the check that each treatment has an outcome, and the weights for delayed entry."""
    logged = [data.treatments[code] for code in data.treatment.unique().tolist()]
    check_informative(data.schema, logged, informed_treatments(data))
    further = data.further
    if "entry" not in further or not further["entry"].any():
        return data
    given = (torch.ones_like(data.outcome) if data.weights is None else data.weights) / further.get("entry_weights", 1)
    features = hazard_features(data.schema, data.proxies, data.covariates, further)
    follow_up = data.treatment, data.outcome, further["event"], further["entry"]
    units = given / given.mean() * further.get("counts", 1)
    return _with_entry_weights(data, entry_weights(features, *follow_up, units))


def _with_entry_weights(data: LoggedData, values: Tensor) -> LoggedData:
    """In place of any that it has."""
    given = 1 if data.weights is None else data.weights / data.further.get("entry_weights", 1)
    return replace(data, weights=given * values, further={**data.further, "entry_weights": values})


def subset(data: LoggedData, index: Tensor) -> LoggedData:
    """Some rows of a log, by their positions or by a mask."""
    index = index.to(data.treatment.device)
    tensors = {name: value[index] for name, value in vars(data).items() if isinstance(value, Tensor)}
    further = {role: values[index] for role, values in data.further.items()}
    return replace(data, frame=data.frame.iloc[index.cpu().numpy()], further=further, **tensors)  # type: ignore[arg-type]


def with_findings(data: LoggedData, findings: Sequence[Finding]) -> LoggedData:
    return replace(data, warnings=tuple(sentences(findings)), _findings=tuple(findings))


def noting(data: LoggedData, findings: Iterable[Finding], dropped: int) -> LoggedData:
    """The same log with more warnings, and with the count of the rows dropped from it."""
    text = (
        f"Dropped {dropped:,} {'row' if dropped == 1 else 'rows'} without a treatment or an outcome. "
        "Estimates describe the rows that remain."
    )
    own = [Finding("dropped_rows", text, figures={"rows": dropped})] if dropped else []
    return with_findings(replace(data, dropped=dropped), [*findings, *data.findings, *own])


def _with_numeric_outcome(frame: pd.DataFrame, schema: Schema) -> tuple[pd.DataFrame, list[Finding]]:
    """The frame with the codes of an outcome that has value labels, and a warning that says which they are."""
    frame, changed = with_codes(frame, [find_column(frame, schema.outcome, "outcome")])
    return frame, [
        Finding(
            "outcome_codes",
            f"The outcome {show(name)} is taken as the codes of its labels: "
            f"{show_all(f'{code} = {label}' for label, code in ValueLabels.of(frame, name).codes.items())}.",
            name,
        )
        for name in changed
    ]


def _outcome_findings(data: LoggedData, main: Schema | None = None) -> list[Finding]:
    """Those that belong to the outcome and its event. For a further outcome, `main` is the schema of the first."""
    frame, schema = data.frame, data.schema
    return [*screen(frame, schema, roles=("outcome", "event")), *censoring_findings(frame, schema, main)]


def _with_rows(table: Any, missing: Missing = ()) -> pd.DataFrame:
    if not len(frame := as_frame(table)):
        raise DataError("The table has no rows with a treatment and an outcome. Check the file, and any filter on it.")
    return MissingValues.of(missing, frame.columns).emptied(frame)


def _check_indexes(inputs: Mapping[str, Any]) -> None:
    indexes = [(name, each.index) for name, each in inputs.items() if isinstance(each, pd.Series | pd.DataFrame)]
    for name, index in indexes[1:]:
        first, usual = indexes[0]
        if len(index) == len(usual) and not index.equals(usual):
            text = (
                f"The index of {name} differs from that of {first}, and rows are matched by position. Put them in one "
                "frame for from_frame, or pass .to_numpy() if their order is already the same."
            )
            # Labels that differ cannot have been meant to match the rows.
            if index.nlevels == usual.nlevels and index.isin(usual).all():
                raise DataError(text)
            warn(Finding("matched_by_position", text, name), stacklevel=4)


def _columns(prefix: str, array: Any) -> dict[str, np.ndarray]:
    if isinstance(array, Tensor):
        array = array.detach().cpu().numpy()
    # A list keeps its own cells, since NumPy would turn a NaN among words into the word "nan".
    values = np.asarray(array, dtype=object if isinstance(array, list | tuple) else None)
    if values.ndim not in (1, 2):
        raise DataError(f"The {prefix} array has the shape {values.shape}. Give one or two dimensions, rows first.")
    return {f"{prefix}_{index}": column for index, column in enumerate(np.atleast_2d(values.T))}
