"""Real questionnaire items as proxies, with a simulated treatment and outcome whose effect is known."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import expit

from torchbal._internal.checks import check_counts
from torchbal.data import read_table
from torchbal.errors import DataError
from torchbal.scenarios.departures import effect_sample
from torchbal.scenarios.scenario import Sample


@dataclass(frozen=True)
class RealItems:
    """Each log shows four to six of a scale's items. Of the rest, half drive the treatment and half the outcome.

    The two hidden blocks confound through whatever they really share, which need not be what the shown items measure.

    Args:
        path: A table of complete answers. A scale is the columns with one name apart from a number, such as E1 to E10.
        traits: How many of its scales a log uses. Each needs at least eight items.
        scale: The name of the one scale to use, such as "E". By default each log draws its own.
        confounding: The slope of the treatment's log odds. With 0 a coin decides.
        totals: Whether to record only the total of the shown items, with Cronbach's alpha as its reliability.
    """

    path: str
    traits: int = 1
    scale: str | None = None
    confounding: float = 1.0
    totals: bool = False
    value = 1.0

    @cached_property
    def _scales(self) -> list[pd.DataFrame]:
        check_counts(1, traits=self.traits)
        table = read_table(self.path)
        names = table.columns.astype(str).str.rstrip("0123456789")
        scales = [table.loc[:, names == name] for name in names.unique() if (names == name).sum() >= 8]
        scales = [own for own in scales if self.scale in (None, str(own.columns[0]).rstrip("0123456789"))]
        if len(scales) < self.traits:
            raise DataError(
                f"{self.path} has {len(scales)} scales of at least eight items, and {self.traits} are needed."
            )
        return scales

    def sample(self, n: int, seed: int = 0) -> Sample:
        rng, scales = np.random.default_rng([5, seed]), self._scales
        check_counts(1, len(scales[0]), n=n)
        rows, shown, blocks = rng.choice(len(scales[0]), n, replace=False), {}, []
        alphas: dict[str, float] = {}
        for number in rng.permutation(len(scales))[: self.traits]:
            items = scales[number].iloc[:, rng.permutation(scales[number].shape[1])]
            values = ((items - items.mean()) / items.std()).to_numpy()
            keys = np.sign(np.linalg.eigh(values.T @ values)[1][:, -1])
            count, keyed = rng.integers(4, 7), values * keys * np.sign(keys.sum() or 1)
            shown[f"scale {number + 1}"] = items.iloc[rows, :count]
            if self.totals:
                own, name = keyed[rows, :count], f"total {number + 1}"
                shown[f"scale {number + 1}"] = pd.DataFrame({name: own.sum(1)}, items.index[rows])
                alphas[name] = float(count / (count - 1) * (1 - own.var(0).sum() / own.sum(1).var()))
            totals = [part.sum(1) for part in np.array_split(keyed[:, count:], 2, axis=1)]
            blocks.append([(total / total.std())[rows] for total in totals])
        first, second = np.sum(blocks, 0) / self.traits**0.5
        treatment = (rng.random(n) < expit(self.confounding * first)).astype(int)
        frame = pd.concat(shown.values(), axis=1).reset_index(drop=True)
        frame = frame.assign(treatment=treatment, outcome=self.value * treatment + 2 * second + rng.normal(size=n))
        proxies = {name: list(part) for name, part in shown.items()}
        return effect_sample(frame, np.mean(blocks, 1).T, proxies=proxies, reliability=alphas or None)
