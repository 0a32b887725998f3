"""What an analyst would do with a known reliability or with verified rows, for the effect of one of two arms."""

import numpy as np

from torchbal.estimators.methods.linear import LeastSquares
from torchbal.estimators.methods.problem import ON_PROXIES, Method, Problem, Result


class Disattenuated(Method):
    """The classical correction: least squares, with the scores' error variance taken out of their moments."""

    subtracts = True
    supports = ON_PROXIES - {"dose"}

    def solve(self, problem: Problem) -> Result:
        data = problem.data
        design = np.column_stack([data.treatment, data.proxies, data.covariates])
        errors = [0.0, *((each.noise or 0.0) ** 2 for each in data.schema.proxies), *[0.0] * data.covariates.shape[1]]
        moments = np.cov(design, data.outcome[:, None], rowvar=False)
        return Result(float(np.linalg.solve(moments[:-1, :-1] - np.diag(errors), moments[:-1, -1])[0]))


class VerifiedAlone(Method):
    """Least squares on the confounder itself, in the rows that have it. Without any, on the proxies in all rows."""

    subtracts = True
    supports = ON_PROXIES - {"dose"}

    def solve(self, problem: Problem) -> Result:
        data = problem.data
        if not any(each.verified for each in data.schema.proxies):
            return LeastSquares().solve(problem)
        place, column = next((j, each) for j, each in enumerate(data.schema.proxies) if each.verified)
        known = ~data.proxies[:, place].isnan()
        values = data.proxies[known, place, None].numpy()
        values = values == np.arange(len(column.levels)) if column.levels else np.c_[values, np.ones(len(values))]
        design = np.column_stack([data.treatment[known], values, data.covariates[known]])
        return Result(float(np.linalg.lstsq(design, data.outcome[known], rcond=None)[0][0]))
