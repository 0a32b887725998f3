"""Logistic regression: multinomial by L-BFGS, and of two classes by reweighted least squares.

A Newton step for many classes would need too large a matrix. The search for terms refits two classes dozens of times,
each from the last fit, and needs that matrix for its tests. torch's own optimizers take over a second to import.
"""

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from torchbal._internal.regression import WeightedRegression

_ROUNDING = 1e-11


def logistic_slopes(
    design: Tensor,
    codes: Tensor,
    offset: Tensor,
    weights: Tensor,
    penalty: float,
    steps: int,
    table: Tensor | None = None,
) -> Tensor:
    """The slopes (k, levels) of the logits offset + design · slopes, under a normal prior of precision `penalty`.

    With a `table` (levels, f), each column's slopes are a combination of its f columns, and the prior is on that.
    """
    columns, shape = design.T.contiguous(), (len(offset) if table is None else table.shape[1], design.shape[1])

    def by_level(slopes: Tensor) -> Tensor:
        return slopes if table is None else table @ slopes

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        slopes = design.new_tensor(point).view(shape)
        logs = torch.addmm(offset[:, None], by_level(slopes), columns).log_softmax(0)
        value = penalty * slopes.square().sum() / 2 - logs.gather(0, codes[None])[0] @ weights
        errors = logs.exp_().scatter_add_(0, codes[None], -torch.ones_like(weights)[None]) * weights
        gradient = (errors if table is None else table.T @ errors) @ design + penalty * slopes
        return float(value) / len(codes), gradient.flatten().cpu().numpy() / len(codes)

    # The tolerance follows the penalty, since classes that can be separated keep gaining until it stops them.
    options = {"maxiter": steps, "ftol": 1e-6 * min(penalty, 1.0), "gtol": 1e-5 * min(penalty, 1.0)}
    found = minimize(loss, np.zeros(shape).ravel(), jac=True, method="L-BFGS-B", options=options)
    return by_level(design.new_tensor(found.x).view(shape)).T


def whitened_logistic(terms: Tensor, codes: Tensor, penalty: float, steps: int = 60) -> Tensor:
    """`logistic_slopes` with the prior on uncorrelated combinations of the terms, so that their units do not matter."""
    spread, vectors = torch.linalg.eigh(terms.T @ terms / len(terms))
    whiten = (vectors / spread.clamp(min=1e-9).sqrt())[:, spread > 1e-9]
    offset = terms.new_zeros(int(codes.max()) + 1)
    return whiten @ logistic_slopes(terms @ whiten, codes, offset, terms.new_ones(len(terms)), penalty, steps)


def ridge_regression(design: Tensor, weights: Tensor, penalty: float) -> WeightedRegression:
    """With a further trace of ridge in proportion to each column's size, so that rounding cannot make it singular."""
    return WeightedRegression(design, weights, penalty + _ROUNDING * (weights @ design.square()))


def binary_logits(
    design: Tensor, response: Tensor, weights: Tensor, start: Tensor, penalty: float, steps: int
) -> tuple[Tensor, WeightedRegression]:
    """The fitted logits (n,) of a response of 0 or 1, from those at the `start`, and the last step's regression."""
    logits = start
    for _ in range(steps):
        chances = logits.sigmoid()
        fit = ridge_regression(design, weights * chances * (1 - chances), penalty)
        step = design @ fit.solve(design.T @ (fit.weights * logits + weights * (response - chances))) - logits
        # A full Newton step can overshoot where the classes are nearly separated.
        logits = logits + step / step.square().mean().sqrt().clamp(min=1)
        if fit.weights @ step.square() < 1e-3:
            break
    return logits, fit
