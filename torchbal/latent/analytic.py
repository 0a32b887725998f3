"""The likelihood of the factor and class models by Fisher's identity.

A row's score is the posterior mean of the score that it would have with Z known, so the guide needs no gradient.
"""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.func import functional_call, grad, vmap

from torchbal.latent.information import Information
from torchbal.latent.rows import Rows
from torchbal.latent.scoring import Likelihood, flat_gradient
from torchbal.latent.surrogate import Surrogate
from torchbal.threads import exclusive

_CHUNK_VALUES = 4_000_000
# The information matrix is whole up to this many parameters, and up to the larger number if the rows are many.
_FEW_PARAMETERS, _MANY_PARAMETERS = 500, 1500
_ROWS_PER_PARAMETER = 3
_ROUGH_ROWS = 2000


class AnalyticLikelihood(Likelihood):
    """Its gradient holds the draws still, which is exact where they integrate exactly."""

    rounds, steps, close = 10, 15, 0.02
    precision = torch.float32
    """Of the terms that need every draw, when fitting. Their rounding is far below the error of the draws."""

    @cached_property
    def _surrogate(self) -> Surrogate:
        return Surrogate(self.module)

    @cached_property
    def row_work(self) -> int:
        """Of one evaluation."""
        module: Any = self.module
        _, binary, ordinal, categorical = widths = module.measurement.widths
        per_draw = binary + 2 * ordinal + categorical + 4 * (module.dimensions + len(module.schema.treatments))
        per_draw += 8 * (widths[0] * self._surrogate.heavy_tails + 2 * module.dimensions * self._surrogate.reshaped)
        return module.draw_count(self.draws) * per_draw + 30 * sum(widths)

    @property
    def tolerance(self) -> float:
        """What is left spreads over all parameters, so this moves an estimate by some 3% of its standard error."""
        return max(self.close, len(self.tilt) / 1000)

    def _chunk_rows(self) -> int:
        return max(64, _CHUNK_VALUES // max(self.row_work, sum(value.numel() for value in self.parameters.values())))

    def _joint(
        self, rows: Rows, z: Tensor, precision: torch.dtype = torch.float64
    ) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        joint, moments = self._surrogate.log_joint(rows, z, precision)
        self.work += rows.size * self.row_work

        @torch.enable_grad()
        def gradient(factors: Tensor) -> Tensor:
            return flat_gradient(self._surrogate(rows, z, factors, moments(factors, False)), self.parameters.values())

        return joint, gradient

    def log_joint(self, rows: Rows, z: Tensor) -> Tensor:
        """(B, n), without a gradient."""
        return self._joint(rows, z, self.precision)[0]

    @torch.no_grad()
    def _of_rows(self, rows: Rows) -> Tensor:
        nodes = self.module.nodes(rows, self.draws, self.seed)
        return (self.log_joint(rows, nodes.z) + nodes.log_volume).logsumexp(0)

    @torch.no_grad()
    def unpenalized(self) -> tuple[Tensor, Tensor]:
        value, total = self.tilt.new_zeros(()), torch.zeros_like(self.tilt)
        for rows, weights in zip(self.chunks, self.weights, strict=True):
            nodes = self.module.nodes(rows, self.draws, self.seed)
            joint, gradient = self._joint(rows, nodes.z, self.precision)
            joint = joint + nodes.log_volume
            values = joint.logsumexp(0)
            value, total = value + weights @ values, total + gradient(weights * (joint - values).exp())
        return value, total

    @torch.no_grad()
    def row_scores(self, rows: Rows) -> Tensor:
        def one(parameters: dict[str, Tensor], row: Rows, z: Tensor, factors: Tensor, moments: list[Tensor]) -> Tensor:
            arguments = (
                Rows(*(part[None] for part in row)),
                z[:, None],
                factors[:, None],
                [part[None] for part in moments],
            )
            return functional_call(self._surrogate, parameters, arguments)

        nodes = self.module.nodes(rows, self.draws, self.seed)
        joint, moments = self._surrogate.log_joint(rows, nodes.z, self.precision)
        self.work += rows.size * (3 * self.row_work + 15 * len(self.tilt))
        mass = (joint + nodes.log_volume).softmax(0)
        values = {f"module.{name}": value.detach() for name, value in self.parameters.items()}
        with exclusive(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")
            scores = vmap(grad(one), in_dims=(None, 0, 1, 1, 0))(values, rows, nodes.z, mass, moments(mass, True))
        return torch.cat([part.reshape(rows.size, -1) for part in scores.values()], -1)

    def slopes_along(self, direction: Tensor) -> Tensor:
        return torch.cat([self.row_scores(rows) @ direction for rows in self.chunks])

    @cached_property
    def groups(self) -> Tensor:
        """Parameters leave the one large block while it is too large: each proxy's, or each arm's covariate slopes."""
        rows = sum(chunk.size for chunk in self.chunks)
        most = min(_MANY_PARAMETERS, max(_FEW_PARAMETERS, rows // _ROWS_PER_PARAMETER))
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
        rows = sum(chunk.size for chunk in self.chunks)
        stride = max(1, rows // max(_ROUGH_ROWS, _ROWS_PER_PARAMETER * int(self.groups.eq(0).sum()))) if rough else 1
        if stride == 1:
            return super().information()
        some = Rows(*(torch.cat(parts)[::stride] for parts in zip(*self.chunks, strict=True)))
        pairs = zip(
            some.split(self.chunks[0].size), torch.cat(self.weights)[::stride].split(self.chunks[0].size), strict=True
        )
        return Information.from_scores(
            (self.row_scores(chunk) * own.sqrt()[:, None] for chunk, own in pairs), self.groups
        ).grown(stride)

    def _accepts(self, gain: Tensor, slope: Tensor, new_slope: Tensor) -> bool:
        """The draws move with the parameters, which blurs small gains, so there the slopes decide."""
        return super()._accepts(gain, slope, new_slope) or bool(gain > -1 - slope and new_slope.abs() < 0.8 * slope)
