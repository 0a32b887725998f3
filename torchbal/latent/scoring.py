"""The likelihood of any Pyro model: its draws, its scores, its information, and the steps to its maximum."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, vmap

from torchbal.latent.information import PRIOR_SCALE, Information
from torchbal.latent.rows import Draws, Rows
from torchbal.threads import exclusive

if TYPE_CHECKING:
    from torchbal.latent.module import LatentModule

MOST_PARAMETERS = 3000
"""Of a model without an analytic likelihood, beyond which it gets no information matrix."""
FEW_DRAWS = 32
_CLOSE_ENOUGH = 0.2


def flat_gradient(value: Tensor, parameters: Iterable[Tensor], *, retain: bool = False) -> Tensor:
    parts = torch.autograd.grad(value, list(parameters), retain_graph=retain, materialize_grads=True)
    return torch.cat([part.flatten() for part in parts])


class Likelihood:
    """The penalized marginal likelihood of some rows, in the generative parameters whose names start with `prefix`."""

    work = 0
    """What it has done so far, in about the number of values that it has passed over, if it counts them."""
    rounds, steps, close = 3, 30, 0.005
    """Each round of quasi-Newton steps starts from a new information matrix. `close` is the default tolerance."""

    def __init__(
        self,
        module: LatentModule,
        rows: Rows,
        draws: int | None = None,
        seed: int = 0,
        prefix: str = "",
        weights: Tensor | None = None,
    ) -> None:
        self.module, self.draws, self.seed = module, draws, seed
        self.parameters = module.generative_parameters(prefix)
        self.chunks = list(rows.split(self._chunk_rows()))
        self.weights = (rows.proxies.new_ones(rows.size) if weights is None else weights).split(self.chunks[0].size)
        self.tilt = torch.zeros_like(self.point)

    @property
    def tolerance(self) -> float:
        return self.close

    def _chunk_rows(self) -> int:
        return self.module.chunk_rows(self.draws)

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

    def _joint(self, rows: Rows, z: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """log p(z, x, t) (B, n), and a function from factors (B, n) to the gradient of their sum with it."""
        joint = self.module(rows, z)
        return joint.detach(), lambda factors: flat_gradient(
            (factors * joint).sum(), self.parameters.values(), retain=True
        )

    @torch.no_grad()
    def weighted_draws(self) -> Draws:
        z, log_weights = [], []
        for rows in self.chunks:
            nodes = self.module.nodes(rows, self.draws, self.seed)
            z.append(nodes.z.transpose(0, 1))
            log_weights.append((self._joint(rows, nodes.z)[0] + nodes.log_volume).log_softmax(0).T)
        return Draws(torch.cat(z), torch.cat(log_weights))

    @torch.enable_grad()
    def pull_back(self, slopes: Tensor, factors: Tensor | None) -> Tensor:
        """(P, 2): the gradients of Σ slopes (n, B) · log p at the draws, and of Σ factors (n,) · `by_row`."""
        total, size = self.tilt.new_zeros(len(self.tilt), 2), self.chunks[0].size
        for number, rows in enumerate(self.chunks):
            part = slice(number * size, (number + 1) * size)
            with torch.no_grad():
                nodes = self.module.nodes(rows, self.draws, self.seed)
            joint, gradient = self._joint(rows, nodes.z)
            total[:, 0] += gradient(slopes[part].T)
            if factors is not None:
                if self.module.observes_z:
                    nodes = self.module.likelihood_nodes(rows)
                    joint, gradient = self._joint(rows, nodes.z)
                total[:, 1] += gradient(factors[part] * (joint + nodes.log_volume).softmax(0))
        return total

    def _of_rows(self, rows: Rows) -> Tensor:
        return self.module.log_likelihood(rows, self.module.likelihood_nodes(rows, self.draws, self.seed))

    @torch.no_grad()
    def by_row(self) -> Tensor:
        """Each row's log-likelihood (n,), without its weight."""
        return torch.cat([self._of_rows(rows) for rows in self.chunks])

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

    def __call__(self) -> tuple[Tensor, Tensor]:
        """The value and its gradient."""
        value, gradient = self.unpenalized()
        pull = self.point / PRIOR_SCALE**2
        return value + (self.tilt - pull / 2) @ self.point, gradient + self.tilt - pull

    @torch.no_grad()
    def row_scores(self, rows: Rows) -> Tensor:
        """The gradient (n, P) of each row's log-likelihood."""
        import pyro

        def one(parameters: dict[str, Tensor], row: Rows, z: Tensor, log_volume: Tensor) -> Tensor:
            log_joint = functional_call(self.module, parameters, (Rows(*(part[None] for part in row)), z[:, None]))
            return (log_joint[:, 0] + log_volume).logsumexp(0)

        nodes = self.module.likelihood_nodes(rows, self.draws, self.seed)
        values = {name: value.detach() for name, value in self.parameters.items()}
        with exclusive(), pyro.validation_enabled(False), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")
            try:
                scores = vmap(grad(one), in_dims=(None, 0, 1, 1))(values, rows, nodes.z, nodes.log_volume)
            except RuntimeError:
                # vmap cannot follow a custom model that branches on its data.
                each = zip(map(Rows, *rows), nodes.z.unbind(1), nodes.log_volume.T, strict=True)
                singles = [grad(one)(values, *arguments) for arguments in each]
                scores = {name: torch.stack([single[name] for single in singles]) for name in values}
        return torch.cat([part.reshape(rows.size, -1) for part in scores.values()], -1)

    @property
    def groups(self) -> Tensor:
        """A number (P,) for each parameter's block of the information matrix."""
        return torch.zeros_like(self.tilt, dtype=torch.long)

    def information(self, *, rough: bool = False) -> Information:
        """The sum of the rows' squared scores, plus the prior's precision. A `rough` one may use only some rows."""
        pairs = zip(self.chunks, self.weights, strict=True)
        return Information.from_scores(
            (self.row_scores(rows) * own.sqrt()[:, None] for rows, own in pairs), self.groups
        )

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
        state, tolerance = self(), tolerance or self.tolerance
        for attempt in range(rounds or self.rounds):
            start = self.information(rough=True) if attempt or information is None else information
            left, state = self._climb(start, tolerance, *state)
            if left < max(tolerance, _CLOSE_ENOUGH, 10 * self.tolerance):
                return True
        return False

    def _accepts(self, gain: Tensor, slope: Tensor, new_slope: Tensor) -> bool:
        """Whether to take a step that gains so much, with these slopes along it at its two ends."""
        return bool(gain >= 0.1 * slope)

    def _climb(
        self, information: Information, tolerance: float, value: Tensor, gradient: Tensor
    ) -> tuple[float, tuple[Tensor, Tensor]]:
        """BFGS from the inverse information. Returns the squared distance that is left, the value and the gradient."""
        point, history = self.point, list[tuple[Tensor, Tensor]]()
        for _ in range(self.steps):
            step = _direction(gradient, information, history)
            if not step @ gradient > tolerance:
                break
            step = step / step.abs().max().clamp(min=1)
            for _ in range(10):
                self.move(point + step)
                new_value, new_gradient = self()
                if self._accepts(new_value - value, step @ gradient, step @ new_gradient):
                    break
                step = step / 3
            else:
                self.move(point)
                break
            if step @ (change := gradient - new_gradient) > 0:
                history.append((step, change))
            point, value, gradient = point + step, new_value, new_gradient
        return float(gradient @ _direction(gradient, information, history)), (value, gradient)

    @torch.no_grad()
    def leave_one_out(self, information: Information) -> Tensor:
        """Each row's log-likelihood under the fit to all other rows, to first order."""
        pairs = zip(self.chunks, self.weights, strict=True)
        return self.by_row() - torch.cat(
            [own * information.whiten(self.row_scores(rows).T).square().sum(0) for rows, own in pairs]
        )


def _direction(gradient: Tensor, information: Information, history: list[tuple[Tensor, Tensor]]) -> Tensor:
    """The BFGS step by the two-loop recursion, which never forms the inverse."""
    shares = []
    for step, change in reversed(history):
        shares.append(step @ gradient / (step @ change))
        gradient = gradient - shares[-1] * change
    direction = information.solve(gradient)
    for (step, change), share in zip(history, reversed(shares), strict=True):
        direction = direction + (share - change @ direction / (step @ change)) * step
    return direction


def few_draws(module: LatentModule) -> int | None:
    """The draws with which models are compared. One trait keeps its grid, and classes need none."""
    return None if module.discrete or module.dimensions == 1 else FEW_DRAWS
