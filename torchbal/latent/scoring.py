"""Second-order work on a trained model: the last steps to the maximum of the likelihood, and its information."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, vmap

from torchbal.latent.rows import Rows
from torchbal.threads import exclusive

if TYPE_CHECKING:
    from torchbal.latent.module import LatentModule

PRIOR_SCALE = 3.0
"""Of a normal prior on every parameter. It is weak on standardized data, and keeps what the data leave open finite."""
MOST_PARAMETERS = 3000
# Squared distances from the maximum, in standard errors.
CLOSE = 0.005
_CLOSE_ENOUGH = 0.2
_ROUNDS = 3
_STEPS = 30


def flat_gradient(value: Tensor, parameters: Iterable[Tensor], *, retain: bool = False) -> Tensor:
    parts = torch.autograd.grad(value, list(parameters), retain_graph=retain, materialize_grads=True)
    return torch.cat([part.flatten() for part in parts])


class Likelihood:
    """The penalized marginal likelihood of some rows, in the generative parameters whose names start with `prefix`."""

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
        self.chunks = list(rows.split(module.chunk_rows(draws)))
        self.weights = (rows.proxies.new_ones(rows.size) if weights is None else weights).split(self.chunks[0].size)
        self.tilt = torch.zeros_like(self.point)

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

    def information(self) -> Tensor:
        """The sum of the rows' squared scores, plus the prior's precision."""
        total = torch.full_like(self.point, PRIOR_SCALE**-2).diag_embed()
        for rows, weights in zip(self.chunks, self.weights, strict=True):
            scores = self.row_scores(rows) * weights.sqrt()[:, None]
            total.addmm_(scores.T, scores)
        return total

    def maximize(self, information: Tensor | None = None, tilt: Tensor | None = None, tolerance: float = CLOSE) -> bool:
        """Move to the maximum of the value plus tilt · parameters, and say whether it was reached.

        Minibatch noise leaves the parameters several standard errors away, which no interval would account for.
        `tolerance` is the squared distance from the maximum, in standard errors, at which to stop.
        """
        self.tilt = self.tilt if tilt is None else tilt
        for attempt in range(_ROUNDS):
            left = self._climb(self.information() if attempt or information is None else information, tolerance)
            if left < _CLOSE_ENOUGH:
                return True
        return False

    def _climb(self, information: Tensor, tolerance: float) -> float:
        """BFGS from the inverse information. Returns the squared distance that is left, in standard errors."""
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(information))
        value, gradient = self()
        point = self.point
        for _ in range(_STEPS):
            step = inverse @ gradient
            if not step @ gradient > tolerance:
                break
            step = step / step.abs().max().clamp(min=1)
            for _ in range(10):
                self.move(point + step)
                new_value, new_gradient = self()
                if new_value >= value + 0.1 * (step @ gradient):
                    break
                step = step / 3
            else:
                self.move(point)
                break
            change = gradient - new_gradient
            if (curvature := step @ change) > 0:
                carried = inverse @ change / curvature
                inverse = inverse + (1 + change @ carried) / curvature * step.outer(step)
                inverse = inverse - carried.outer(step) - step.outer(carried)
            point, value, gradient = point + step, new_value, new_gradient
        return float(gradient @ inverse @ gradient)

    @torch.no_grad()
    def leave_one_out(self, information: Tensor) -> Tensor:
        """Each row's log-likelihood under the fit to all other rows, to first order."""
        root, parts = torch.linalg.cholesky(information), []
        for rows, weights in zip(self.chunks, self.weights, strict=True):
            whitened = torch.linalg.solve_triangular(root, self.row_scores(rows).T, upper=False)
            parts.append(self._of_rows(rows) - weights * whitened.square().sum(0))
        return torch.cat(parts)
