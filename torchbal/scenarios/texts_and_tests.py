"""Logs for the manual's own Pyro models: counts of words, and a test on which some only guess. The effect is 1."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from torchbal.scenarios.departures import effect_sample
from torchbal.scenarios.scenario import Sample


@dataclass(frozen=True)
class WordCounts:
    """Each row has a text of so many `words` from a `vocabulary`. Its shares of three topics are the confounder."""

    vocabulary: int = 24
    words: int = 30
    value = 1.0

    def sample(self, n: int, seed: int = 0) -> Sample:
        rng = np.random.default_rng([11, seed])
        topics, shares = rng.dirichlet(np.full(self.vocabulary, 0.3), 3), rng.dirichlet(np.full(3, 0.8), n)
        frame = pd.DataFrame(rng.multinomial(self.words, shares @ topics)).add_prefix("word_")
        frame["treatment"] = (rng.random(n) < expit(2 * (shares[:, 0] - shares[:, 1]))).astype(int)
        confounded = 6 * shares[:, 0] + 3 * shares[:, 2] ** 2
        frame["outcome"] = self.value * frame["treatment"] + confounded + rng.normal(size=n)
        return effect_sample(frame, shares, proxies="word_*", types={"word_*": "raw"})


@dataclass(frozen=True)
class GuessedTest:
    """So many yes/no `items` measure an ability, which is the confounder. A share of `guessers` toss a coin at each."""

    items: int = 12
    guessers: float = 0.15
    value = 1.0

    def sample(self, n: int, seed: int = 0) -> Sample:
        rng = np.random.default_rng([12, seed])
        age, rest, noise = rng.normal(size=(3, n))
        ability = 0.4 * age + rest
        logits = rng.uniform(1, 2.5, self.items) * (ability[:, None] - np.linspace(-1.5, 1.5, self.items))
        chances = np.where(rng.random((n, 1)) < self.guessers, 0.5, expit(logits))
        frame = pd.DataFrame((rng.random(chances.shape) < chances).astype(int)).add_prefix("item_").assign(age=age)
        frame["treatment"] = (rng.random(n) < expit(ability + 0.3 * age)).astype(int)
        frame["outcome"] = self.value * frame["treatment"] + 1.5 * ability + np.tanh(ability) + 0.5 * age + noise
        return effect_sample(frame, ability, proxies="item_*", covariates="age")
