"""A user's table as the scenario of a run."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import torch

from torchbal._internal.collecting import collected_warnings
from torchbal.data.files.reading import read_table
from torchbal.data.logged import LoggedData
from torchbal.data.policies import FromColumn, FromProbabilities, parse_policy
from torchbal.errors import DataError
from torchbal.estimators.methods.sharing import digest
from torchbal.roles import REQUIRED
from torchbal.scenarios.scenario import Sample

_READING = ("decimal", "delimiter", "encoding", "header_line", "sheet", "keep_case")


def load_table(settings: Mapping[str, Any], policies: Sequence[str | None] = ()) -> LoggedData:
    """From the group `data`. The `policies` may name further columns that hold treatments."""
    given = {name: value for name, value in settings.items() if value is not None}
    if absent := [f"data.{name}" for name in ("path", *REQUIRED) if name not in given]:
        raise DataError(
            f"Missing {', '.join(absent)}. Name the table and its columns, as in data.path=log.csv data.treatment=t "
            "data.outcome=y \"data.proxies='q*'\"."
        )
    reading = {name: given.pop(name) for name in (*_READING, "missing") if name in given}
    if "cluster" in given:
        reading["identifiers"] = [str(given["cluster"])]
        reading["keep_case"] = reading.get("keep_case") or reading["identifiers"]
    columns = (parse_policy(text) for text in policies if text)
    labels = [str(given["treatment"]), *(str(each.name) for each in columns if isinstance(each, FromColumn))]
    return LoggedData.from_frame(read_table(str(given.pop("path")), labels=labels, **reading), **given)


class TableScenario:
    """One question about one log. Its `value` is NaN unless the truth is given, and replicates differ only in seed."""

    def __init__(
        self, table: "Table", policy: str, reference: str | None, truth: float | None, policy_values: str | None = None
    ) -> None:
        """`policy_values` is a fingerprint of the columns that the policies read, so that a change ends the run."""
        self.data, self.value = table.data, math.nan if truth is None else float(truth)
        self.policy, self.reference = (None if text is None else self._policy(text) for text in (policy, reference))

    def _policy(self, text: str) -> Any:
        """A dose is kept as it is, since the matrix would have only its ranges."""
        matrix = self.data.policy_matrix(policy := parse_policy(text, self.data.treatments))
        return matrix if self.data.schema.doses is None else policy

    def sample(self, n: int, seed: int = 0) -> Sample:
        assert self.policy is not None
        return Sample(self.data, self.policy, self.data.proxies[:, :0], reference=self.reference)


class Table:
    """A run builds it once for all of its questions. `rows` is their fingerprint, so that changed ones end the run."""

    def __init__(self, settings: Mapping[str, Any], policies: Sequence[str | None], rows: str) -> None:
        with collected_warnings():
            self.data = load_table(settings, policies)


def fingerprint(data: LoggedData) -> str:
    tensors = (
        data.proxies,
        data.covariates,
        data.treatment,
        data.outcome,
        data.weights,
        data.clusters,
        data.propensities,
    )
    return digest(*tensors, *data.further.values()).hex()[:16]


def _policy_values(data: LoggedData, texts: Sequence[str | None]) -> dict[str, str]:
    policies = (parse_policy(text, data.treatments) for text in texts if text)
    tables = [policy(data.frame) for policy in policies if isinstance(policy, FromColumn | FromProbabilities)]
    hashes = (torch.tensor(pd.util.hash_pandas_object(each, index=False).to_numpy().view("int64")) for each in tables)
    return {"policy_values": digest(*hashes).hex()[:16]} if tables else {}


def table_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """The scenarios and the size that stand for a run's table and its questions."""
    policy, reference, truth = (settings[key] for key in ("policy", "reference", "truth"))
    data = load_table(settings["data"], [policy, reference])
    first, *later = (f"always:{label}" for label in data.treatments)
    questions = [(policy, reference)] if policy else [(each, reference or first) for each in (first, *later)]
    questions = [pair for pair in questions if pair[0] != pair[1]] or questions
    if truth is not None and (len(questions) > 1 or isinstance(truth, bool) or not isinstance(truth, int | float)):
        raise DataError("truth is one number for one question. Choose that with policy=always:LABEL and reference=....")
    table = {"_target_": f"{__name__}.Table", "settings": settings["data"], "policies": [policy, reference]}
    shared = {"_target_": f"{__name__}.TableScenario", "table": table | {"rows": fingerprint(data)}, "truth": truth}
    scenarios = {
        " - ".join(filter(None, pair)): shared
        | dict(zip(("policy", "reference"), pair, strict=True))
        | _policy_values(data, pair)
        for pair in questions
    }
    return {"scenarios": scenarios, "sizes": [len(data)]}
