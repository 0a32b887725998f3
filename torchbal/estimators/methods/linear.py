"""Linear regressions with a constant effect of each treatment, as an analyst would run them."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchbal.estimators.methods.errors import with_error
from torchbal.estimators.methods.problem import Method, Problem, Result
from torchbal.latent import Rows
from torchbal.latent.defining.sides import Sides, proxy_columns


class LeastSquares(Method):
    """Regresses Y on the treatment, the covariates and the proxies, with White's errors. It ignores their noise."""

    subtracts = True

    def _columns(self, problem: Problem, rows: Rows) -> tuple[Tensor, Tensor]:
        """The regressors beside the arms, and their instruments."""
        schema = problem.data.schema
        columns = torch.cat(
            [
                proxy_columns(schema, [j for j, each in enumerate(schema.proxies) if not each.verified], rows),
                rows.covariates,
            ],
            -1,
        )
        return columns, columns

    def solve(self, problem: Problem) -> Result:
        data, rows = problem.data, Rows.of(problem.data, torch.device("cpu"))
        arms, policy = one_hot(rows.treatment, len(data.treatments)).double(), problem.policy
        design, instruments = (torch.cat([arms, part], -1) for part in self._columns(problem, rows))
        projected = instruments @ (torch.linalg.pinv(instruments) @ design)
        rows_to_slopes = torch.linalg.pinv(projected)
        slopes = rows_to_slopes @ data.outcome
        policy = policy if problem.reference is None else policy - problem.reference
        wanted = torch.cat([policy, policy.sum(1, keepdim=True) * design[:, arms.shape[1] :]], -1)
        fitted = wanted @ slopes
        influence = (wanted.mean(0) @ rows_to_slopes) * (data.outcome - design @ slopes) + (
            fitted - fitted.mean()
        ) / len(data)
        return with_error(Result(float(fitted.mean())), influence, data.clusters)


class TwoStageLeastSquares(LeastSquares):
    """The proximal regression: the proxies that the logger did not see, with the others as their instruments."""

    def _columns(self, problem: Problem, rows: Rows) -> tuple[Tensor, Tensor]:
        sides = Sides.of(problem.data.schema)
        sides.check()
        first, second, known = sides.columns(problem.data.schema, rows)
        return torch.cat([second, known], -1), torch.cat([first, known], -1)
