"""The likelihood of the factor and class models by Fisher's identity.

A row's score is the posterior mean of the score that it would have with Z known, so the guide needs no gradient.
"""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from torchbal._internal.cores import mapped
from torchbal.latent.defining.nodes import Nodes, Spread
from torchbal.latent.fitting.at_draws import AtDraws
from torchbal.latent.fitting.climbing import DrawClimber
from torchbal.latent.fitting.information import Information
from torchbal.latent.fitting.likelihood import Joint, Likelihood, Result, flat_gradient
from torchbal.latent.fitting.prepared import Prepared
from torchbal.latent.fitting.surrogate import Surrogate, linearized
from torchbal.latent.rows import Rows, rows_of
from torchbal.latent.settings import LatentTuning

# A chunk costs some thousand small operations, so it is large, as far as its largest tensor allows.
_CHUNK_WORK, _CHUNK_VALUES = 16_000_000, 2_500_000


class AnalyticLikelihood(DrawClimber, Likelihood):
    """Its gradient holds the draws still, which is exact where they integrate exactly, unless it `follows_draws`."""

    precision = torch.float32
    """Of the terms that need every draw, when fitting. Their rounding is far below the error of the draws."""

    _counting = threading.Lock()
    _prepared: Sequence[Prepared] = ()
    _latest: Sequence[Nodes] = ()
    _here: Sequence[Nodes] = ()
    _held: Sequence[Nodes] = ()

    @cached_property
    def _surrogate(self) -> Surrogate:
        return Surrogate(self.module)

    @cached_property
    def follows_draws(self) -> bool:
        """Whether the gradient of the sum over the rows goes through the draws too.

        Heavy tails in several dimensions leave a few draws with most of the weight. A fit that held those still would
        gain from their errors without end, and drive a proxy's noise to zero on the way.
        """
        return self._surrogate.heavy_tails and not self.module.discrete and self.module.dimensions > 1

    @property
    def _drawn_columns(self) -> int:
        """How many values a draw needs in the largest tensor. Normal proxies need none."""
        module: Any = self.module
        continuous, *others = module.measurement.widths
        return max(
            continuous * self._surrogate.heavy_tails, *others, module.dimensions, module.treatment.features.levels
        )

    @cached_property
    def row_work(self) -> int:
        """Of one evaluation."""
        module: Any = self.module
        _, binary, ordinal, categorical = widths = module.measurement.widths
        per_draw = binary + 2 * ordinal + categorical + 4 * (module.dimensions + module.treatment.features.levels)
        if module.discrete and not any(each.kind == "paths" for each in module.repairs):
            per_draw -= categorical  # Their chances are one table for all rows.
        per_draw += 8 * (widths[0] * self._surrogate.heavy_tails + 2 * module.dimensions * self._surrogate.reshaped)
        return (
            module.draw_count(self.draws) * per_draw
            + 30 * sum(widths[:3])
            + (5 if module.discrete else 30) * categorical
        )

    @property
    def chunks_per_row(self) -> float:
        largest = self.module.draw_count(self.draws) * self._drawn_columns
        return max(self.row_work / _CHUNK_WORK, largest / _CHUNK_VALUES)

    def _chunk_rows(self) -> int:
        """Chunks come in pairs of one size, which two cores finish together."""
        chunks = self.size * self.chunks_per_row
        return self.size if chunks < 0.5 else max(64, math.ceil(self.size / (2 * math.ceil(chunks / 2))))

    def _map(self, function: Callable[[Any], Result], items: Sequence[Any]) -> Iterator[Result]:
        return mapped(function, items, self.tilt.device)

    def _prepare(self, rows: Rows) -> Prepared:
        return Prepared(self.module, rows, self.draws, self.seed)

    def _at_draws(self, own: Prepared, z: Tensor, precision: torch.dtype) -> AtDraws:
        with self._counting:
            self.work += own.rows.size * self.row_work
        found = AtDraws(self.module, own.rows, z, self._surrogate.terms(own.rows, z, own.complete), precision)
        found.log_joint += own.log_jacobian
        return found

    def _gradient(self, found: AtDraws, factors: Tensor) -> Tensor:
        return flat_gradient(found.linearized(factors), self.parameters.values(), retain=True)

    def _gradient_through(self, own: Prepared, spread: Spread, found: AtDraws, factors: Tensor) -> Tensor:
        with self._counting:
            self.work += found.rows.size * self.row_work
        moments, pulls = found.moments_and_pulls(factors)
        moved = spread.linearized(pulls, factors.sum(0), own.standard)
        return flat_gradient(linearized(found.terms, factors, moments) + moved, self.parameters.values())

    def _joint(self, rows: Rows, precision: torch.dtype = torch.float64) -> Joint:
        nodes = (own := self._prepare(rows)).nodes()
        found = self._at_draws(own, nodes.z, precision)
        return Joint(nodes.z, found.log_joint + nodes.log_volume, partial(self._gradient, found))

    def _joint_known(self, rows: Rows, z: Tensor, log_mass: Tensor) -> Joint:
        return Joint(z, log_mass, partial(self._gradient, self._at_draws(self._prepare(rows), z, torch.float64)))

    @torch.no_grad()
    def _of_rows(self, rows: Rows) -> Tensor:
        return self._joint(rows, self.precision).log_mass.logsumexp(0)

    @torch.enable_grad()
    def unpenalized(self) -> tuple[Tensor, Tensor]:
        def of_chunk(number: int) -> tuple[Tensor, Tensor, Nodes | None]:
            own = self._prepared[number] if self._prepared else self._prepare(self.chunks[number])
            spread, weights = own.spread() if self.follows_draws else None, self.weights[number]
            if spread is None:
                nodes = self._held[number] if self._held else own.nodes()
            else:
                with torch.no_grad():
                    nodes = spread.nodes(own.standard)
            found = self._at_draws(own, nodes.z, self.precision)
            value, factors = found.marginal(nodes.log_volume, weights)
            if spread is not None:
                return value, self._gradient_through(own, spread, found, factors), None
            return value, self._gradient(found, factors), nodes

        values, gradients, latest = zip(*self._map(of_chunk, range(len(self.chunks))), strict=True)
        self._latest = () if self.follows_draws else latest
        return torch.stack(values).sum(), torch.stack(gradients).sum(0)

    def _inverse(self, information: Information) -> Callable[[Tensor], Tensor]:
        """Blocks take each proxy to be pinned down by the others, though all can move together with Z.

        Only the prior resists that, with an information of about 1 per row. EM is slow for the same reason.
        """
        if not self.groups.gt(0).any() or not (changes := self._surrogate.module.slack_directions()):
            return information.solve
        zeros = self._named(torch.zeros_like(self.tilt))
        slack = torch.stack([parameters_to_vector((zeros | own).values()) for own in changes])
        return lambda gradient: information.solve(gradient) + (slack @ gradient) @ slack / self.size

    def _mark(self, members: Tensor) -> None:
        self._here = self._latest if members else self._here

    def _hold(self, members: Tensor) -> None:
        self._held = self._held or (self._here if members else ())

    def _release(self, members: Tensor) -> Tensor:
        released, self._held = members & bool(self._held), () if members else self._held
        return released

    def maximize(self, *arguments: Any, **options: Any) -> bool:
        self._prepared = list(map(self._prepare, self.chunks))
        try:
            return super().maximize(*arguments, **options)
        finally:
            self._prepared = self._held = self._here = self._latest = ()

    @torch.no_grad()
    def row_scores(self, rows: Rows) -> Tensor:
        nodes = (own := self._prepare(rows)).nodes()
        found = self._at_draws(own, nodes.z, self.precision)
        with self._counting:
            self.work += rows.size * self._score_work
        return self._gradients_by_row(found.by_row(self._copy, nodes.log_volume), rows.size)

    @cached_property
    def _copy(self) -> Surrogate:
        """Its parameters can be swapped while other threads read the model's."""
        unchanged = self.module.encoder, self.module.schema
        return deepcopy(self._surrogate, {id(each): each for each in unchanged})

    def slopes_along(self, direction: Tensor) -> Tensor:
        return torch.cat(list(self._map(lambda rows: self.row_scores(rows) @ direction, self._narrow(self.chunks))))

    @cached_property
    def groups(self) -> Tensor:
        """Parameters leave the one large block while it is too large: each proxy's, or each arm's covariate slopes."""
        few, many = self.tuning.whole_information
        most = min(many, max(few, self.size // self.tuning.rows_per_parameter))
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

    def count_work(self, evaluations: int, rough_matrices: int) -> None:
        """Add the `work` that a stack has done in its place, on which the length of a search depends."""
        rows = math.ceil(self.size / self._rough_stride)
        self.work += evaluations * self.size * self.row_work + rough_matrices * rows * (
            self.row_work + self._score_work
        )

    @property
    def _score_work(self) -> int:
        """Of a row's score, beyond its evaluation."""
        return 3 * self.row_work + 15 * len(self.tilt)

    @property
    def _rough_stride(self) -> int:
        return rough_stride(self.size, int(self.groups.eq(0).sum()), self.tuning)

    def information(self, *, rough: bool = False) -> Information:
        stride = self._rough_stride if rough else 1
        some = rows_of(torch.cat(parts)[::stride] for parts in zip(*self.chunks, strict=True))
        chunks, weights = list(some.split(self.chunks[0].size)), torch.cat(self.weights)[::stride]
        return self._information_of(chunks, weights, rough).grown(stride, self.tuning.prior_scale)


def rough_stride(rows: int, parameters: int, tuning: LatentTuning) -> int:
    """A rough information matrix for so many parameters takes every so many of the rows."""
    return max(1, rows // max(tuning.rough_rows, tuning.rows_per_parameter * parameters))
