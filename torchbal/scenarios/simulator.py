"""A simulator of confounded logs with any number of latent dimensions, proxies and treatments."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbal._internal.checks import check_counts
from torchbal.data import LoggedData
from torchbal.errors import DataError
from torchbal.latent import Draws
from torchbal.scenarios.checks import as_parameter
from torchbal.scenarios.links import Link, find_link
from torchbal.scenarios.proxies import Proxies
from torchbal.scenarios.samplers import draw_indices, draw_tilted_gaussian
from torchbal.scenarios.scenario import Sample

# The log and the posterior have a random stream each, so that one seed can serve both.
_LOG_STREAM, _POSTERIOR_STREAM = 0, 1
_INTEGRATION_ROWS, _INTEGRATION_CHUNKS = 2**17, 8
_GRID_REACH, _GRID_POINTS = 7.0, 2801
_CHUNK_POINTS = 2**17


class _Rows(NamedTuple):
    z: Tensor
    proxies: Tensor
    propensities: Tensor
    treatment: Tensor
    potential_outcomes: Tensor
    outcome: Tensor


class Simulator:
    """Logs in which Z drives the proxies X, the treatment T and the outcome Y, and a policy that sees only X.

        Z    ~ N(0, Σ), or a one-hot class
        T    ~ softmax(treatment_slopes · Z + treatment_offsets)
        Y(t) = link(outcome_slopes[t] · Z + outcome_offsets[t] + index_noise · ε) + outcome_noise · ε'
        π(X) = softmax(policy_slopes · X), where a missing proxy counts as 0

    The log has the columns x1 ... xq, treatment (0 ... m − 1) and outcome.

    Args:
        proxies: Blocks of proxies, q in all.
        treatment_slopes, outcome_slopes: (m, p).
        treatment_offsets, outcome_offsets: (m,) or one number.
        policy_slopes: (m, q) or one number. The default is the uniform policy.
        link: A name such as "step", or a function of the (n, m) indices.
        index_noise, outcome_noise: The standard deviations of the noise inside the link and after it.
        correlation: Of every pair of latent dimensions, each of which has variance 1.
        classes: (p,) probabilities. If given, Z is the indicator of one of p classes.

    Example:
        >>> scenario = Simulator(
        ...     proxies=[Proxies.per_dimension(2, count=3)],
        ...     treatment_slopes=[[0.5, 0], [-0.5, 0]],
        ...     outcome_slopes=[[1, 0], [0, 1]],
        ... )
        >>> scenario.sample(100, seed=0).z.shape
        torch.Size([100, 2])
    """

    def __init__(
        self,
        *,
        proxies: Sequence[Proxies],
        treatment_slopes: Any,
        outcome_slopes: Any,
        treatment_offsets: Any = 0.0,
        outcome_offsets: Any = 0.0,
        policy_slopes: Any = 0.0,
        link: str | Link = "linear",
        index_noise: float = 0.0,
        outcome_noise: float = 0.0,
        correlation: float = 0.0,
        classes: Any = None,
    ) -> None:
        self.treatment_slopes = as_parameter("treatment_slopes", treatment_slopes, None, None)
        arms, dimensions = self.treatment_slopes.shape
        self.proxies = tuple(proxies)
        if arms < 2:
            raise DataError("`treatment_slopes` has one row. Give a row for each of at least two treatments.")
        if not self.proxies or any(block.loadings.shape[1] != dimensions for block in self.proxies):
            raise DataError(f"Give at least one block of proxies, each with loadings on {dimensions} dimensions.")
        if not (0 <= index_noise < float("inf") and 0 <= outcome_noise < float("inf")):
            raise DataError("`index_noise` and `outcome_noise` are standard deviations. Give numbers of at least 0.")
        self._columns = [f"x{number + 1}" for number in range(sum(map(len, self.proxies)))]
        self.treatment_offsets = as_parameter("treatment_offsets", treatment_offsets, arms)
        self.outcome_slopes = as_parameter("outcome_slopes", outcome_slopes, arms, dimensions)
        self.outcome_offsets = as_parameter("outcome_offsets", outcome_offsets, arms)
        self.policy_slopes = as_parameter("policy_slopes", policy_slopes, arms, len(self._columns))
        self.link, self.index_noise, self.outcome_noise = find_link(link), index_noise, outcome_noise
        self.covariance = _equicorrelated(correlation, dimensions)
        self.classes = None if classes is None else _class_probabilities(classes, dimensions, correlation)

    def sample(self, n: int, seed: int = 0) -> Sample:
        """Simulate `n` rows. Simulators that differ only in their outcome give the same Z, X and T for a `seed`."""
        check_counts(1, n=n)
        check_counts(0, seed=seed)
        uniforms = np.random.default_rng([_LOG_STREAM, seed]).random((n, sum(self._variates)))
        return self._as_sample(self._generate(torch.from_numpy(uniforms)))

    @cached_property
    def value(self) -> float:
        """The true value of the simulator's policy, by quasi-Monte Carlo integration over 2²⁰ points."""
        return float(np.mean([_value(self._policy(rows.proxies), rows) for rows in self._population()]))

    def value_of(self, policy: Any) -> float:
        """The true value of a policy, as a quasi-Monte Carlo integral. For the paper's links it is within 3e-4.

        Args:
            policy: A treatment label, or a function from the frame of proxies to a policy.
        """

        def on_proxies(frame: pd.DataFrame) -> Any:
            return policy(frame[self._columns]) if callable(policy) else policy

        values = [_value(self._as_sample(rows).data.policy_matrix(on_proxies), rows) for rows in self._population()]
        return float(np.mean(values))

    def posterior(self, sample: Sample, draws: int = 50, seed: int = 0) -> Draws:
        """Draw (n, draws, p) independent values of Z given each row's proxies and treatment.

        Classes are enumerated, and a Gaussian Z with linear proxies is drawn by rejection: both are exact.
        Nonlinear proxies of a Gaussian Z need p = 1, and the density is then tabulated in steps of 0.005.

        Args:
            sample: One of this scenario's, of n rows.
            draws: How many per row.
            seed: The only source of randomness.
        """
        check_counts(1, draws=draws)
        check_counts(0, seed=seed)
        if self.classes is not None:
            sampler, points = self._draw_classes, max(draws, len(self.classes))
        elif all(block.is_linear for block in self.proxies):
            sampler, points = self._draw_by_rejection, draws
        elif len(self.covariance) == 1:
            sampler, points = self._draw_on_grid, max(draws, _GRID_POINTS)
        else:
            raise DataError("Nonlinear proxies have an exact posterior in one dimension only. Use a learned one.")
        rng, size = np.random.default_rng([_POSTERIOR_STREAM, seed]), max(1, _CHUNK_POINTS // points)
        proxies = torch.tensor(sample.data.frame[self._columns].to_numpy(dtype=np.float64))
        chunks = zip(proxies.split(size), sample.data.treatment.split(size), strict=True)
        return Draws(torch.cat([sampler(values, treatment, draws, rng) for values, treatment in chunks]))

    @property
    def _variates(self) -> list[int]:
        return [len(self.covariance), *(block.variates for block in self.proxies), 1, 1, 1]

    def _generate(self, uniforms: Tensor) -> _Rows:
        """Map uniform numbers to rows, so that sampling and integration share one definition of the model."""
        latent, *blocks, choice, inner, outer = uniforms.clamp(1e-15, 1 - 1e-15).split(self._variates, dim=1)
        if self.classes is None:
            z = torch.special.ndtri(latent) @ torch.linalg.cholesky(self.covariance).T
        else:
            z = torch.eye(len(self.classes), dtype=torch.float64)[_choose(self.classes, latent[:, :1])]
        proxies = torch.cat([block.generate(z, own) for block, own in zip(self.proxies, blocks, strict=True)], dim=1)
        propensities = self._log_propensities(z).exp()
        treatment = _choose(propensities, choice)
        index = z @ self.outcome_slopes.T + self.outcome_offsets + self.index_noise * torch.special.ndtri(inner)
        potential = self.link(index)
        outcome = potential.gather(1, treatment[:, None]) + self.outcome_noise * torch.special.ndtri(outer)
        return _Rows(z, proxies, propensities, treatment, potential, outcome[:, 0])

    def _population(self) -> Iterator[_Rows]:
        engine = torch.quasirandom.SobolEngine(sum(self._variates), scramble=True, seed=0)
        for _ in range(_INTEGRATION_CHUNKS):
            yield self._generate(engine.draw(_INTEGRATION_ROWS, dtype=torch.float64))

    def _as_sample(self, rows: _Rows) -> Sample:
        counts = rows.treatment.bincount(minlength=len(self.treatment_slopes))
        if not counts.all():
            raise DataError(f"None of the {len(rows.z)} rows got treatment {int(counts.argmin())}. Simulate more rows.")
        frame = pd.DataFrame(rows.proxies.numpy(), columns=self._columns)
        frame = frame.assign(treatment=rows.treatment.numpy(), outcome=rows.outcome.numpy())
        kinds = [block.kind for block in self.proxies for _ in range(len(block))]
        types: dict[Any, Any] = dict(zip(self._columns, kinds, strict=True))
        data = LoggedData.from_frame(
            frame, treatment="treatment", outcome="outcome", proxies=self._columns, types=types
        )
        return Sample(data, self._policy(rows.proxies), rows.z, rows.propensities, rows.potential_outcomes)

    def _policy(self, proxies: Tensor) -> Tensor:
        return (proxies.nan_to_num() @ self.policy_slopes.T).softmax(-1)

    def _log_propensities(self, z: Tensor) -> Tensor:
        return (z @ self.treatment_slopes.T + self.treatment_offsets).log_softmax(-1)

    def _blocks(self, proxies: Tensor) -> list[tuple[Proxies, Tensor]]:
        return list(zip(self.proxies, proxies.split([len(block) for block in self.proxies], dim=1), strict=True))

    def _tabulate(self, support: Tensor, proxies: Tensor, treatment: Tensor) -> Tensor:
        """Return the (n, K) log likelihoods of the rows at each of the points `support` (K, p)."""
        table = self._log_propensities(support).T[treatment]
        return table + sum(block.log_likelihood(support, values[:, None]) for block, values in self._blocks(proxies))

    def _draw_classes(self, proxies: Tensor, treatment: Tensor, draws: int, rng: np.random.Generator) -> Tensor:
        assert self.classes is not None
        support = torch.eye(len(self.classes), dtype=torch.float64)
        return support[draw_indices(self._tabulate(support, proxies, treatment) + self.classes.log(), draws, rng)]

    def _draw_on_grid(self, proxies: Tensor, treatment: Tensor, draws: int, rng: np.random.Generator) -> Tensor:
        grid = torch.linspace(-_GRID_REACH, _GRID_REACH, _GRID_POINTS, dtype=torch.float64)
        cells = draw_indices(self._tabulate(grid[:, None], proxies, treatment) - grid**2 / 2, draws, rng)
        within = torch.from_numpy(rng.random(cells.shape) - 0.5) * (grid[1] - grid[0])
        return (grid[cells] + within)[..., None]

    def _draw_by_rejection(self, proxies: Tensor, treatment: Tensor, draws: int, rng: np.random.Generator) -> Tensor:
        """Fold the continuous proxies into the Gaussian prior. The remaining factors are log-concave."""
        precision = self.covariance.inverse().expand(len(proxies), -1, -1)
        shift = proxies.new_zeros(len(proxies), len(self.covariance))
        contrasts = self.treatment_slopes - self.treatment_slopes.mean(0)
        curvature, discrete = contrasts.T @ contrasts / 2, []
        for block, values in self._blocks(proxies):
            if block.levels is None:
                seen = (~values.isnan()).double() / block.noise**2
                precision = precision + torch.einsum("nk,kp,kq->npq", seen, block.loadings, block.loadings)
                shift = shift + (seen * (values.nan_to_num() - block.offsets)) @ block.loadings
            else:
                curvature = curvature + block.loadings.T @ block.loadings / 2
                discrete.append((block, values))

        def concave(z: Tensor, row: Tensor) -> Tensor:
            chosen = self._log_propensities(z).gather(1, treatment[row, None])[:, 0]
            return chosen + sum(block.log_likelihood(z, values[row]) for block, values in discrete)

        return draw_tilted_gaussian(precision, shift, concave, curvature, draws, rng)


def _choose(probabilities: Tensor, chance: Tensor) -> Tensor:
    return (chance > probabilities.cumsum(-1)[..., :-1]).sum(-1)


def _value(policy: Tensor, rows: _Rows) -> float:
    return float((policy * rows.potential_outcomes).sum(-1).mean())


def _equicorrelated(correlation: float, dimensions: int) -> Tensor:
    lowest = -1 / max(dimensions - 1, 1)
    if not lowest < correlation < 1:
        raise DataError(f"`correlation` is {correlation}. Give a number between {lowest:.3g} and 1.")
    return torch.full((dimensions, dimensions), correlation, dtype=torch.float64).fill_diagonal_(1)


def _class_probabilities(classes: Any, dimensions: int, correlation: float) -> Tensor:
    probabilities = as_parameter("classes", classes, dimensions)
    if (probabilities <= 0).any() or abs(float(probabilities.sum()) - 1) > 1e-6:
        raise DataError("`classes` must be positive probabilities that sum to 1, one per latent dimension.")
    if correlation:
        raise DataError("`correlation` applies to a Gaussian Z. Leave it out when `classes` is given.")
    return probabilities
