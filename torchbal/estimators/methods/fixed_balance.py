"""The paper's balancing with a fixed kernel and γ, on the latent confounders or on the proxies."""

import math
from abc import abstractmethod
from collections.abc import Hashable, Sequence

import torch
from torch import Tensor, nn

from torchbal._internal.grouping import in_groups
from torchbal._internal.transfers import on_device, stacked_on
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

    def _key(self, problem: Problem) -> Hashable:
        """Stands for whatever the inputs depend on, apart from the log."""
        return None

    def find_weights(self, problems: Sequence[Problem]) -> list[Tensor]:
        device = problems[0].device

        @torch.no_grad()
        def solve(alike: list[tuple[Tensor, ...]]) -> list[Tensor]:
            return list(self.layer(*(stacked_on(parts, device) for parts in zip(*alike, strict=True))).cpu())

        def solve_all(some: Sequence[Problem]) -> list[Tensor]:
            arguments = list(map(self._arguments, some))
            return in_groups([tuple(part.shape for part in inputs) for inputs in arguments], solve, arguments)

        keys = [(self, self._key(each), each.design_key, digest(each.policy)) for each in problems]
        return problems[0].cache.map(keys, solve_all, problems)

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
        draws = problem._device_draws
        return confounder_inputs(draws, on_device(problem.data.covariates, draws.z.device))

    def _key(self, problem: Problem) -> Hashable:
        # Draws on a device are not read. The problems that share them hold the very same tensors.
        draws = problem._device_draws
        return digest(*draws) if draws.z.is_cpu else draws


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
