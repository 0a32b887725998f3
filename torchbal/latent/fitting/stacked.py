"""The analytic likelihoods of many factor or class models of one shape, each on its own rows.

The members' tensors are stacked along a first dimension, and `vmap` runs the code of a single model on all of them.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from torchbal._internal.linalg import without_tiny
from torchbal._internal.regression import times
from torchbal._internal.stacking import Members, ModuleStack, Tensors
from torchbal._internal.transfers import on_device
from torchbal.latent.defining.nodes import Nodes, Spread
from torchbal.latent.fitting.analytic import AnalyticLikelihood, rough_stride
from torchbal.latent.fitting.at_draws import AtDraws
from torchbal.latent.fitting.climbing import DrawClimber, State
from torchbal.latent.fitting.information import Information, squared
from torchbal.latent.fitting.surrogate import Surrogate
from torchbal.latent.rows import Draws, Rows, rows_of, slices

# In chunks of one model's likelihood. A CPU wants a tile of members in its cache, and a GPU wants few launches.
_TILE_CHUNKS, _ACCELERATOR_TILE_CHUNKS = 2.0, 64
_ACCELERATOR_EVALUATIONS_AT_ONCE = 6


class FitInfluence(NamedTuple):
    """How the error of a latent model's fit reaches an estimate with the gradient g in its parameters."""

    by_row: Tensor
    """(R, n): w_i s_i′I⁻¹g, for the rows' weights w and scores s, and the information I."""
    variance: Tensor
    """(R,): what no row carries, since only the prior pins it down."""
    at_maximum: Tensor
    """(R,): whether the scores add up to about zero, as these formulas assume."""


class _Centers(NamedTuple):
    """The Laplace approximation from which a row's draws follow. Classes need none, and have empty tensors."""

    modes: Tensor
    roots: Tensor

    def take(self, members: Members) -> "_Centers":
        return _Centers(self.modes[members], self.roots[members])

    def where(self, members: Tensor, others: "_Centers") -> "_Centers":
        pairs = zip(self, others, strict=True)
        return _Centers(*(own.where(members.view(-1, *[1] * (own.ndim - 1)), other) for own, other in pairs))


class StackedLikelihood(DrawClimber):
    """`AnalyticLikelihood` for each member of a stack. Its tensors have the members first.

    Args:
        stack: Models without heavy tails or careless rows. Their generative parameters are moved in place.
        rows, weights: Each member's rows, and their sampling weights (R, n), which have the mean 1.
        draws, seed, prefix: As in `Likelihood`.
        precision: Of the terms that need every draw, when fitting.
        guided: Whether the guide's network corrects the Laplace approximation. An untrained one does not.
    """

    def __init__(
        self,
        stack: ModuleStack,
        rows: Rows,
        weights: Tensor,
        draws: int | None = None,
        seed: int = 0,
        prefix: str = "",
        *,
        precision: torch.dtype = AnalyticLikelihood.precision,
        guided: bool = True,
    ) -> None:
        self.stack, self.module, self.tuning = stack, stack.module, stack.module._tuning
        self.weights, self.size, self.seed, self.precision = weights, weights.shape[1], seed, precision
        self._shapes = {name: value.shape for name, value in self.module.generative_parameters(prefix).items()}
        self._surrogate, self._on_cpu = Surrogate(self.module), weights.device.type == "cpu"
        self.look_every = 1 if self._on_cpu else _ACCELERATOR_EVALUATIONS_AT_ONCE
        self.tilt, self.going = torch.zeros_like(self.point), torch.ones_like(weights[:, 0], dtype=torch.bool)
        self.counts = torch.zeros(len(weights), 2, dtype=torch.long, device=weights.device)
        """How many evaluations and rough information matrices each member has taken."""
        self._known: _Centers | None = None
        self._first_state: State | None = None
        self._complete = not self.module.measurement.by_kind(rows)[0].isnan().any()

        def prepare(raw: Rows) -> tuple[Rows, tuple[Tensor, ...]]:
            own = self.module.prepared(raw)
            if self.module.discrete:
                return own, ()
            turns = self.module._turns(raw, seed).expand(raw.size, -1, -1)
            if guided:
                shift, stretch = self.module.encoder(own)
                return own, Spread.of(shift, stretch, turns)
            return own, Spread(torch.zeros_like(turns[:, 0]), turns, torch.zeros_like(turns[:, 0, 0]))

        with torch.no_grad():
            self.rows, self._corrections = stack.map(prepare, slice(None), rows)
        # With the rows last in memory, operations on a few proxies are vectorized.
        self.rows = self.rows._replace(proxies=self.rows.proxies.mT.contiguous().mT)
        self.use_draws(draws)

    @property
    def point(self) -> Tensor:
        return torch.cat([self.stack.state[name].reshape(len(self.weights), -1) for name in self._shapes], 1)

    def _named(self, points: Tensor) -> Tensors:
        parts = points.split([shape.numel() for shape in self._shapes.values()], -1)
        pairs = zip(self._shapes.items(), parts, strict=True)
        return {name: part.reshape(part.shape[:-1] + shape) for (name, shape), part in pairs}

    def move(self, point: Tensor) -> None:
        self.stack.state.update(self._named(point))
        self._known = None

    def use_draws(self, draws: int | None) -> None:
        """From now on, a row gets about so many."""
        self._standard = tuple(
            on_device(part, self.weights.device) for part in self.module._standard_nodes(draws, self.seed)
        )
        alone = AnalyticLikelihood(self.module, rows_of(part[0] for part in self.rows), draws, self.seed)
        chunks = _TILE_CHUNKS if self._on_cpu else _ACCELERATOR_TILE_CHUNKS
        self._tile = max(1, int(chunks / (self.size * alone.chunks_per_row)))

    def _tiles(self, stride: int = 1) -> Iterator[Members]:
        """A CPU skips the members that are not `going`. Elsewhere the host would have to wait to learn which."""
        count, most = len(self.going), self._tile * stride
        if self._on_cpu and not self.going.all():
            members = self.going.nonzero()[:, 0]
            return iter(members.tensor_split(math.ceil(len(members) / most)))
        return iter(slices(count, math.ceil(count / math.ceil(count / most))))

    def _of(self, members: Members, stride: int = 1) -> tuple[Rows, tuple[Tensor, ...]]:
        """These members' rows, and the corrections of their draws."""
        return tree_map(lambda each: each[members, ::stride], (self.rows, self._corrections))

    @torch.no_grad()
    def _centers(self, rows: Rows, *start: Tensor) -> _Centers:
        if self.module.discrete:
            return _Centers(rows.proxies[:, :0], rows.proxies[:, :0, None][..., :0])
        return _Centers(*self.module.laplace(rows, *start))

    def _centers_here(self) -> _Centers:
        """Those of all members at the present point, made once."""
        if self._known is None:
            tiles = slices(len(self.going), self._tile)
            parts = [self.stack.map(self._centers, own, self._of(own)[0]) for own in tiles]
            self._known = _Centers(*map(torch.cat, zip(*parts, strict=True)))
        return self._known

    def _at_draws(
        self, rows: Rows, correction: Any, centers: _Centers, precision: torch.dtype
    ) -> tuple[Nodes, AtDraws]:
        nodes = self.module.nodes(rows) if self.module.discrete else correction.within(*centers).nodes(self._standard)
        terms = self._surrogate.terms(rows, nodes.z, self._complete)
        return nodes, AtDraws(self.module, rows, nodes.z, terms, precision)

    @torch.enable_grad()
    def unpenalized(self) -> State:
        def of_member(rows: Rows, correction: Any, centers: _Centers, weights: Tensor) -> tuple[Tensor, Tensor]:
            nodes, found = self._at_draws(rows, correction, centers, self.precision)
            value, factors = found.marginal(nodes.log_volume, weights)
            return value, found.linearized(factors)

        self.counts[:, 0] += self.going
        if (known := self._first_state) is not None:
            self._first_state = None
            return known
        point, values, gradients = self.point, torch.zeros_like(self.tilt[:, 0]), torch.zeros_like(self.tilt)
        for members in self._tiles():
            (rows, correction), own = self._of(members), point[members].requires_grad_()
            arguments = rows, correction, self._next_centers(members, rows), self.weights[members]
            values[members], totals = self.stack.map(of_member, members, *arguments, parameters=self._named(own))
            gradients[members] = torch.autograd.grad(totals.sum(), own)[0]
        return values, gradients

    def climb(self, information: Information | None, tolerance: float, rounds: int) -> Tensor:
        self._here = self._held = first = self._centers_here()
        self._latest, self._modes = _Centers(*map(torch.clone, first)), first.modes.clone()
        self._holding = torch.zeros_like(self.going)
        if information is None:
            information, self._first_state = self._information(rough=True)
        return super().climb(information, tolerance, rounds)

    def _next_centers(self, members: Members, rows: Rows) -> _Centers:
        """Those that each member holds, or else new ones, which start from its last modes."""
        held, holding, going = self._held.take(members), self._holding[members], self.going[members]
        at_start = self._known is self._held
        if self.module.discrete or at_start or (self._on_cpu and holding.all()):
            centers = held
        else:
            fresh = self.stack.map(self._centers, members, rows, self._modes[members])
            # Modes that a wild step has spoiled are no start for the next.
            moved = going & ~holding & fresh.modes.isfinite().flatten(1).all(1)
            self._modes[members] = fresh.modes.where(moved[:, None, None], self._modes[members])
            centers = held.where(holding, fresh)
        self._latest.modes[members], self._latest.roots[members] = centers.where(going, self._latest.take(members))
        return centers

    def _mark(self, members: Tensor) -> None:
        self._here = self._latest.where(members, self._here)

    def _hold(self, members: Tensor) -> None:
        self._held, self._holding = self._here.where(members & ~self._holding, self._held), self._holding | members

    def _release(self, members: Tensor) -> Tensor:
        released, self._holding = members & self._holding, self._holding & ~members
        return released

    @torch.enable_grad()
    def _scores(self, members: Members, stride: int = 1, slopes: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Every so many rows' scores (k, n, P), and their log-likelihoods (k, n).

        With `slopes` (k, n, B), the second result is the gradient (k, P) of Σ slopes · log p at the draws instead.
        """

        def of_member(rows: Rows, correction: Any, centers: _Centers, copies: Tensors, *factors: Tensor) -> State:
            with torch.set_grad_enabled(bool(factors)):
                nodes, found = self._at_draws(rows, correction, centers, self.precision)
            total = found.by_row(self._surrogate, nodes.log_volume)(copies).sum()
            values = total if factors else found.log_joint.add_(nodes.log_volume).logsumexp(0)
            return total + sum(found.linearized(each) for each in factors), values

        (rows, correction), own = self._of(members, stride), self.point[members]
        centers = _Centers(*(each[members, ::stride] for each in self._centers_here()))
        named = self._named(own[:, None].expand(-1, rows.treatment.shape[1], -1))
        copies = {name: each.requires_grad_() for name, each in named.items()}
        arguments = rows, correction, centers, copies, *([] if slopes is None else [slopes.mT.contiguous()])
        parameters = self._named(own := own.clone().requires_grad_())
        totals, values = self.stack.map(of_member, members, *arguments, parameters=parameters)
        gradient, *parts = torch.autograd.grad(totals.sum(), [own, *copies.values()], materialize_grads=True)
        scores = torch.cat([part.reshape(*part.shape[:2], -1).mT for part in parts], 1).mT
        return scores, values if slopes is None else gradient

    def scores(self) -> Tensor:
        """(R, n, P): the gradient of each row's log-likelihood."""
        return torch.cat([self._scores(members)[0] for members in self._tiles()])

    def _squares(self, scores: Tensor, weights: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        weighted = scores * weights.sqrt()[..., None]
        return squared((weighted if dtype == torch.float64 else without_tiny(weighted.to(dtype))).mT)

    def _with_prior(self, squares: Tensor) -> Information:
        """A member without finite scores must not stop the others. Its gradient and its draws still show the fault."""
        squares = squares.where(squares.sum((1, 2), keepdim=True).isfinite(), 0)
        return Information.of(squares + torch.full_like(squares[0, 0], self.tuning.prior_scale**-2).diag_embed())

    def information(self, *, rough: bool = False) -> Information:
        """It has a block for each member."""
        return self._information(rough)[0]

    def information_and_leave_one_out(self) -> tuple[Information, Tensor]:
        """The second (R, n) is `Likelihood.leave_one_out`, which needs the same scores."""
        blocks, left_out = [], []
        for members in self._tiles():
            (scores, by_row), weights = self._scores(members), self.weights[members]
            blocks.append(self._with_prior(self._squares(scores, weights)).blocks[0])
            whitened = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(blocks[-1]).L, scores.mT, upper=False)
            left_out.append(by_row - weights * whitened.square().sum(1))
        return Information.of(torch.cat(blocks)), torch.cat(left_out)

    def _information(self, rough: bool) -> tuple[Information, State | None]:
        """If it takes all rows in float64, their scores give the `unpenalized` value and gradient too."""
        count, size = self.tilt.shape
        self.counts[:, 1] += self.going & rough
        stride = rough_stride(self.size, size, self.tuning) if rough else 1
        values, gradients, squares = (self.tilt.new_zeros(count, *[size] * rank) for rank in range(3))
        for members in self._tiles(stride):
            (scores, by_row), weights = self._scores(members, stride), self.weights[members, ::stride]
            squares[members] = self._squares(scores, weights, self.precision if rough else torch.float64).double()
            values[members], gradients[members] = torch.linalg.vecdot(weights, by_row), times(scores.mT, weights)
        exact = stride == 1 and self.precision == torch.float64
        return self._with_prior(stride * squares), (values, gradients) if exact else None

    @torch.no_grad()
    def weighted_draws(self) -> Draws:
        """z (R, n, B, p) and normalized log weights (R, n, B)."""

        def of_member(rows: Rows, correction: Any, centers: _Centers) -> tuple[Tensor, Tensor]:
            nodes, found = self._at_draws(rows, correction, centers, self.precision)
            return nodes.z, found.log_joint.add_(nodes.log_volume).log_softmax(0)

        parts = [
            self.stack.map(of_member, own, *self._of(own), self._centers_here().take(own)) for own in self._tiles()
        ]
        # The rows stay adjacent in memory, as the layer wants them.
        return Draws(*(torch.cat(each).transpose(1, 2) for each in zip(*parts, strict=True)))

    @torch.no_grad()
    def influence(self, slopes: Tensor) -> FitInfluence:
        """For an estimate whose gradient in the draws' log weights is `slopes` (R, n, B)."""
        parts, precision, (furthest, per_parameter) = [], self.tuning.prior_scale**-2, self.tuning.furthest
        for members in self._tiles():
            (scores, gradient), weights = self._scores(members, slopes=slopes[members]), self.weights[members]
            inverse = self._inverse(self._with_prior(self._squares(scores, weights)))
            direction, score = inverse(gradient), times(scores.mT, weights) - precision * self.point[members]
            distance = torch.linalg.vecdot(score, inverse(score))
            at_maximum = distance < max(furthest, per_parameter * score.shape[1])
            parts.append((weights * times(scores, direction), precision * direction.square().sum(-1), at_maximum))
        return FitInfluence(*map(torch.cat, zip(*parts, strict=True)))
