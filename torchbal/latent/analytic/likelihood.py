"""The likelihood of the factor and class models by Fisher's identity.

A row's score is the posterior mean of the score that it would have with Z known, so the guide needs no gradient.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.func import functional_call, vmap

from torchbal.cores import mapped
from torchbal.latent.analytic.at_draws import AtDraws
from torchbal.latent.analytic.surrogate import Surrogate, linearized
from torchbal.latent.information import Information
from torchbal.latent.rows import Rows
from torchbal.latent.scoring import Likelihood, Result, flat_gradient

if TYPE_CHECKING:
    from torchbal.latent.module import Nodes

_CHUNK_VALUES = 4_000_000
# The information matrix is whole up to this many parameters, and up to the larger number if the rows are many.
_FEW_PARAMETERS, _MANY_PARAMETERS = 500, 1500
_ROWS_PER_PARAMETER = 3
_ROUGH_ROWS = 2000
# A step that promises less than this per row hardly moves the posterior, so the draws stay where they are.
_SMALL_GAIN = 0.01


class AnalyticLikelihood(Likelihood):
    """Its gradient holds the draws still, which is exact where they integrate exactly."""

    rounds, steps, close = 10, 15, 0.02
    adaptive = True
    precision = torch.float32
    """Of the terms that need every draw, when fitting. Their rounding is far below the error of the draws."""

    _counting = threading.Lock()
    _latest: "Sequence[Nodes]" = ()
    _here: "Sequence[Nodes]" = ()
    _held: "Sequence[Nodes]" = ()

    @cached_property
    def _surrogate(self) -> Surrogate:
        return Surrogate(self.module)

    @cached_property
    def row_work(self) -> int:
        """Of one evaluation."""
        module: Any = self.module
        _, binary, ordinal, categorical = widths = module.measurement.widths
        per_draw = binary + 2 * ordinal + categorical + 4 * (module.dimensions + len(module.schema.treatments))
        if module.discrete and not any(each.kind == "paths" for each in module.repairs):
            per_draw -= categorical  # Their chances are one table for all rows.
        per_draw += 8 * (widths[0] * self._surrogate.heavy_tails + 2 * module.dimensions * self._surrogate.reshaped)
        return (
            module.draw_count(self.draws) * per_draw
            + 30 * sum(widths[:3])
            + (5 if module.discrete else 30) * categorical
        )

    @property
    def tolerance(self) -> float:
        """What is left spreads over all parameters, so this moves an estimate by some 3% of its standard error."""
        return max(self.close, len(self.tilt) / 1000)

    def _chunk_rows(self) -> int:
        """Chunks come in pairs of one size, which two cores finish together."""
        values = self.size * self.row_work
        pairs = -(-values // (2 * _CHUNK_VALUES))
        return self.size if values < _CHUNK_VALUES // 2 else max(64, -(-self.size // (2 * pairs)))

    def _map(self, function: Callable[[Any], Result], items: Sequence[Any]) -> Iterator[Result]:
        return mapped(function, items, self.tilt.device)

    def _at_draws(self, raw: Rows, z: Tensor, precision: torch.dtype) -> AtDraws:
        module: Any = self.module
        rows = module.prepared(raw)
        complete = not rows.proxies[:, module.measurement.order[: module.measurement.counts[0]]].isnan().any()
        with self._counting:
            self.work += rows.size * self.row_work
        return AtDraws(module, raw, rows, z, self._surrogate.terms(rows, z, complete), precision)

    def _joint(
        self, rows: Rows, z: Tensor, precision: torch.dtype = torch.float64
    ) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        found = self._at_draws(rows, z, precision)

        def gradient(factors: Tensor) -> Tensor:
            total = linearized(found.terms, factors, found.moments(factors, by_row=False))
            return flat_gradient(total, self.parameters.values(), retain=True)

        return found.log_joint, gradient

    @torch.no_grad()
    def log_joint(self, rows: Rows, z: Tensor) -> Tensor:
        """(B, n), without a gradient."""
        return self._at_draws(rows, z, self.precision).log_joint

    @torch.no_grad()
    def _of_rows(self, rows: Rows) -> Tensor:
        nodes = self.module.nodes(rows, self.draws, self.seed)
        return (self.log_joint(rows, nodes.z) + nodes.log_volume).logsumexp(0)

    @torch.enable_grad()
    def unpenalized(self) -> tuple[Tensor, Tensor]:
        def of_chunk(number: int) -> "tuple[Tensor, Tensor, Nodes]":
            rows, weights = self.chunks[number], self.weights[number]
            with torch.no_grad():
                nodes = self._held[number] if self._held else self.module.nodes(rows, self.draws, self.seed)
            joint, gradient = self._joint(rows, nodes.z, self.precision)
            joint = joint + nodes.log_volume
            values = joint.logsumexp(0)
            return weights @ values, gradient(weights * (joint - values).exp()), nodes

        values, gradients, self._latest = zip(*self._map(of_chunk, range(len(self.chunks))), strict=True)
        return torch.stack(values).sum(), torch.stack(gradients).sum(0)

    def _before_step(self, promised: float) -> None:
        """Near the maximum the draws are held. That saves making them, and the gradient is then exactly the value's."""
        self._here = self._latest
        if not self._held and promised < _SMALL_GAIN * self.size:
            self._held = self._here

    def _climb(
        self, information: Information, tolerance: float, value: Tensor, gradient: Tensor
    ) -> tuple[float, tuple[Tensor, Tensor]]:
        left, state = super()._climb(information, tolerance, value, gradient)
        if self._held and state[0] - value > _SMALL_GAIN * self.size and not self._is_close(left, tolerance):
            self._held = ()
            return left, self()
        return left, state

    def maximize(self, *arguments: Any, **options: Any) -> bool:
        try:
            return super().maximize(*arguments, **options)
        finally:
            self._held = self._here = self._latest = ()

    @torch.no_grad()
    def row_scores(self, rows: Rows) -> Tensor:
        def one(parameters: dict[str, Tensor], row: Rows, z: Tensor, factors: Tensor, moments: list[Tensor]) -> Tensor:
            arguments = Rows(*(part[None] for part in row)), z[:, None], factors[:, None], [m[None] for m in moments]
            return functional_call(self._copy, {f"module.{name}": each for name, each in parameters.items()}, arguments)

        nodes = self.module.nodes(rows, self.draws, self.seed)
        found = self._at_draws(rows, nodes.z, self.precision)
        with self._counting:
            self.work += rows.size * (3 * self.row_work + 15 * len(self.tilt))
        mass = (found.log_joint + nodes.log_volume).softmax(0)
        arguments = found.rows, nodes.z, mass, found.moments(mass, by_row=True)
        return self._gradients_by_row(lambda values: vmap(one, in_dims=(0, 0, 1, 1, 0))(values, *arguments), rows.size)

    @cached_property
    def _copy(self) -> Surrogate:
        """Its parameters can be swapped while other threads read the model's."""
        return deepcopy(self._surrogate)

    def slopes_along(self, direction: Tensor) -> Tensor:
        return torch.cat(list(self._map(lambda rows: self.row_scores(rows) @ direction, self._narrow(self.chunks))))

    @cached_property
    def groups(self) -> Tensor:
        """Parameters leave the one large block while it is too large: each proxy's, or each arm's covariate slopes."""
        most = min(_MANY_PARAMETERS, max(_FEW_PARAMETERS, self.size // _ROWS_PER_PARAMETER))
        apart = self._surrogate.module.separable_parameters()
        owners = torch.cat(
            [
                apart.get(name, torch.zeros_like(value, dtype=torch.long)).flatten()
                for name, value in self.parameters.items()
            ]
        )
        groups = torch.zeros_like(owners)
        for family in sorted((owners > 0, owners < 0), key=lambda members: -int(members.sum())):
            if (groups == 0).sum() > most:
                groups = torch.where(family, owners, groups)
        return groups

    def information(self, *, rough: bool = False) -> Information:
        enough = max(_ROUGH_ROWS, _ROWS_PER_PARAMETER * int(self.groups.eq(0).sum()))
        stride = max(1, self.size // enough) if rough else 1
        some = Rows(*(torch.cat(parts)[::stride] for parts in zip(*self.chunks, strict=True)))
        chunks, weights = list(some.split(self.chunks[0].size)), torch.cat(self.weights)[::stride]
        return self._information_of(chunks, weights, rough).grown(stride)

    def _accepts(self, gain: Tensor, slope: Tensor, new_slope: Tensor) -> bool:
        """Draws that move with the parameters blur the gain, so after a step that fails they are held too."""
        accepted = super()._accepts(gain, slope, new_slope)
        if not accepted and not self._held and new_slope > -slope:
            self._held = self._here
        return accepted
