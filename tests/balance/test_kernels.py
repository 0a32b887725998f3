import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv
from torch import nn

from tests.balance.reference import algorithm_1, draw_problem, gaussian
from tests.balance.support import assert_same_weights
from torchbal.balance import RBF, KernelBalanceLayer, Linear, Matern, Polynomial
from torchbal.errors import DataError


def matern(nu, lengthscale):
    """The general form, by the Bessel function."""

    def kernel(x, y):
        s = np.maximum(np.sqrt(2 * nu) * cdist(x, y) / lengthscale, 1e-20)
        return 2 ** (1 - nu) / gamma(nu) * s**nu * kv(nu, s)

    return kernel


def kernels(dimensions):
    scales = np.linspace(0.7, 2, dimensions)
    return [
        (RBF(), gaussian),
        (RBF(scales), lambda x, y: gaussian(x / scales, y / scales)),
        *((Matern(1.3, nu), matern(nu, 1.3)) for nu in (0.5, 1.5, 2.5)),
        (Linear(2.0), lambda x, y: 2 * x @ y.T),
        (Polynomial(3, 0.5), lambda x, y: (0.5 + x @ y.T) ** 3),
        (3 * RBF() + Linear(), lambda x, y: 3 * gaussian(x, y) + x @ y.T),
        (RBF() * Polynomial(1), lambda x, y: gaussian(x, y) * (1 + x @ y.T)),
    ]


@pytest.mark.parametrize("columns", [1, 6])
@pytest.mark.parametrize("dimensions", [1, 3])
def test_kernels_equal_their_formulas(dimensions, columns):
    x = np.random.default_rng(0).normal(size=(2, 9, dimensions))
    y = x[0, :columns]
    for kernel, formula in kernels(dimensions):
        found = kernel(torch.from_numpy(x), torch.from_numpy(y))
        np.testing.assert_allclose(found, [formula(member, y) for member in x], atol=1e-12, err_msg=repr(kernel))


@pytest.mark.parametrize("solver", ["auto", "lowrank", "dense"])
@pytest.mark.parametrize("dimensions", [1, 3])
def test_layer_is_exact_with_each_kernel(dimensions, solver):
    inputs = draw_problem(40, 14 if solver == "auto" else 4, dimensions)
    for kernel, formula in kernels(dimensions):
        weights = KernelBalanceLayer(kernel, 0.01, solver=solver)(*inputs)
        assert_same_weights(weights, algorithm_1(*inputs, gamma=0.01, kernel=formula))


@pytest.mark.parametrize("solver", ["lowrank", "dense"])
def test_a_users_float32_module_is_a_kernel(solver):
    class Projected(nn.Module):
        def __init__(self):
            super().__init__()
            self.projection = nn.Parameter(torch.tensor([[0.5], [-0.25]]))

        def forward(self, x, y):
            return torch.exp(-(x @ self.projection - (y @ self.projection).mT).square() / 2)

    inputs, kernel, direction = draw_problem(100, 10, 2), Projected(), np.array([[0.5], [-0.25]])
    weights = KernelBalanceLayer(kernel, solver=solver)(*inputs)
    expected = algorithm_1(*inputs, kernel=lambda x, y: gaussian(x @ direction, y @ direction))
    assert_same_weights(weights.detach(), expected)
    weights.sum().backward()
    assert kernel.projection.grad.dtype == torch.float32
    assert kernel.projection.grad.abs().min() > 0


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, y: torch.mm(x, y.mT), "failed on a batch"),
        (lambda x, y: (x @ y.mT).sum(-1), "was expected"),
        (lambda x, y: (x @ y.mT).float(), "torch.float32"),
        (lambda x, y: (x @ y.mT) * torch.nan, "NaN"),
        (lambda x, y: (x - y.mT).exp(), "not symmetric"),
        (lambda x, y: 1 - (x - y.mT).square(), "not positive semidefinite"),
    ],
)
def test_a_faulty_kernel_is_named(function, message):
    kernel = nn.Module()
    kernel.forward = function
    with pytest.raises(DataError, match=message):
        KernelBalanceLayer(kernel, solver="lowrank")(*draw_problem())
