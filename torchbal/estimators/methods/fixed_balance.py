"""The paper's balancing with a fixed kernel and γ, on the latent confounders or on the proxies."""

import math
from abc import abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchbal._internal.grouping import in_groups
from torchbal.balance import KernelBalanceLayer
from torchbal.data import LoggedData
from torchbal.estimators.methods.problem import ON_DRAWS, ON_PROXIES, Problem, WeightingMethod, share_fits
from torchbal.estimators.methods.sharing import digest
from torchbal.estimators.weighting.method_inputs import confounder_inputs, proxy_inputs
from torchbal.latent import Draws

_MEDIAN_ROWS = 1000


class _FixedBalance(WeightingMethod):
    """Algorithm 1 with a given kernel and γ. It never sees the outcome, so logs that differ only in Y share weights."""

    constraint: str | None = None

    def __init__(self, gamma: float = 0.2, kernel: nn.Module | None = None) -> None:
        self.layer = KernelBalanceLayer(kernel, gamma, self.constraint)

    @abstractmethod
    def _inputs(self, problem: Problem) -> Draws:
        """Return what is to be balanced."""

    def find_weights(self, problems: Sequence[Problem]) -> list[Tensor]:
        device = problems[0].device

        @torch.no_grad()
        def solve(alike: list[tuple[Tensor, ...]]) -> list[Tensor]:
            stacked = (torch.stack(parts).to(device) for parts in zip(*alike, strict=True))
            return list(self.layer(*stacked).cpu())

        def solve_all(some: Sequence[tuple[Tensor, ...]]) -> list[Tensor]:
            return in_groups([tuple(part.shape for part in inputs) for inputs in some], solve, some)

        arguments = list(map(self._arguments, problems))
        return problems[0].cache.map([(self, digest(*inputs)) for inputs in arguments], solve_all, arguments)

    def _arguments(self, problem: Problem) -> tuple[Tensor, ...]:
        z, log_weights = self._inputs(problem)
        return z, problem.data.treatment, problem.policy, *([] if log_weights is None else [log_weights])


class OptZ(_FixedBalance):
    """The paper's method: Algorithm 1 on the posterior draws and any covariates, with Γ = γI and no constraint.

    Its weights need not have mean 1, so the estimate depends on the outcome's origin. `PolicyEvaluator` does not.

    Args:
        gamma: γ.
        kernel: The default is `RBF(1.0)`.
    """

    supports = ON_DRAWS

    def find_weights(self, problems: Sequence[Problem]) -> list[Tensor]:
        share_fits(problems)
        return super().find_weights(problems)

    def _inputs(self, problem: Problem) -> Draws:
        return confounder_inputs(problem.draws, problem.data.covariates)


class SimplexOptZ(OptZ):
    """`OptZ` with weights that are not negative and have mean 1.

    Args:
        gamma, kernel: As in `OptZ`.
    """

    constraint = "simplex"


class OptX(_FixedBalance):
    """Kallus's (2018) balancing of the proxies, set as for the paper's tables: on the simplex, in the table's units.

    With the default `RBF(1.0)` the paper's rows all look unrelated, and almost nothing is balanced. See `TunedOptX`.

    Args:
        gamma, kernel: As in `OptZ`.
    """

    supports = ON_PROXIES
    constraint = "simplex"

    def _inputs(self, problem: Problem) -> Draws:
        data = problem.data
        return proxy_inputs(data.proxies, data.covariates, data.schema, raw=True)


class TunedOptX(OptX):
    """A fair `OptX`: on standardized proxies, with the kernel's length scale in units of the rows' median distance.

    Args:
        gamma, kernel: As in `OptZ`.
    """

    def _inputs(self, problem: Problem) -> Draws:
        return problem.cache.get(("median scaled", problem.design_key), lambda: _in_median_units(problem.data))


def _in_median_units(data: LoggedData) -> Draws:
    points = proxy_inputs(data.proxies, data.covariates, data.schema, raw=False).z
    distances = torch.pdist(points[:: math.ceil(len(points) / _MEDIAN_ROWS), 0])
    # Equal rows are left out, since with a few discrete proxies most pairs can be equal.
    apart = distances[distances > 0]
    return Draws(points / apart.median() if len(apart) else points)
