"""Random worlds that obey the paper's assumptions, and in which no mechanism has the form of a built-in model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from scipy.special import expit, ndtr, softmax

from torchbal._internal.checks import check_counts
from torchbal.latent import Draws
from torchbal.latent.rows import slices
from torchbal.scenarios.departures import effect_sample
from torchbal.scenarios.scenario import Sample

Array = np.ndarray

_WORLD_STREAM, _LOG_STREAM, _POSTERIOR_STREAM = 18, 19, 20
_REFERENCE_ROWS = 4000
_CANDIDATES, _MOVES, _ROWS_AT_ONCE = 1024, 24, 64
_LEAST_CHANCE = 0.02

# A trait as an increasing function of its normal score, with a variance near 1.
_LAWS: dict[str, Callable[[Array], Array]] = {
    "normal": lambda score: score,
    "skewed": lambda score: (np.exp(0.5 * score) - 1.13) / 0.6,
    "flat": lambda score: (ndtr(score) - 0.5) * 12**0.5,
    "bimodal": lambda score: 0.7 * np.tanh(4 * score) + 0.4 * score,
    "heavy": lambda score: np.sinh(0.7 * score) / 0.9,
}
_CURVES: dict[str, Callable[[Array], Array]] = {
    "straight": lambda trait: trait,
    "saturating": lambda trait: np.tanh(1.5 * trait),
    "hinged": lambda trait: np.maximum(trait, 0),
    "exponential": lambda trait: np.exp(0.7 * np.minimum(trait, 3)),
    "wavy": lambda trait: trait + np.sin(2.5 * trait),
    "folded": np.abs,
}
# The method of NumPy's generator that draws it, its standard deviation, its log density and its distribution function.
_NOISES: dict[str, tuple[float, Callable[[Array], Array], Callable[[Array], Array]]] = {
    "normal": (1.0, lambda e: -(e**2) / 2, ndtr),
    "laplace": (2**0.5, lambda e: -np.abs(e), lambda e: 0.5 - np.sign(e) * np.expm1(-np.abs(e)) / 2),
    "gumbel": (1.28, lambda e: -e - np.exp(-np.maximum(e, -30)), lambda e: np.exp(-np.exp(-np.maximum(e, -30)))),
}


@dataclass(frozen=True, eq=False)
class _Proxy:
    """A curve of one direction of the traits, plus noise. The reading may then be cut into levels, or exponentiated."""

    direction: Array
    shift: float
    curve: str
    center: float
    scale: float
    noise: str
    noise_size: float
    noise_slope: float
    cuts: Array
    exponentiated: bool

    @classmethod
    def drawn(cls, rng: np.random.Generator, trait: int, reference: Array) -> "_Proxy":
        direction = np.eye(reference.shape[1])[trait]
        if rng.random() < 0.15:
            direction[rng.integers(len(direction))] += rng.uniform(0.3, 0.7)
        direction *= rng.choice([-1, 1]) / (reference @ direction).std()
        shift, curve = rng.uniform(-0.6, 0.6), str(rng.choice(list(_CURVES)))
        values = _CURVES[curve](reference @ direction - shift)
        noise = str(rng.choice(list(_NOISES), p=[0.5, 0.25, 0.25]))
        size, slope = rng.uniform(0.7, 1.3) / _NOISES[noise][0], rng.uniform(-0.6, 0.6) * (rng.random() < 0.2)
        settings = direction, shift, curve, values.mean(), values.std() * rng.choice([-1, 1]), noise, size, slope
        levels = rng.choice([0, 2, 3, 5], p=[0.5, 0.2, 0.1, 0.2])
        shares = rng.dirichlet(np.full(levels, 6.0)).cumsum()[:-1] if levels else np.empty(0)
        cuts = np.quantile(cls(*settings, np.empty(0), False).sample(rng, reference), shares)
        return cls(*settings, cuts, not levels and rng.random() < 0.2)

    def _law(self, traits: Array) -> tuple[Array, Array]:
        """The reading's location and scale."""
        index = traits @ self.direction - self.shift
        mean = (_CURVES[self.curve](index) - self.center) / self.scale
        return mean, self.noise_size * np.exp(self.noise_slope * np.tanh(index))

    def sample(self, rng: np.random.Generator, traits: Array) -> Array:
        mean, scale = self._law(traits)
        reading = mean + scale * getattr(rng, self.noise)(size=len(traits))
        if len(self.cuts):
            return np.digitize(reading, self.cuts)
        return np.exp(reading / 2) if self.exponentiated else reading

    def log_likelihood(self, values: Array, traits: Array) -> Array:
        """(n, B) for values (n,) and traits (n, B, p), up to a constant of each row."""
        (mean, scale), (_, log_density, below) = self._law(traits), _NOISES[self.noise]
        if not len(self.cuts):
            reading = 2 * np.log(values) if self.exponentiated else values
            return log_density((reading[:, None] - mean) / scale) - np.log(scale)
        edges, level = np.r_[-1e3, self.cuts, 1e3], values.astype(int)[:, None]
        return np.log(
            np.maximum(below((edges[level + 1] - mean) / scale) - below((edges[level] - mean) / scale), 1e-300)
        )


@dataclass(frozen=True, eq=False)
class _Network:
    """One hidden layer with random weights, scaled to a mean of 0 and a variance of 1 on some reference inputs."""

    weights: Array
    biases: Array
    outputs: Array
    center: float

    @classmethod
    def drawn(cls, rng: np.random.Generator, reference: Array, scales: Array) -> "_Network":
        weights = 1.5 * rng.normal(size=(len(scales), 8)) * scales[:, None] / np.linalg.norm(scales)
        biases, outputs = rng.normal(size=(2, 8))
        values = cls(weights, biases, outputs, 0.0)(reference)
        return cls(weights, biases, outputs / values.std(), values.mean() / values.std())

    def __call__(self, inputs: Array) -> Array:
        return np.tanh(inputs @ self.weights + self.biases) @ self.outputs - self.center


class World:
    """One world's mechanisms. The traits are functions of normal scores, whose means depend on the covariates."""

    def __init__(self, rng: np.random.Generator, traits: int | None) -> None:
        drawn, covariates = rng.integers(1, 4, size=2)
        count = traits or int(drawn)
        self.laws, self.signs = rng.choice(list(_LAWS), count), rng.choice([-1, 1], count)
        loadings = rng.uniform(-0.65, 0.65, count)
        self.root = 0.93 * np.linalg.cholesky(np.outer(loadings, loadings) + np.diag(1 - loadings**2))
        self.slopes = 0.35 * rng.normal(size=(covariates, count)) / covariates**0.5
        self.bends = 0.3 * rng.normal(size=(covariates, count)) * (rng.random((covariates, 1)) < 0.3)
        known, noise = rng.normal(size=(_REFERENCE_ROWS, covariates)), rng.normal(size=(_REFERENCE_ROWS, count))
        reference = self.traits(known, noise)
        self.proxies = [
            _Proxy.drawn(rng, trait, reference) for trait in range(count) for _ in range(rng.integers(4, 8))
        ]
        self.proxies = [self.proxies[j] for j in rng.permutation(len(self.proxies))]
        scales = np.r_[np.ones(count), np.full(covariates, 0.4 * (rng.random() < 0.25))]
        self.score, self.baseline = (_Network.drawn(rng, np.c_[reference, known], scales) for _ in range(2))
        self.confounding, self.offset = rng.uniform(1.0, 1.6), rng.uniform(-0.4, 0.4)
        self.treatment_slopes, self.outcome_slopes = 0.4 * rng.normal(size=(2, covariates)) / covariates**0.5
        self.effect_slopes, self.outcome_noise = 0.7 * rng.normal(size=count), rng.uniform(0.5, 1.2)

    def traits(self, known: Array, noise: Array) -> Array:
        """(..., p), from the covariates (..., c) and independent standard normal noise (..., p)."""
        scores = known @ self.slopes + (np.abs(known) - 0.8) @ self.bends + noise @ self.root.T
        return np.stack([_LAWS[law](scores[..., k]) for k, law in enumerate(self.laws)], -1) * self.signs

    def _inputs(self, known: Array, traits: Array) -> Array:
        return np.concatenate([traits, np.broadcast_to(known, (*traits.shape[:-1], known.shape[-1]))], -1)

    def chance(self, known: Array, traits: Array) -> Array:
        odds = self.confounding * self.score(self._inputs(known, traits)) + known @ self.treatment_slopes + self.offset
        return _LEAST_CHANCE + (1 - 2 * _LEAST_CHANCE) * expit(odds)

    def untreated(self, known: Array, traits: Array) -> Array:
        inputs = self._inputs(known, traits)
        return 1.5 * self.score(inputs) + self.baseline(inputs) + known @ self.outcome_slopes

    def effect(self, noise: Array) -> Array:
        """An odd function of symmetric noise, plus 1, so that its mean is exactly 1."""
        return 1 + 0.5 * np.tanh(noise @ self.effect_slopes)

    def draws(self, rng: np.random.Generator, proxies: Array, known: Array, treated: Array, count: int) -> Array:
        """(n, count, p): resampled from the prior by their likelihood, and then moved by Metropolis steps."""

        def log_likelihood(noise: Array) -> Array:
            chance = self.chance(known[:, None], traits := self.traits(known[:, None], noise))
            of_proxies = (
                each.log_likelihood(values, traits) for each, values in zip(self.proxies, proxies.T, strict=True)
            )
            return sum(of_proxies, np.log(np.where(treated[:, None], chance, 1 - chance)))

        noise = rng.normal(size=(len(known), max(_CANDIDATES, 4 * count), len(self.root)))
        totals = softmax(value := log_likelihood(noise), 1).cumsum(1)
        places = (np.arange(count) + rng.random((len(known), 1))) / count
        chosen = np.stack(list(map(np.searchsorted, totals[:, :-1], places)))
        noise, value = np.take_along_axis(noise, chosen[..., None], 1), np.take_along_axis(value, chosen, 1)
        for _ in range(_MOVES):
            # This proposal leaves the normal prior as it is, so the likelihood alone decides.
            moved = 0.9 * noise + 0.19**0.5 * rng.normal(size=noise.shape)
            accepted = -rng.exponential(size=value.shape) < (new := log_likelihood(moved)) - value
            noise, value = np.where(accepted[..., None], moved, noise), np.where(accepted, new, value)
        return self.traits(known[:, None], noise)


@dataclass(frozen=True, eq=False, kw_only=True)
class WorldSample(Sample):
    world: World


@dataclass(frozen=True)
class RandomWorlds:
    """Each seed draws a world of its own, and a log from it. The mean effect is 1 in all of them.

    A world has one to three correlated traits, each normal, skewed, flat, bimodal or heavy-tailed, which depend on one
    to three covariates. Each trait has four to seven proxies: a straight, saturating, hinged, exponential, wavy or
    folded curve, plus normal, heavy-tailed or skewed noise of about the same size. Some proxies reflect two traits, and
    in some the noise grows with the trait. Half are cut into two, three or five levels. A random network gives the log
    odds of treatment, and the outcome is that network plus another. In a quarter of the worlds the covariates enter
    both networks.

    Args:
        family: Another number gives other worlds for the same seeds.
        traits: Their number in every world. None draws it.
        world: With a number, all seeds give logs of that one world.
    """

    family: int = 0
    traits: int | None = None
    world: int | None = None
    value = 1.0
    realizations = 1_000_000
    """A run then gives each replicate its own number as the seed, so that every size of log has the same worlds."""

    def __post_init__(self) -> None:
        check_counts(0, family=self.family, world=self.world or 0)
        check_counts(1, 10, traits=1 if self.traits is None else self.traits)

    def sample(self, n: int, seed: int = 0) -> WorldSample:
        check_counts(1, n=n)
        check_counts(0, seed=seed)
        number = seed if self.world is None else self.world
        world = World(np.random.default_rng([_WORLD_STREAM, self.family, number]), self.traits)
        rng = np.random.default_rng([_LOG_STREAM, self.family, seed])
        known, noise = rng.normal(size=(n, len(world.slopes))), rng.normal(size=(n, len(world.root)))
        traits = world.traits(known, noise)
        treatment = (rng.random(n) < world.chance(known, traits)).astype(int)
        outcome = (
            world.untreated(known, traits) + treatment * world.effect(noise) + rng.normal(0, world.outcome_noise, n)
        )
        frame = pd.DataFrame({f"x{j}": proxy.sample(rng, traits) for j, proxy in enumerate(world.proxies)})
        frame = frame.join(pd.DataFrame(known).add_prefix("c")).assign(treatment=treatment, outcome=outcome)
        return WorldSample(**vars(effect_sample(frame, traits, proxies="x*", covariates="c*")), world=world)

    def posterior(self, sample: WorldSample, draws: int = 50, seed: int = 0) -> Draws:
        """Draws from the true posterior, given each row's proxies, covariates and treatment."""
        check_counts(1, draws=draws)
        rng, frame = np.random.default_rng([_POSTERIOR_STREAM, seed]), sample.data.frame
        columns = *(frame.filter(regex=rf"^{name}\d").to_numpy(float) for name in "xc"), frame["treatment"].to_numpy()
        parts = (
            sample.world.draws(rng, columns[0][rows], columns[1][rows], columns[2][rows], draws)
            for rows in slices(len(frame), _ROWS_AT_ONCE)
        )
        return Draws(torch.from_numpy(np.concatenate(list(parts))))
