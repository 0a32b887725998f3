"""Linear regressions with a constant effect of each treatment, as an analyst would run them."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchbal.data import LoggedData
from torchbal.data.policies import dose_values
from torchbal.estimators.checks.regression import LinearOutcome, recorded_proxies
from torchbal.estimators.methods.errors import with_error
from torchbal.estimators.methods.problem import ON_PROXIES, Method, Problem, Result
from torchbal.latent import Rows
from torchbal.latent.defining.sides import Sides


class LeastSquares(Method):
    """Regresses Y on the treatment, the covariates and the proxies, with White's errors. It ignores their noise.

    A dose enters as a straight line. This is the "least squares" of `PolicyEvaluator.baselines`.
    """

    subtracts = True
    supports = ON_PROXIES | {"weights", "missing_outcomes"}

    def _columns(self, problem: Problem, rows: Rows) -> tuple[Tensor, Tensor | None]:
        """The regressors beside the treatment, and any instruments for them."""
        return torch.cat([recorded_proxies(problem.data.schema, rows), rows.covariates], -1), None

    def solve(self, problem: Problem) -> Result:
        data = problem.data
        weights = torch.ones_like(data.outcome) if data.weights is None else data.weights
        shares, dosed = weights / weights.sum(), data.schema.doses is not None
        others, instruments = self._columns(problem, Rows.of(data, torch.device("cpu")))
        logged = _line(data, data.further["dose"]) if dosed else one_hot(data.treatment, len(data.treatments)).double()
        model = LinearOutcome(logged, others, data.outcome, len(data) * shares, instruments)

        def value_of(policy: Any) -> tuple[float, Tensor]:
            return model.value((_line(data, _mean_doses(data, policy)) if dosed else policy) * shares[:, None], shares)

        policy, reference = problem.doses or (problem.policy, problem.reference)
        value, influence = value_of(policy)
        if reference is not None:
            other_value, other_influence = value_of(reference)
            value, influence = value - other_value, influence - other_influence
        return with_error(Result(value), influence, data.clusters)


class TwoStageLeastSquares(LeastSquares):
    """The proximal regression: the proxies that the logger did not see, with the others as their instruments."""

    supports = LeastSquares.supports - {"propensity", "reliability", "error_sd", "replicates", "verified"}

    def _columns(self, problem: Problem, rows: Rows) -> tuple[Tensor, Tensor]:
        sides = Sides.of(problem.data.schema)
        sides.check()
        first, second, known = sides.columns(problem.data.schema, rows)
        return torch.cat([second, known], -1), torch.cat([first, known], -1)


def _line(data: LoggedData, doses: Tensor) -> Tensor:
    """(n, 2): a constant, and doses in the logged ones' standard deviations from their mean."""
    logged = data.further["dose"]
    return pad(((doses - logged.mean()) / logged.std())[:, None], (1, 0), value=1.0)


def _mean_doses(data: LoggedData, policy: Any) -> Tensor:
    """(n,): the mean of the doses that a policy gives each row."""
    doses, chances = dose_values(policy, data.frame, data.treatments, data.further["dose"].numpy())
    return torch.tensor(doses if chances is None else chances @ doses, dtype=torch.float64)
