"""What an analyst would do with a known reliability or with verified rows. Each treatment has a constant effect."""

import numpy as np

from torchbal.estimators.methods.linear import LeastSquares
from torchbal.estimators.methods.problem import ON_PROXIES, Method, Problem, Result


def _later_arms(problem: Problem) -> np.ndarray:
    """(n, m − 1): an indicator of each treatment but the first."""
    return np.eye(len(problem.data.treatments))[problem.data.treatment, 1:]


def _answer(problem: Problem, slopes: np.ndarray) -> Result:
    """From `slopes` that start with the effects of the later arms: the change from the reference, or from the log."""
    logged, policy = _later_arms(problem), problem.policy[:, 1:].numpy()
    if problem.reference is None:
        start, change = float(problem.data.outcome.mean()), policy - logged
    else:
        start, change = 0.0, policy - problem.reference[:, 1:].numpy()
    return Result(start + float(change.mean(0) @ slopes[: logged.shape[1]]))


class Disattenuated(Method):
    """The classical correction: least squares, with the scores' error variance taken out of their moments."""

    subtracts = True
    supports = ON_PROXIES - {"dose"}

    def solve(self, problem: Problem) -> Result:
        data, arms = problem.data, _later_arms(problem)
        noise = [(each.noise or 0.0) ** 2 for each in data.schema.proxies]
        errors = np.r_[np.zeros(arms.shape[1]), noise, np.zeros(data.covariates.shape[1])]
        moments = np.cov(np.column_stack([arms, data.proxies, data.covariates, data.outcome]), rowvar=False)
        return _answer(problem, np.linalg.solve(moments[:-1, :-1] - np.diag(errors), moments[:-1, -1]))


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
        design = np.column_stack([_later_arms(problem)[known], values, data.covariates[known]])
        return _answer(problem, np.linalg.lstsq(design, data.outcome[known], rcond=None)[0])
