"""Algorithm 1 as the paper states it, with SciPy and quadprog, and random problems to try it on."""

import numpy as np
import quadprog
import torch
from scipy.spatial.distance import cdist
from scipy.special import softmax


def draw_problem(n=30, draws=4, dimensions=1, arms=2, batch=(), seed=0):
    """Draws, treatments that depend on them, a policy and log weights."""
    rng = np.random.default_rng(seed)
    centres = rng.normal(size=(*batch, n, 1, dimensions))
    z = centres + 0.4 * rng.normal(size=(*batch, n, draws, dimensions))
    treatment = (centres[..., 0, :1] * np.linspace(-1, 1, arms) + rng.gumbel(size=(*batch, n, arms))).argmax(-1)
    policy = softmax(rng.normal(size=(*batch, n, arms)), -1)
    return tuple(map(torch.from_numpy, (z, treatment, policy, rng.normal(size=(*batch, n, draws)))))


def gaussian(x, y):
    return np.exp(-cdist(x, y, "sqeuclidean") / 2)


def gram(z, log_weights=None, kernel=gaussian):
    n, draws, dimensions = z.shape
    shares = softmax(np.zeros((n, draws)) if log_weights is None else log_weights.numpy(), -1)
    points = z.numpy().reshape(-1, dimensions)
    return np.einsum("ib,ibjc,jc->ij", shares, kernel(points, points).reshape(n, draws, n, draws), shares)


def quadratic_terms(q, treatment, policy, gamma):
    """G and a."""
    treatment, policy, gamma = treatment.numpy(), policy.numpy(), np.asarray(gamma)
    penalty = gamma if gamma.ndim == 2 else np.eye(len(q)) * gamma
    a = np.array([2 * q[i] @ policy[:, arm] for i, arm in enumerate(treatment)])
    return q * (treatment[:, None] == treatment) + penalty, a


def minimize(g, a, equalities=(), inequalities=()):
    """The minimizer of W'GW − a'W, given pairs (A, b) for AW = b and for AW ≤ b."""
    pairs = [*equalities, *inequalities]
    if not pairs:
        return np.linalg.solve(2 * g, a)
    rows, limits = np.vstack([pair[0] for pair in pairs]), np.hstack([pair[1] for pair in pairs])
    return quadprog.solve_qp(2 * g, a, -1.0 * rows.T, -1.0 * limits, sum(len(pair[0]) for pair in equalities))[0]


def simplex(n):
    return {"equalities": [(np.ones((1, n)), [n])], "inequalities": [(-np.eye(n), np.zeros(n))]}


def algorithm_1(z, treatment, policy, log_weights=None, *, gamma=0.2, kernel=gaussian, **constraints):
    terms = quadratic_terms(gram(z, log_weights, kernel), treatment, policy, gamma)
    return torch.from_numpy(minimize(*terms, **constraints))
