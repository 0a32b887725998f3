"""Approximate errors for the methods that give none. They cover chance, and no bias."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchbal._internal.regression import WeightedRegression, cluster_sums
from torchbal.errors import DataError
from torchbal.estimators.methods.evaluator_method import Evaluator
from torchbal.estimators.methods.problem import DirectMethod, DoublyRobust, Method, Problem, Result, WeightingMethod
from torchbal.estimators.results.intervals import quantile
from torchbal.estimators.weighting.method_inputs import proxy_inputs


def row_influence(method: Method, problem: Problem) -> Tensor | None:
    """(n,): each row's share of the estimate's error, or None for a method of another kind.

    The weights and predictions count as fixed. A ridge regression in each arm stands in for whichever the method lacks.
    """
    direct, weighting = (method.direct, method.weighting) if isinstance(method, DoublyRobust) else (method, method)
    if not (isinstance(direct, DirectMethod) or isinstance(weighting, WeightingMethod)):
        return None
    data, policy = problem.data, problem.policy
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


def differences(method: Method, problems: list[Problem]) -> list[Result]:
    """Each problem's value, less that of any reference."""
    results = method.solve_batch(problems)
    if method.subtracts or problems[0].reference is None:
        return results
    others = method.solve_batch(
        [replace(each, policy=each.reference) for each in problems if each.reference is not None]
    )
    pairs = zip(results, others, strict=True)
    return [Result(first.value - second.value, warnings=first.warnings + second.warnings) for first, second in pairs]


def with_intervals(method: Method, problems: list[Problem]) -> list[Result]:
    """As `differences`, for a user's log, whose design a method must not ignore."""
    data = problems[0].data
    if not isinstance(method, Evaluator) and (data.weights is not None or data.further or data.outcome.isnan().any()):
        raise DataError("Only the evaluators allow for this log's sampling weights, counts or missing outcomes.")
    results = []
    for problem in problems:
        other = None if method.subtracts or problem.reference is None else replace(problem, policy=problem.reference)
        (result,), influence = method.solve_batch([problem]), row_influence(method, problem)
        if other is not None:
            (second,), own = method.solve_batch([other]), row_influence(method, other)
            result = Result(result.value - second.value, warnings=result.warnings + second.warnings)
            influence = None if influence is None or own is None else influence - own
        results.append(result if influence is None or result.interval else with_error(result, influence, data.clusters))
    return results
