"""The benchmarks that are built on real tables. torchbal does not ship those, so each reads the user's copy."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchbal.errors import DataError
from torchbal.estimators.methods.questions import RowEffects
from torchbal.scenarios import Sample
from torchbal.scenarios.departures import effect_sample

_IHDP_SOURCE = (
    "Copy the folder datasets/IHDP/csv of https://github.com/AMLab-Amsterdam/CEVAE, and give its path in "
    "TORCHBAL_IHDP or as scenario.path."
)
_TWINS_SOURCE = (
    "Copy datasets/twins.csv of https://github.com/bradyneal/realcause, and give its path in TORCHBAL_TWINS or as "
    "scenario.path."
)
_IHDP_COLUMNS = ["treatment", "outcome", "counterfactual", "mean_0", "mean_1", *(f"x{k + 1}" for k in range(25))]
_TWINS_ANSWERS = ["T", "y0", "y1", "yf", "y_cf", "Propensity"]


def _read(path: Path, source: str, **options: Any) -> pd.DataFrame:
    try:
        return pd.read_csv(path, dtype=float, **options)
    except (OSError, ValueError) as error:
        raise DataError(f"The benchmark's table {path} cannot be read ({error}). {source}") from error


@dataclass(frozen=True)
class Ihdp:
    """Of Hill (2011): real covariates, with simulated outcomes and no hidden confounder. A file is one replicate.

    Args:
        path: The folder of the files ihdp_npci_1.csv and onward.
        row_effects: Whether to ask for each row's effect, and not for their mean.
    """

    path: str
    row_effects: bool = False

    def _file(self, number: int) -> Path:
        return Path(self.path, f"ihdp_npci_{number + 1}.csv")

    def _table(self, number: int) -> pd.DataFrame:
        table = _read(self._file(number), _IHDP_SOURCE, header=None)
        if table.shape[1] != len(_IHDP_COLUMNS):
            raise DataError(f"{self._file(number)} has {table.shape[1]} columns, and IHDP has 30. {_IHDP_SOURCE}")
        return table.set_axis(_IHDP_COLUMNS, axis=1)

    @cached_property
    def fixed_rows(self) -> int:
        return len(self._table(0))

    @cached_property
    def realizations(self) -> int:
        count = 1
        while self._file(count).exists():
            count += 1
        return count

    def sample(self, n: int, seed: int = 0) -> Sample:
        """The realization with the number `seed`, counted from 0."""
        table = self._table(seed).astype({"treatment": int})
        frame, effects = table.drop(columns=_IHDP_COLUMNS[2:5]), table["mean_1"] - table["mean_0"]
        sample = effect_sample(frame, np.zeros(len(frame)), covariates="x*")
        if self.row_effects:
            return replace(sample, question=RowEffects(), truth=torch.tensor(effects.to_numpy()))
        return replace(sample, truth=float(effects.mean()))


@dataclass(frozen=True)
class Twins:
    """Of Louizos et al. (2017): whether the heavier twin dies less often, with noisy copies of the gestation's length.

    A replicate draws afresh which twin of each pair is seen.

    Args:
        path: The table twins.csv.
        realizations: The most replicates that a run makes, since the peers take minutes for each.
    """

    path: str
    realizations: int = 10

    @cached_property
    def _table(self) -> pd.DataFrame:
        table = _read(Path(self.path), _TWINS_SOURCE, index_col=0)
        if absent := [name for name in (*_TWINS_ANSWERS, "gestatcat1") if name not in table]:
            raise DataError(f"{self.path} has no column {absent[0]!r}. {_TWINS_SOURCE}")
        return table

    @property
    def fixed_rows(self) -> int:
        return len(self._table)

    @property
    def value(self) -> float:
        return float((self._table["y1"] - self._table["y0"]).mean())

    def sample(self, n: int, seed: int = 0) -> Sample:
        table = self._table
        heavier = np.random.default_rng([15, seed]).binomial(1, table["Propensity"])
        frame = table.drop(columns=_TWINS_ANSWERS)
        covariates = [name for name in frame if not str(name).startswith("gestatcat")]
        frame = frame.assign(treatment=heavier, outcome=np.where(heavier, table["y1"], table["y0"]))
        return effect_sample(frame, np.zeros(len(frame)), proxies="gestatcat*", covariates=covariates)
