"""The layers under torch.func give what autograd and plain calls give."""

from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest
import torch
from torch import nn
from torch.func import functional_call, grad, hessian, jacfwd, jacrev, vmap
from torch.testing import assert_close

from tests.balance.support import ROUTES
from torchbal import DataError, SolverError
from torchbal.balance import RBF, Box, FeatureMap, KernelBalanceLayer, LinearCritic, NeuralBalanceLayer, embeddings

MEMBERS, N = 3, 12
_generator = torch.Generator().manual_seed(0)
Z, LOGITS, LOGS, Y = (
    torch.randn(shape, generator=_generator, dtype=torch.float64)
    for shape in [(MEMBERS, N, 4, 1), (MEMBERS, N, 2), (MEMBERS, N, 4), (N,)]
)
T, POLICY = torch.stack([(torch.arange(N) % k == 0).long() for k in (2, 3, 4)]), LOGITS.softmax(-1)
ONE = Z[0], T[0], POLICY[0], LOGS[0]
SCALES = torch.tensor([0.5, 1.0, 2.0], dtype=torch.float64)


def by_autograd(function, *arguments):
    leaves = [argument.detach().requires_grad_() for argument in arguments]
    return torch.autograd.grad(function(*leaves), leaves)


def each(function, *arguments):
    """vmap as a loop."""
    results = [function(*member) for member in zip(*arguments, strict=True)]
    return (
        tuple(map(torch.stack, zip(*results, strict=True))) if isinstance(results[0], tuple) else torch.stack(results)
    )


def assert_transforms_agree(layer):
    def value(z, policy, logs, treatment):
        solution = layer.solve(z, treatment, policy, logs)
        return (solution.weights * Y).sum() + solution.bias.sum()

    def expected(z, policy, logs, treatment):
        return by_autograd(lambda *leaves: value(*leaves, treatment), z, policy, logs)

    inputs = Z, POLICY, LOGS, T
    slopes, first = each(expected, *inputs), [part[0] for part in inputs]
    assert_close(vmap(layer)(Z, T, POLICY, LOGS), each(layer, Z, T, POLICY, LOGS))
    assert_close(grad(value, (0, 1, 2))(*first), expected(*first))
    assert_close(vmap(grad(value, (0, 1, 2)))(*inputs), slopes)
    assert_close(grad(lambda *parts: vmap(value)(*parts).sum(), (0, 1, 2))(*inputs), slopes)
    assert_close(by_autograd(lambda *leaves: vmap(value)(*leaves, T).sum(), Z, POLICY, LOGS), slopes)


@pytest.mark.parametrize("constraint", [None, "simplex", "arm_sums"])
@pytest.mark.parametrize("solver", ROUTES)
def test_grad_and_vmap_in_either_order(solver, constraint):
    assert_transforms_agree(KernelBalanceLayer(constraint=constraint, solver=solver))


def test_with_many_tiles_and_a_batch_of_gammas(monkeypatch):
    monkeypatch.setattr(embeddings, "tile_size", lambda device: 1024)
    assert_transforms_agree(KernelBalanceLayer(RBF(1.0, learn=True), gamma=SCALES.view(3, 1, 1)))


def test_the_neural_layer():
    assert_transforms_agree(NeuralBalanceLayer(LinearCritic(), steps=2))


def test_nested_maps_of_some_inputs_along_any_dimension():
    layer = KernelBalanceLayer(constraint="simplex")
    inner = vmap(layer, (None, None, 2), out_dims=1)
    found = vmap(inner, (1, None, None))(Z.transpose(0, 1).float(), T[0], POLICY.permute(1, 2, 0))
    assert_close(found.mT, layer(Z[:, None].float(), T[0], POLICY))


def test_jacobians():
    def weights(z, policy):
        return KernelBalanceLayer(constraint="simplex")(z, T[0], policy)

    expected = each(lambda *inputs: torch.autograd.functional.jacobian(weights, inputs), Z, POLICY)
    assert_close(jacrev(weights)(Z[0], POLICY[0]), expected[0][0])
    assert_close(vmap(jacrev(weights, (0, 1)))(Z, POLICY), expected)


def test_each_members_gradient_in_the_parameters_and_an_ensemble():
    layer = KernelBalanceLayer(RBF(1.0, learn=True), learn_gamma=True)
    parameters = dict(layer.named_parameters())

    def value(own, z):
        return functional_call(layer, own, (z, *ONE[1:])) @ Y

    expected = each(lambda z: torch.autograd.grad(layer(z, *ONE[1:]) @ Y, list(parameters.values())), Z)
    assert_close(tuple(vmap(grad(value), (None, 0))(parameters, Z).values()), expected)
    mapped = vmap(layer, (0, None, None, None))(Z, *ONE[1:]) @ Y
    assert_close(torch.autograd.grad(mapped.sum(), list(parameters.values())), tuple(part.sum() for part in expected))
    found = vmap(value, (0, None))(dict.fromkeys(parameters, SCALES.log()), Z[0])
    assert_close(found, each(lambda scale: KernelBalanceLayer(RBF(scale), scale)(*ONE) @ Y, SCALES))
    assert all(now is before for now, before in zip(layer.parameters(), parameters.values(), strict=True))


class Own(nn.Module):
    """A kernel whose scale is a plain attribute, or a function."""

    def __init__(self, scale):
        super().__init__()
        self.scale = scale

    def forward(self, x, y):
        return (-(x - y.mT).square() * (self.scale() if callable(self.scale) else self.scale)).exp()


@pytest.mark.parametrize(
    "build",
    [
        lambda scale: KernelBalanceLayer(RBF(scale), gamma=scale),
        lambda scale: KernelBalanceLayer(gamma=scale * torch.eye(N)),
        lambda scale: KernelBalanceLayer(constraint=Box(upper=scale)),
        lambda scale: KernelBalanceLayer(Own(scale)),
    ],
)
def test_a_layer_that_is_built_inside_the_transform(build):
    def value(scale):
        return build(scale)(*ONE) @ Y

    assert_close(vmap(grad(value))(SCALES), each(lambda scale: by_autograd(value, scale)[0], SCALES))


def test_a_tensor_that_cannot_be_followed_is_refused():
    def value(scale, z=Z[0]):
        return KernelBalanceLayer(Own(lambda: scale))(z, *ONE[1:]) @ Y

    learned = SCALES[0].clone().requires_grad_()
    for call in (
        lambda: grad(value)(SCALES[0]),
        lambda: vmap(value)(SCALES),
        lambda: vmap(value, (None, 0))(learned, Z),
    ):
        with pytest.raises(DataError, match="closure"):
            call()


def test_features():
    def value(z):
        features = FeatureMap.fit(RBF(), z, tolerance=1e-9, max_rank=6)(z, LOGS[0])
        return KernelBalanceLayer().solve_features(features, T[0], POLICY[0]).weights @ Y

    assert_close(vmap(grad(value))(Z), each(lambda z: by_autograd(value, z)[0], Z))


def test_every_member_is_checked(monkeypatch):
    layer, broken = KernelBalanceLayer(constraint="simplex"), Z.clone()
    broken[2, 5] = torch.nan
    with pytest.raises(DataError, match="NaN"):
        vmap(layer)(broken, T, POLICY)
    with pytest.raises(DataError, match="gamma must be positive"):
        vmap(lambda gamma: KernelBalanceLayer(gamma=gamma)(*ONE))(1 - SCALES)
    with pytest.raises(SolverError, match="infeasible"):
        vmap(lambda top: KernelBalanceLayer(constraint=["simplex", Box(upper=top)])(*ONE))(SCALES.flip(0))
    monkeypatch.setattr("torchbal.balance.solvers.program._DUAL_TOLERANCE", 1e-30)
    with pytest.raises(SolverError, match="could not be verified"):
        vmap(grad(lambda z: layer(z, *ONE[1:]) @ Y))(Z)


@pytest.mark.parametrize("transform", [jacfwd, hessian, lambda function: jacrev(grad(function))])
def test_other_derivatives_are_refused(transform):
    with pytest.raises(NotImplementedError, match="first derivatives"):
        transform(lambda z: KernelBalanceLayer()(z, *ONE[1:]) @ Y)(Z[0])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("layer", [KernelBalanceLayer(), NeuralBalanceLayer()])
def test_a_trace_is_refused(layer):
    with pytest.raises(NotImplementedError, match="cannot be traced"):
        torch.jit.trace(layer, ONE)


def test_threads_that_share_a_kernel_never_see_each_others_copies_of_its_parameters():
    """A float32 kernel is called with float64 copies. The second thread starts while the first has them in place."""
    layer, inside, done = KernelBalanceLayer(RBF(1.0, learn=True).float()), Event(), Event()
    (parameter,) = layer.parameters()

    def slope():
        return torch.autograd.grad(layer(*ONE) @ Y, parameter)

    def pause(module, points):
        if not inside.is_set():
            inside.set()
            done.wait(0.3)

    expected = slope()
    layer.kernel.register_forward_pre_hook(pause)
    with ThreadPoolExecutor(1) as pool, torch.no_grad():
        first = pool.submit(torch.no_grad()(layer), *ONE)
        inside.wait()
        with torch.enable_grad():
            assert_close(slope(), expected)
        done.set()
        first.result()
    assert next(layer.parameters()) is parameter
