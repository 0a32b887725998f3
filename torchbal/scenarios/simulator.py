"""A simulator of confounded logs with any number of latent dimensions, proxies and treatments."""

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbal._internal.checks import check_counts
from torchbal._internal.linalg import running_sums
from torchbal._internal.memory import check_memory
from torchbal.data.limits import MAX_COLUMNS
from torchbal.errors import DataError
from torchbal.latent import Draws
from torchbal.scenarios.checks import as_parameter
from torchbal.scenarios.links import LINKS, Link, find_link
from torchbal.scenarios.proxies import Proxies
from torchbal.scenarios.samplers import Streams, draw_indices, draw_tilted_gaussian, sobol_chunks
from torchbal.scenarios.scenario import Sample
from torchbal.scenarios.stacks import MOST_LEVELS, SampleStack, Simulated, as_frame, as_log, column_names, copy_on

# The log and the posterior have a random stream each, so that one seed can serve both.
_LOG_STREAM, _POSTERIOR_STREAM = 0, 1
_INTEGRATION_BITS, _CHUNK_BITS, _CACHED_CHUNK_BITS = 20, 17, 13
# The bytes that each uniform number of a stack takes, with all that is made of it.
_VARIATE_BYTES = 64
_GRID_REACH, _GRID_POINTS = 7.0, 2801
# A log is drawn in chunks of so many points. A CPU is fastest with few logs at once, and a GPU with many.
_CHUNK_POINTS, _DEVICE_POINTS = 2**17, 2**22
_EDGE = 1e-15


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
        self._columns = column_names(self.proxies)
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
        return self._as_sample(self._generate(self._uniforms(n, [seed])))

    @cached_property
    def value(self) -> float:
        """The true value of the simulator's policy, by quasi-Monte Carlo integration over 2²⁰ points."""
        return self._integrate("cpu")

    def value_of(self, policy: Any) -> float:
        """The true value of a policy, as a quasi-Monte Carlo integral. For the paper's links it is within 3e-4.

        Args:
            policy: A treatment label, or a function from the frame of proxies to a policy.
        """

        def on_proxies(frame: pd.DataFrame) -> Any:
            return policy(frame[self._columns]) if callable(policy) else policy

        values = [
            float((self._as_sample(rows).data.policy_matrix(on_proxies) * rows.potential_outcomes).sum(-1).mean())
            for rows in map(self._generate, self._population(_CHUNK_BITS, "cpu"))
        ]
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
        check_counts(0, seed=seed)
        proxies = torch.tensor(sample.data.frame[self._columns].to_numpy(dtype=np.float64))
        return Draws(self._draw_stack(proxies[None], sample.data.treatment.cpu()[None], draws, [seed])[0])

    def _draw_stack(self, proxies: Tensor, treatment: Tensor, draws: int, seeds: Sequence[int]) -> Tensor:
        """(logs, n, draws, p): `posterior` for proxies (logs, n, q) in the table's units, on the simulator's device."""
        check_counts(1, draws=draws)
        if self.classes is not None:
            sampler, points = self._draw_classes, max(draws, len(self.classes))
        elif all(block.is_linear for block in self.proxies):
            sampler, points = self._draw_by_rejection, draws
        elif len(self.covariance) == 1:
            sampler, points = self._draw_on_grid, max(draws, _GRID_POINTS)
        else:
            raise DataError("Nonlinear proxies have an exact posterior in one dimension only. Use a learned one.")
        size, groups = min(proxies.shape[1], max(1, _CHUNK_POINTS // points)), []
        together = max(1, (_CHUNK_POINTS if proxies.is_cpu else _DEVICE_POINTS) // (size * points))
        for first in range(0, len(seeds), together):
            logs = slice(first, first + together)
            generators = [np.random.default_rng([_POSTERIOR_STREAM, seed]) for seed in seeds[logs]]
            streams = Streams(generators, proxies.device)
            chunks = zip(proxies[logs].split(size, dim=1), treatment[logs].split(size, dim=1), strict=True)
            drawn = [
                sampler(values.flatten(0, 1), arms.flatten(), draws, streams).unflatten(0, arms.shape)
                for values, arms in chunks
            ]
            groups.append(torch.cat(drawn, dim=1))
        return torch.cat(groups)

    @property
    def _design(self) -> Hashable:
        """Equal for portable simulators that differ only in their outcome or policy, and so share their posteriors."""
        tensors = [self.covariance, self.classes, self.treatment_slopes, self.treatment_offsets]
        tensors += [part for block in self.proxies for part in (block.loadings, block.offsets)]
        settings = [(block.noise, block.levels, block.link, block.missing) for block in self.proxies]
        return repr([None if part is None else part.tolist() for part in tensors]), *settings

    @property
    def _variates(self) -> list[int]:
        return [len(self.covariance), *(block.variates for block in self.proxies), 1, 1, 1]

    @property
    def _is_portable(self) -> bool:
        """Whether its rows may be made in any number and on any device. A user's own code may allow neither."""
        return (
            type(self).sample is Simulator.sample
            and all(type(block) is Proxies for block in self.proxies)
            and all(link in LINKS.values() for link in (self.link, *(block.link for block in self.proxies)))
            and max(len(self.treatment_slopes), *(block.levels or 0 for block in self.proxies)) <= MOST_LEVELS
            and len(self._columns) <= MAX_COLUMNS
        )

    def _on(self, device: torch.device | str) -> Self:
        twin = copy_on(self, device)
        twin.proxies = tuple(copy_on(block, device) for block in self.proxies)
        return twin

    def _sample_stack(self, n: int, seeds: Sequence[int], device: torch.device | str) -> SampleStack:
        """What `sample` gives for each seed, made at once on `device`. The simulator must be portable."""
        size = _VARIATE_BYTES * len(seeds) * n * sum(self._variates)
        check_memory(size, f"Simulating {len(seeds) * n:,} rows", "Simulate fewer.", torch.device(device))
        twin = self._on(device)
        rows = twin._generate(self._uniforms(n, seeds).to(device))
        rows = Simulated(*(part.unflatten(0, (len(seeds), n)) for part in rows))
        return SampleStack.of(self.proxies, rows, twin._policy(rows.proxies))

    def _value_on(self, device: torch.device | str) -> float:
        """`value`, which is integrated on `device` if it is not yet known."""
        if "value" not in vars(self) and type(self).value is Simulator.value and self._is_portable:
            self.value = self._on(device)._integrate(device)
        return self.value

    def _uniforms(self, n: int, seeds: Sequence[int]) -> Tensor:
        """The n rows of each seed in turn. They come from the host, so that a seed gives one log on every device."""
        uniforms = np.empty((len(seeds), n, sum(self._variates)))
        for seed, rows in zip(seeds, uniforms, strict=True):
            np.random.default_rng([_LOG_STREAM, seed]).random(out=rows)
        return torch.from_numpy(uniforms.reshape(len(seeds) * n, -1))

    def _generate(self, uniforms: Tensor) -> Simulated:
        """Map uniform numbers to rows."""
        z, proxies, potential = self._before_treatment(uniforms := uniforms.clamp(_EDGE, 1 - _EDGE))
        propensities = self._log_propensities(z).exp()
        treatment = _choose(propensities, uniforms[:, -3:-2])
        outcome = potential.gather(1, treatment[:, None]) + _noise(self.outcome_noise, uniforms[:, -1:])
        return Simulated(z, proxies, propensities, treatment, potential, outcome[:, 0])

    def _before_treatment(self, uniforms: Tensor, *, quick: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """Z, the proxies and the potential outcomes: the one definition that sampling and integration share.

        `quick` proxies take half the time and differ by rounding. A seed's log must not, but an integral may.
        """
        latent, *blocks, _, inner, _ = uniforms.split(self._variates, dim=1)
        if self.classes is None:
            z = torch.special.ndtri(latent) @ torch.linalg.cholesky_ex(self.covariance).L.T
        else:
            z = self._class_indicators[_choose(self.classes, latent[:, :1])]
        pairs = zip(self.proxies, blocks, strict=True)
        parts = [block._generate(z, own, _quick_quantile) if quick else block.generate(z, own) for block, own in pairs]
        proxies = parts[0] if quick and len(parts) == 1 else torch.cat(parts, dim=1)
        return z, proxies, self.link(z @ self.outcome_slopes.T + self.outcome_offsets + _noise(self.index_noise, inner))

    @property
    def _class_indicators(self) -> Tensor:
        return torch.eye(len(self.covariance), dtype=torch.float64, device=self.covariance.device)

    def _integrate(self, device: torch.device | str) -> float:
        bits = _CACHED_CHUNK_BITS if torch.device(device).type == "cpu" and self._is_portable else _CHUNK_BITS
        means, quick = [], self._is_portable
        for points in self._population(bits, device):
            _, proxies, potential = self._before_treatment(points.clamp_(_EDGE, 1 - _EDGE), quick=quick)
            means.append((self._policy(proxies) * potential).sum() / len(points))
        return float(torch.stack(means).mean())

    def _population(self, bits: int, device: torch.device | str) -> Iterator[Tensor]:
        return sobol_chunks(sum(self._variates), _INTEGRATION_BITS, bits, device)

    def _as_sample(self, rows: Simulated) -> Sample:
        counts = rows.treatment.bincount(minlength=len(self.treatment_slopes))
        if not counts.all():
            raise DataError(f"None of the {len(rows.z)} rows got treatment {int(counts.argmin())}. Simulate more rows.")
        data = as_log(as_frame(rows, self.proxies), self.proxies)
        return Sample(data, self._policy(rows.proxies), rows.z, rows.propensities, rows.potential_outcomes)

    def _policy(self, proxies: Tensor) -> Tensor:
        # A softmax along a short last dimension is not vectorized.
        return (self.policy_slopes @ proxies.nan_to_num().mT).softmax(-2).mT.contiguous()

    def _log_propensities(self, z: Tensor) -> Tensor:
        return (z @ self.treatment_slopes.T + self.treatment_offsets).log_softmax(-1)

    def _blocks(self, proxies: Tensor) -> list[tuple[Proxies, Tensor]]:
        return list(zip(self.proxies, proxies.split([len(block) for block in self.proxies], dim=1), strict=True))

    def _tabulate(self, support: Tensor, proxies: Tensor, treatment: Tensor) -> Tensor:
        """Return the (n, K) log likelihoods of the rows at each of the points `support` (K, p)."""
        table = self._log_propensities(support).T[treatment]
        return table + sum(block.log_likelihood(support, values[:, None]) for block, values in self._blocks(proxies))

    def _draw_classes(self, proxies: Tensor, treatment: Tensor, draws: int, streams: Streams) -> Tensor:
        assert self.classes is not None
        support = self._class_indicators
        return support[draw_indices(self._tabulate(support, proxies, treatment) + self.classes.log(), draws, streams)]

    def _draw_on_grid(self, proxies: Tensor, treatment: Tensor, draws: int, streams: Streams) -> Tensor:
        grid = torch.linspace(-_GRID_REACH, _GRID_REACH, _GRID_POINTS, dtype=torch.float64, device=proxies.device)
        cells = draw_indices(self._tabulate(grid[:, None], proxies, treatment) - grid**2 / 2, draws, streams)
        within = (streams.draw("random", *cells.shape) - 0.5) * (grid[1] - grid[0])
        return (grid[cells] + within)[..., None]

    def _draw_by_rejection(self, proxies: Tensor, treatment: Tensor, draws: int, streams: Streams) -> Tensor:
        """Fold the continuous proxies into the Gaussian prior. The remaining factors are log-concave."""
        precision = torch.linalg.inv_ex(self.covariance).inverse.expand(len(proxies), -1, -1)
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

        return draw_tilted_gaussian(precision, shift, concave, curvature, draws, streams)


def _choose(probabilities: Tensor, chance: Tensor) -> Tensor:
    return (chance > running_sums(probabilities)[..., :-1]).sum(-1)


def _quick_quantile(uniforms: Tensor) -> Tensor:
    return (2 * uniforms).sub_(1).erfinv_().mul_(2**0.5)


def _noise(scale: float, uniforms: Tensor) -> Tensor | float:
    return scale * torch.special.ndtri(uniforms) if scale else 0.0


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
