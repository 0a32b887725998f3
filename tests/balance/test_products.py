import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

from torchbal._internal.seeding import seeded
from torchbal.balance import RBF, KernelBalanceLayer, products
from torchbal.balance.evaluation import BoundKernel


def draws(rows, dimensions):
    with seeded(0):
        z = 5 + 0.8 * torch.randn(rows, 1, dimensions) + 0.5 * torch.randn(rows, 32, dimensions)
        return z.double(), 0.3 * torch.randn(rows, 32).double()


@pytest.mark.parametrize("dimensions", [3, 4])
def test_the_matrix_is_the_plain_one_within_its_residual(dimensions):
    (z, log_weights), scales = draws(40, dimensions), [2.0, 3.0, 2.5, 4.0][:dimensions]
    kernel = BoundKernel.of(RBF(scales), z.device)
    matrix, residual = products.product_gram(kernel, z[None], log_weights[None], 1e-9)
    points, mass = z.flatten(0, 1).numpy() / scales, log_weights.softmax(-1).numpy()
    values = np.exp(-cdist(points, points, "sqeuclidean") / 2).reshape(40, 32, 40, 32)
    assert np.abs(matrix[0].numpy() - np.einsum("ib,ibjc,jc->ij", mass, values, mass)).max() <= residual + 1e-14 < 1e-9


def test_a_short_length_scale_is_left_to_the_exact_matrix():
    z = draws(40, 4)[0]
    assert products.product_gram(BoundKernel.of(RBF(0.2), z.device), z[None], None, 1e-11) is None


def test_the_layer_has_the_dense_weights_and_gradients(monkeypatch):
    monkeypatch.setattr(products, "_FEWEST_ROWS", 50)
    (z, log_weights), treatment, found = draws(60, 4), torch.arange(60) % 2, []
    for solver in ("auto", "dense"):
        layer, own = KernelBalanceLayer(RBF(3.0, learn=True), solver=solver), z.clone().requires_grad_()
        solution = layer.solve(own, treatment, torch.full((60, 2), 0.5), log_weights)
        assert (solution.residual > 0) == (solver == "auto")
        slopes = torch.autograd.grad(solution.weights @ z[:, 0, 0], [own, *layer.parameters()])
        found.append((solution.weights, *slopes))
    torch.testing.assert_close(*found, rtol=1e-6, atol=1e-7)
