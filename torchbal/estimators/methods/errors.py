"""Approximate errors for the methods that give none. They cover chance, and no bias."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchbal._internal.regression import WeightedRegression, cluster_sums
from torchbal.data.support import roles_in_use
from torchbal.estimators.methods.problem import DirectMethod, DoublyRobust, Method, Problem, Result, WeightingMethod
from torchbal.estimators.results.intervals import quantile
from torchbal.estimators.weighting.method_inputs import proxy_inputs
from torchbal.roles import DESIGN


def row_influence(method: Method, problem: Problem) -> Tensor | None:
    """(n,): each row's share of the estimate's error, or None for a method of another kind or rows that need weighting.

    The weights and predictions count as fixed. A ridge regression in each arm stands in for whichever the method lacks.
    """
    direct, weighting = (method.direct, method.weighting) if isinstance(method, DoublyRobust) else (method, method)
    if not (isinstance(direct, DirectMethod) or isinstance(weighting, WeightingMethod)):
        return None
    data, policy = problem.data, problem.policy
    if DESIGN.intersection(roles_in_use(data)):
        return None
    inputs = proxy_inputs(data.proxies, data.covariates, data.schema, raw=False).z[:, 0]
    design, arms = pad(inputs, (1, 0), value=1.0), one_hot(data.treatment, len(data.treatments)).double()
    fit = WeightedRegression(
        design.expand(len(arms.T), -1, -1), arms.T, pad(torch.ones_like(inputs[0]), (1, 0), value=1e-9)
    )
    fitted, weights = fit.fitted(data.outcome.expand_as(arms.T)).T, fit.row_weights(policy.T @ design).sum(0)
    fitted = direct.predictions([problem])[0] if isinstance(direct, DirectMethod) else fitted
    weights = weighting.weights([problem])[0] if isinstance(weighting, WeightingMethod) else weights
    influence = (policy * fitted).sum(1) + weights * (data.outcome - (arms * fitted).sum(1))
    return (influence - influence.mean()) / len(data)


def with_error(result: Result, influence: Tensor, clusters: Tensor | None) -> Result:
    totals = cluster_sums(influence[:, None], clusters)
    count = math.inf if clusters is None else len(totals)
    stderr = float(totals.norm()) / math.sqrt(1 - 1 / max(count, 2))
    half = quantile(0.95, count - 1) * stderr
    return replace(result, stderr=stderr, interval=(result.value - half, result.value + half))


def with_intervals(method: Method, problems: list[Problem]) -> list[Result]:
    """Each problem's value, less that of any reference, with an approximate error where the method gives none."""
    results = []
    for problem in problems:
        method._check(problem)
        (result,), influence = method.solve_batch([problem]), row_influence(method, problem)
        if not method.subtracts and problem.reference is not None:
            other = problem.of_reference()
            result, other_influence = result._less(*method.solve_batch([other])), row_influence(method, other)
            influence = None if influence is None or other_influence is None else influence - other_influence
        if influence is not None and not result.interval:
            result = with_error(result, influence, problem.data.clusters)
        results.append(result)
    return results
