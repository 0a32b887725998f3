import numpy as np
import pytest
import torch
from torch.autograd import gradcheck
from torch.func import functional_call
from torch.testing import assert_close

from tests.balance.reference import draw_problem
from tests.balance.support import ROUTES, SOLVERS, SPACES
from torchbal.balance import RBF, Box, KernelBalanceLayer, Linear, LinearEquality, Matern, Polynomial, embeddings


def leaves(*values):
    return [torch.as_tensor(value, dtype=torch.float64).clone().requires_grad_() for value in values]


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(embeddings, "tile_size", lambda device: 150)


@pytest.mark.parametrize("space", ["none", "simplex", "simplex_with_arm_sums", "mixed"])
@pytest.mark.parametrize("solver", ROUTES)
def test_gradcheck_on_every_input(solver, space):
    z, treatment, policy, log_weights = draw_problem(7, 2, seed=3)
    constraint, _ = SPACES[space](treatment, policy, np.random.default_rng(0))

    def solve(z, logits, log_weights, gamma, lengthscale):
        layer = KernelBalanceLayer(RBF(lengthscale), gamma, constraint, solver)
        solution = layer.solve(z, treatment, logits.softmax(-1), log_weights)
        return torch.cat([solution.weights, torch.stack([solution.bias, solution.variance, solution.constant])])

    inputs = leaves(z, 8 * policy, log_weights, np.linspace(0.01, 0.03, 7), 1.2)
    assert gradcheck(solve, inputs, fast_mode=solver == "qpth")


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize("solver", SOLVERS)
def test_gradcheck_on_what_a_batch_shares(solver):
    z, treatment, policy, _ = draw_problem(8, 2, 2, batch=(3,))
    layer = KernelBalanceLayer(RBF([1.0, 2.0], learn=True), 0.01, "simplex", solver, learn_gamma=True)
    names, parameters = zip(*layer.named_parameters(), strict=True)

    def weights(policy, *parameters):
        return functional_call(layer, dict(zip(names, parameters, strict=True)), (z, treatment, policy))

    assert (weights(policy[0], *parameters) == 0).any()
    assert gradcheck(weights, leaves(policy[0], *(parameter.detach() for parameter in parameters)))


@pytest.mark.parametrize("solver", ["dense", ROUTES[-1]])
def test_gradcheck_on_a_matrix_gamma_and_on_constraints(solver):
    inputs = draw_problem(4, 2)

    def weights(root, upper, matrix, rhs):
        return KernelBalanceLayer(RBF(), root @ root.T, [Box(upper=upper), LinearEquality(matrix, rhs)], solver)(
            *inputs
        )

    arguments = leaves(np.tri(4) / 3, [0.1, 5, 5, 5], [[1, 2, 3, 4]], [9])
    assert weights(*arguments)[0] == 0.1
    assert gradcheck(weights, arguments)


@pytest.mark.parametrize(
    "kernel",
    [
        RBF([2.0, 3.0], learn=True),
        *(Matern(1.5, nu, learn=True) for nu in (0.5, 1.5, 2.5)),
        Polynomial(3, learn=True),
        RBF(learn=True) * Polynomial(learn=True) + Linear(learn=True),
    ],
)
def test_kernels_have_right_gradients_in_a_tiled_matrix(kernel, small_tiles):
    z, treatment, policy, log_weights = draw_problem(6, 3, 2)
    layer = KernelBalanceLayer(kernel, solver="dense")

    def weights(z, log_weights, *parameters):
        return layer(z, treatment, policy, log_weights)

    assert gradcheck(weights, [*leaves(z, log_weights), *kernel.parameters()], fast_mode=True)


@pytest.mark.parametrize("kernel", [RBF(learn=True), Matern(learn=True), Matern(nu=0.5, learn=True), Polynomial(3)])
@pytest.mark.parametrize("gamma", [0.001, 1.0])
def test_low_rank_gradients_equal_the_dense_ones(kernel, gamma):
    z, treatment, policy, log_weights = draw_problem(*((200, 10) if isinstance(kernel, RBF) else (30, 5)))

    def gradients(solver):
        layer, inputs = KernelBalanceLayer(kernel, gamma, "simplex", solver, learn_gamma=True), leaves(z, log_weights)
        value = layer(inputs[0], treatment, policy, inputs[1]) @ z[:, 0, 0].sign()
        return torch.autograd.grad(value, [*inputs, *layer.parameters()])

    for found, expected in zip(gradients("lowrank"), gradients("dense"), strict=True):
        assert_close(found, expected, atol=1e-4 * expected.abs().max().item(), rtol=0)


@pytest.mark.usefixtures("small_tiles")
def test_gradient_reaches_a_tensor_that_the_kernel_merely_refers_to():
    class Stretched(torch.nn.Module):
        def __init__(self, factor):
            super().__init__()
            self.factor = factor

        def forward(self, x, y):
            return RBF()(x * self.factor, y * self.factor)

    inputs = draw_problem(10)
    assert gradcheck(lambda factor: KernelBalanceLayer(Stretched(factor), solver="dense")(*inputs), leaves(0.7))


def test_backward_keeps_nothing_as_large_as_the_kernel_values():
    z, treatment, policy, log_weights = draw_problem(2000, 50)
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(lambda saved: sizes.append(saved.numel()) or saved, lambda x: x):
        solution = KernelBalanceLayer(RBF(learn=True)).solve(z.requires_grad_(), treatment, policy, log_weights)
    assert 0 < sum(sizes) < z.numel() * solution.rank / 3


@pytest.mark.parametrize("gamma", [1.0, np.ones(30), np.eye(30)])
def test_hyperparameters_can_be_learned(gamma):
    inputs = draw_problem()
    target = KernelBalanceLayer(RBF(0.5), 0.1)(*inputs)
    layer = KernelBalanceLayer(RBF(learn=True), gamma, learn_gamma=True)
    assert_close(layer.gamma, torch.as_tensor(gamma, dtype=torch.float64))
    optimizer, losses = torch.optim.Adam(layer.parameters(), lr=0.02 if np.ndim(gamma) == 2 else 0.1), []
    for _ in range(40):
        optimizer.zero_grad()
        loss = (layer(*inputs) - target).square().sum()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0] / 10


def test_second_derivatives_are_refused_rather_than_wrong():
    z, *others = draw_problem()
    with pytest.raises(NotImplementedError, match="first derivatives"):
        torch.autograd.grad(KernelBalanceLayer()(z.requires_grad_(), *others).sum(), z, create_graph=True)
