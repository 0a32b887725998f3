"""Many hidden traits, of which a few directions confound the treatment through a function that is far from linear."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from scipy.special import expit

from torchbal._internal.checks import check_counts
from torchbal.errors import DataError
from torchbal.latent import Draws
from torchbal.scenarios.departures import effect_sample
from torchbal.scenarios.scenario import Sample

_NOISE = 0.5
_SHAPES: dict[str, Callable[..., np.ndarray]] = {
    "product": lambda a, b, c: 1.5 * np.tanh(a * b + abs(c) - 0.8),
    "fold": lambda a, b, c: 1.5 * (abs(a) - 0.8) + np.sin(2 * b),
    "ring": lambda a, b, c: 1.5 * np.tanh(0.8 * (a**2 + b**2 - 1.4)) + 0.3 * c,
    "saddle": lambda a, b, c: 1.2 * np.tanh(a**2 - b**2) + 0.5 * np.tanh(2 * c),
    "largest": lambda a, b, c: 1.8 * (np.max(np.abs([a, b, c]), 0) - 1.3),
}


@dataclass(frozen=True)
class ManyDimensions:
    """Independent normal traits, each seen once with a noise of 0.5. The mean effect is 1.

    With three fixed orthogonal directions a, b and c, and a function g of them, the chance of treatment is
    0.05 + 0.9 expit(g + a/2), and the outcome is 2g + T(1 + a/2) with a noise of 0.5.

    Args:
        shape: Of g: "product", "fold", "ring", "saddle" or "largest".
        dimensions: The number of traits.
        linear: Whether two more directions u and v confound: 0.4u + 0.5v joins the log odds, and 2u the outcome.
    """

    shape: str = "product"
    dimensions: int = 10
    linear: bool = False
    value = 1.0

    def __post_init__(self) -> None:
        if self.shape not in _SHAPES:
            raise DataError(f"There is no shape {self.shape!r}. Choose from {', '.join(_SHAPES)}.")
        check_counts(5 if self.linear else 3, 200, dimensions=self.dimensions)

    def _parts(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The chance of treatment, the untreated mean and the effect, at traits (..., p)."""
        normal = np.random.default_rng([15, self.dimensions]).normal(size=(3 + 2 * self.linear, self.dimensions))
        a, b, c, *further = np.moveaxis(z @ np.linalg.qr(normal.T)[0], -1, 0)
        confounding, (u, v) = _SHAPES[self.shape](a, b, c), further or (0, 0)
        chance = 0.05 + 0.9 * expit(confounding + a / 2 + 0.4 * u + 0.5 * v)
        return chance, 2 * (confounding + u), self.value + a / 2

    def sample(self, n: int, seed: int = 0) -> Sample:
        rng = np.random.default_rng([16, seed])
        z, noise = rng.normal(size=(2, n, self.dimensions))
        chance, untreated, effect = self._parts(z)
        treatment = (rng.random(n) < chance).astype(int)
        outcome = untreated + treatment * effect + _NOISE * rng.normal(size=n)
        frame = pd.DataFrame(z + _NOISE * noise).add_prefix("x").assign(treatment=treatment, outcome=outcome)
        return effect_sample(frame, z, proxies="x*")

    def posterior(self, sample: Sample, draws: int = 50, seed: int = 0) -> Draws:
        """Exact draws: those given the proxies are accepted with the chance of the row's treatment."""
        rng, frame, share = np.random.default_rng([17, seed]), sample.data.frame, 1 / (1 + _NOISE**2)
        means = np.repeat(share * frame.filter(like="x").to_numpy(), draws, 0)
        treated, z, waiting = np.repeat(frame["treatment"].to_numpy(), draws), means.copy(), np.arange(len(means))
        while len(waiting):
            z[waiting] = means[waiting] + (1 - share) ** 0.5 * rng.normal(size=(len(waiting), self.dimensions))
            waiting = waiting[(rng.random(len(waiting)) < self._parts(z[waiting])[0]) != treated[waiting]]
        return Draws(torch.from_numpy(z).view(len(frame), draws, -1))
