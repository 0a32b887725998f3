"""The likelihood of any Pyro model: its draws, its scores, its information and its maximum."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

from torchbal._internal.cores import pinned
from torchbal._internal.threads import exclusive
from torchbal.latent.defining.nodes import Nodes
from torchbal.latent.fitting.climbing import Climber
from torchbal.latent.fitting.information import Information
from torchbal.latent.rows import Draws, Rows, rows_of

if TYPE_CHECKING:
    from torchbal.latent.defining.base import LatentModule

Result = TypeVar("Result")

_MOST_SCORES = 2_000_000


def flat_gradient(value: Tensor, parameters: Iterable[Tensor], *, retain: bool = False) -> Tensor:
    parts = torch.autograd.grad(value, list(parameters), retain_graph=retain, materialize_grads=True)
    return torch.cat([part.flatten() for part in parts])


class Joint(NamedTuple):
    """A model at some rows' draws z (B, n, p)."""

    z: Tensor
    log_mass: Tensor
    """(B, n): log p(z, x, t) plus the log of the volume that each draw stands for."""
    gradient: Callable[[Tensor], Tensor]
    """From factors (B, n) to the gradient of their sum with log p(z, x, t)."""


class Likelihood(Climber):
    """The penalized marginal likelihood of some rows, in the generative parameters whose names start with `prefix`."""

    work = 0
    """What it has done so far, in about the number of values that it has passed over, if it counts them."""
    remaining = 0.0
    """After `maximize`, the squared distance from the maximum in standard errors, which is twice the gain to come."""

    def __init__(
        self,
        module: LatentModule,
        rows: Rows,
        draws: int | None = None,
        seed: int = 0,
        prefix: str = "",
        weights: Tensor | None = None,
    ) -> None:
        self.module, self.tuning, self.size, self.draws, self.seed = module, module._tuning, rows.size, draws, seed
        self.parameters, self._pinned = module.generative_parameters(prefix), pinned(module.parameters())
        self.prefix = prefix
        self.chunks = list(rows.split(self._chunk_rows()))
        self.weights = (rows.proxies.new_ones(rows.size) if weights is None else weights).split(self.chunks[0].size)
        self.tilt = torch.zeros_like(self.point)

    def _chunk_rows(self) -> int:
        return self.module.chunk_rows(self.draws)

    def _narrow(self, chunks: Sequence[Rows]) -> list[Rows]:
        """The same rows, in parts whose scores take little memory."""
        return [part for chunk in chunks for part in chunk.split(max(64, _MOST_SCORES // len(self.tilt)))]

    def _map(self, function: Callable[[Any], Result], items: Sequence[Any]) -> Iterator[Result]:
        """A Pyro model's scores swap its parameters, so its chunks take turns."""
        return map(function, items)

    @property
    def point(self) -> Tensor:
        return nn.utils.parameters_to_vector(self.parameters.values()).detach()

    def _named(self, point: Tensor) -> dict[str, Tensor]:
        parts = point.split([value.numel() for value in self.parameters.values()])
        return {name: part.view_as(value) for (name, value), part in zip(self.parameters.items(), parts, strict=True)}

    @torch.no_grad()
    def move(self, point: Tensor) -> None:
        for name, part in self._named(point).items():
            self.parameters[name].copy_(part)

    def _joint(self, rows: Rows) -> Joint:
        """At the guide's draws."""
        return self._joint_at(rows, self.module.nodes)

    def _joint_known(self, rows: Rows, z: Tensor, log_mass: Tensor) -> Joint:
        """The same, for a likelihood that can use its earlier draws (B, n, p) and their log weights (B, n)."""
        return self._joint(rows)

    def _joint_at(self, rows: Rows, place: Callable[[Rows, int | None, int], Nodes]) -> Joint:
        with torch.no_grad():
            nodes = place(rows, self.draws, self.seed)
        joint = self.module(rows, nodes.z)
        return Joint(
            nodes.z,
            joint.detach() + nodes.log_volume,
            lambda factors: flat_gradient((factors * joint).sum(), self.parameters.values(), retain=True),
        )

    @torch.no_grad()
    def weighted_draws(self) -> Draws:
        def of_chunk(rows: Rows) -> tuple[Tensor, Tensor]:
            joint = self._joint(rows)
            return joint.z.transpose(0, 1), joint.log_mass.log_softmax(0).T

        return Draws(*map(torch.cat, zip(*self._map(of_chunk, self.chunks), strict=True)))

    def residuals(self, rows: Rows, z: Tensor) -> Any:
        """The module's, at the `weighted_draws` z (B, n, p)."""
        return self.module.residuals(rows, z)

    @torch.enable_grad()
    def pull_back(self, slopes: Tensor, factors: Tensor | None, known: Draws | None = None) -> Tensor:
        """(P, 2): the gradients of Σ slopes (n, B) · log p at the draws, and of Σ factors (n,) · `by_row`.

        If the `weighted_draws` are `known`, they need not be made again.
        """
        size = self.chunks[0].size

        def of_chunk(number: int) -> Tensor:
            rows, part = self.chunks[number], slice(number * size, (number + 1) * size)
            total = self.tilt.new_zeros(len(self.tilt), 2)
            if known is None or known.log_weights is None:
                joint = self._joint(rows)
            else:
                joint = self._joint_known(rows, known.z[part].transpose(0, 1), known.log_weights[part].T)
            total[:, 0] += joint.gradient(slopes[part].T.contiguous())
            if factors is not None:
                if self.module.observes_z:
                    joint = self._joint_at(rows, self.module.likelihood_nodes)
                total[:, 1] += joint.gradient(factors[part] * joint.log_mass.softmax(0))
            return total

        return reduce(torch.add, self._map(of_chunk, range(len(self.chunks))))

    def _of_rows(self, rows: Rows) -> Tensor:
        return self.module.log_likelihood(rows, self.module.likelihood_nodes(rows, self.draws, self.seed))

    @torch.no_grad()
    def by_row(self) -> Tensor:
        """Each row's log-likelihood (n,), without its weight."""
        return torch.cat(list(self._map(self._of_rows, self.chunks)))

    @torch.no_grad()
    def slopes_along(self, direction: Tensor) -> Tensor:
        """Each row's score times a direction in the parameters, by central differences, which cost two passes."""
        step, parts = 1e-5 / direction.abs().max().clamp(min=1e-100), []
        ends = [self._named(self.point + sign * step * direction) for sign in (1, -1)]
        for rows in self.chunks:
            z, log_volume, _ = self.module.likelihood_nodes(rows, self.draws, self.seed)
            high, low = ((functional_call(self.module, end, (rows, z)) + log_volume).logsumexp(0) for end in ends)
            parts.append((high - low) / (2 * step))
        return torch.cat(parts)

    @torch.enable_grad()
    def unpenalized(self) -> tuple[Tensor, Tensor]:
        value, gradient = self.tilt.new_zeros(()), torch.zeros_like(self.tilt)
        for rows, weights in zip(self.chunks, self.weights, strict=True):
            total = (weights * self._of_rows(rows)).sum()
            value, gradient = value + total.detach(), gradient + flat_gradient(total, self.parameters.values())
        return value, gradient

    @torch.no_grad()
    def row_scores(self, rows: Rows) -> Tensor:
        """The gradient (n, P) of each row's log-likelihood."""
        import pyro

        def one(parameters: dict[str, Tensor], row: Rows, z: Tensor, log_volume: Tensor) -> Tensor:
            log_joint = functional_call(self.module, parameters, (rows_of(part[None] for part in row), z[:, None]))
            return (log_joint[:, 0] + log_volume).logsumexp(0)

        def by_turns(values: dict[str, Tensor]) -> Tensor:
            parts = zip(*(each.unbind() for each in values.values()), strict=True)
            own = (dict(zip(values, row, strict=True)) for row in parts)
            return torch.stack(
                list(map(one, own, map(rows_of, zip(*rows, strict=True)), nodes.z.unbind(1), nodes.log_volume.T))
            )

        nodes = self.module.likelihood_nodes(rows, self.draws, self.seed)
        with exclusive(), pyro.validation_enabled(False):
            try:
                return self._gradients_by_row(
                    lambda values: vmap(one, in_dims=(0, 0, 1, 1))(values, rows, nodes.z, nodes.log_volume), rows.size
                )
            except RuntimeError:
                # vmap cannot follow a custom model that branches on its data.
                return self._gradients_by_row(by_turns, rows.size)

    @torch.enable_grad()
    def _gradients_by_row(self, function: Callable[[dict[str, Tensor]], Tensor], count: int) -> Tensor:
        """(n, P), from a function of each row's own copy of the parameters. torch.func.grad takes seconds to import."""
        copies = {
            name: each.expand(count, *each.shape).requires_grad_() for name, each in self._named(self.point).items()
        }
        with exclusive(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")
            total = function(copies).sum()
        parts = torch.autograd.grad(total, list(copies.values()), materialize_grads=True)
        return torch.cat([part.reshape(count, -1) for part in parts], -1)

    def scores(self) -> Tensor:
        """(n, P), of all rows."""
        return torch.cat(list(self._map(self.row_scores, self._narrow(self.chunks))))

    @property
    def groups(self) -> Tensor:
        """A number (P,) for each parameter's block of the information matrix."""
        return torch.zeros_like(self.tilt, dtype=torch.long)

    def information(self, *, rough: bool = False) -> Information:
        return self._information_of(self.chunks, torch.cat(self.weights))

    def _information_of(self, chunks: Sequence[Rows], all_weights: Tensor, rough: bool = False) -> Information:
        empty, chunks = Information.of_prior(self.groups, self.tuning.prior_scale), self._narrow(chunks)
        weights = all_weights.split([chunk.size for chunk in chunks])

        def of_chunk(number: int) -> list[Tensor]:
            return empty.squares(self.row_scores(chunks[number]) * weights[number].sqrt()[:, None], rough)

        return empty.plus(self._map(of_chunk, range(len(chunks))))

    def maximize(
        self,
        information: Information | None = None,
        tilt: Tensor | None = None,
        tolerance: float | None = None,
        rounds: int | None = None,
    ) -> bool:
        """Move to the maximum of the value plus tilt · parameters, and say whether it was reached.

        Minibatch noise leaves the parameters several standard errors away, which no interval would account for.
        `tolerance` is the squared distance from the maximum, in standard errors, at which to stop.
        """
        self.tilt = self.tilt if tilt is None else tilt
        tolerance = tolerance or self.tolerance
        remaining = self.climb(information, tolerance, rounds or self.rounds)
        self.remaining = float(remaining)
        return bool(self.is_close(remaining, tolerance))

    @torch.no_grad()
    def leave_one_out(self, information: Information) -> Tensor:
        """Each row's log-likelihood under the fit to all other rows, to first order."""
        chunks = self._narrow(self.chunks)
        leverages = self._map(lambda rows: information.whiten(self.row_scores(rows).T).square().sum(0), chunks)
        return self.by_row() - torch.cat(self.weights) * torch.cat(list(leverages))


def few_draws(module: LatentModule) -> int | None:
    """The draws with which models are compared. One trait keeps its grid, and classes need none."""
    if module.discrete or module.dimensions == 1:
        return None
    # Many proxies make the posterior nearly normal, and the draws have a normal's first three moments exactly.
    return module._tuning.few_draws // (1 + sum(module.width > each for each in module._tuning.wide_models))
