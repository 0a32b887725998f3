"""A linear structural equation model, as an analyst would fit it in lavaan."""

import math

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor
from torch.nn.functional import pad

from torchbal._internal.regression import WeightedRegression
from torchbal.errors import DataError
from torchbal.estimators.methods.problem import Method, Problem, Result
from torchbal.latent.defining.spectral import principal_axes


class StructuralEquations(Method):
    """One normal factor for each named trait, fitted by maximum likelihood to the covariances given the covariates.

    The proxies, the treatment and the outcome are all linear in the factors, and the treatment has a constant effect.
    Covariances are taken over the pairs that are present, and the error comes from the normal information.
    """

    subtracts = True
    supports = frozenset({"covariates", "missing_covariates"})

    def solve(self, problem: Problem) -> Result:
        data, columns = problem.data, problem.data.schema.proxies
        if len(data.treatments) != 2 or not columns or any(each.kind == "categorical" for each in columns):
            raise DataError("The structural equation model needs two treatments, and proxies that are numbers.")
        values = torch.cat([data.proxies, data.treatment[:, None], data.outcome[:, None]], 1)
        covariance = _residual_covariance(values, pad(data.covariates, (1, 0), value=1.0))
        scales = covariance.diagonal().sqrt()
        free = torch.tensor([[each.trait == trait for trait in data.schema.traits or (None,)] for each in columns])
        effect, stderr = _fitted(covariance / scales / scales[:, None], pad(free, (0, 0, 0, 2), value=True), len(data))
        change = problem.policy[:, 1] - (data.treatment if problem.reference is None else problem.reference[:, 1])
        factor, start = float(change.mean() * scales[-1] / scales[-2]), float(data.outcome.mean())
        value, stderr = factor * effect + start * (problem.reference is None), abs(factor) * stderr
        if problem.reference is None:
            stderr = math.hypot(stderr, float(data.outcome.std()) / len(data) ** 0.5)
        return Result(value, stderr, (value - 1.96 * stderr, value + 1.96 * stderr))


def _residual_covariance(values: Tensor, design: Tensor) -> Tensor:
    present, residuals = ~values.isnan(), torch.zeros_like(values)
    for place, rows in enumerate(present.T):
        residuals[rows, place] = WeightedRegression(design[rows]).residuals(values[rows, place])
    return residuals.T @ residuals / (present.T.double() @ present.double()).clamp(min=1)


def _fitted(correlation: Tensor, free: Tensor, rows: int) -> tuple[float, float]:
    """The standardized effect of the last variable but one on the last, and its standard error."""
    size, traits = free.shape
    sizes = [size * traits, size, traits * traits, 1]

    def deviance(point: Tensor) -> Tensor:
        loadings, log_noise, raw, effect = point.split(sizes)
        root = torch.nn.functional.normalize(raw.view(traits, traits).tril(-1) + torch.eye(traits).to(raw), dim=1)
        common, paths = (loadings.view_as(free) * free) @ root, torch.eye(size).to(raw)
        paths[-1, -2] = effect[0]
        implied = paths @ (common @ common.T + (log_noise.exp() + 1e-4).diag_embed()) @ paths.T
        # The small penalty fixes the parameters that are not free.
        return implied.logdet() + torch.linalg.solve(implied, correlation).trace() + 1e-7 * point.square().sum()

    @torch.enable_grad()
    def with_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
        value = deviance(point := torch.tensor(values, requires_grad=True))
        return float(value.detach()), torch.autograd.grad(value, point)[0].numpy()

    loadings = torch.zeros(free.shape, dtype=torch.float64)
    for column, members in zip(loadings[:-2].T, free[:-2].T, strict=True):
        column[members] = principal_axes(correlation[:-2, :-2][members][:, members], 1)[:, 0]
    start = pad(loadings.flatten(), (0, sum(sizes[1:])))
    found = minimize(with_gradient, start.numpy(), jac=True, method="L-BFGS-B", options={"ftol": 1e-12, "gtol": 1e-7})
    information = rows / 2 * torch.autograd.functional.hessian(deviance, torch.tensor(found.x))
    return float(found.x[-1]), float(torch.linalg.pinv(information, hermitian=True)[-1, -1].abs().sqrt())
