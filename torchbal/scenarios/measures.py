"""Confounders that show as a score, a text or an image. The effect is 1."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import expit

from torchbal._internal.checks import check_counts
from torchbal.scenarios.departures import effect_sample
from torchbal.scenarios.scenario import Sample


@dataclass(frozen=True)
class NoisyScore:
    """One score of a known reliability, for a trait in which the outcome is curved."""

    reliability: float = 0.7
    value = 1.0

    def sample(self, n: int, seed: int = 0) -> Sample:
        rng = np.random.default_rng([8, seed])
        z, c, error, noise = rng.normal(size=(4, n))
        treatment = (rng.random(n) < expit(z + 0.3 * c)).astype(int)
        outcome = self.value * treatment + 1.5 * z + 0.5 * z**2 + np.tanh(2 * z) + 0.5 * c + noise
        score = z + (1 / self.reliability - 1) ** 0.5 * error
        frame = pd.DataFrame({"score": score, "c": c, "treatment": treatment, "outcome": outcome})
        return effect_sample(frame, z, proxies="score", covariates="c", reliability={"score": self.reliability})


@dataclass(frozen=True)
class HiddenLabel:
    """Real vectors, such as embedded texts or images, whose label confounds and is hidden.

    Args:
        path: A Parquet table with the columns `label` and `vector`.
        views: How many vectors with its label each row shows.
        verified: In how many rows the label is recorded.
        noise: The standard deviation of what is added to each value.
        slope: The label's effect on the outcome. The labels lie evenly from −1.5 to 1.5.
    """

    path: str
    views: int = 1
    verified: int = 0
    noise: float = 0.0
    slope: float = 2.0
    value = 1.0

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        table = pd.read_parquet(self.path)
        return pd.factorize(table["label"], sort=True)[0], np.stack(table["vector"].tolist())

    def sample(self, n: int, seed: int = 0) -> Sample:
        check_counts(1, views=self.views)
        rng, (labels, vectors) = np.random.default_rng([9, seed]), self._table
        own = rng.integers(labels.max() + 1, size=n)
        picks = np.empty((n, self.views), dtype=int)
        for label in np.unique(own):
            pool, shape = np.flatnonzero(labels == label), ((own == label).sum(), self.views)
            # Where the vectors run out they are shuffled anew, so that no two views keep each other's company.
            rounds = [rng.permutation(pool) for _ in range(-(-np.prod(shape) // len(pool)))]
            picks[own == label] = np.resize(np.concatenate(rounds), shape)
        z = np.linspace(-1.5, 1.5, labels.max() + 1)[own]
        treatment = (rng.random(n) < expit(z)).astype(int)
        frame = pd.DataFrame(
            {"treatment": treatment, "outcome": self.value * treatment + self.slope * z + rng.normal(size=n)}
        )
        names = [f"view {number + 1}" for number in range(self.views)]
        for name, index in zip(names, picks.T, strict=True):
            frame[name] = list(vectors[index] + self.noise * rng.normal(size=vectors[index].shape))
        if not self.verified:
            return effect_sample(frame, z, views=dict(zip(names, names, strict=True)))
        frame["label"] = pd.Series(own).map("class {}".format).where(rng.permutation(n) < self.verified)
        return effect_sample(frame, z, views=dict(zip(names, names, strict=True)), verified="label")
