"""The layers on a stand-in for a CUDA device and under `torch.compile`, against the same calls on the CPU."""

import copy

import pytest
import torch
from torch.testing import assert_close

import torchbal as tb
from scripts.benchmarks._standin import stand_in
from tests.balance.test_value import FIELDS, assert_same, design, on_classes, simulated
from torchbal.balance import RBF, Box, KernelBalanceLayer, PolicyValueLayer
from torchbal.balance.solvers.systems import ArmSystem

LOGS = {
    "one trait": lambda count: simulated((count,), n=60),
    "three traits": lambda count: simulated((count,), n=60, traits=3, arms=3),
    "classes": lambda count: on_classes(simulated((count,), n=60, draws=3)),
}


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


@pytest.mark.parametrize(("name", "designed"), [*((name, False) for name in LOGS), ("three traits", True)])
def test_a_device_gives_the_same_answers_with_few_waits_for_a_batch_of_any_size(name, designed):
    layer, waits = PolicyValueLayer(max_rank=24), []
    for count in (1, 5):
        inputs = [*LOGS[name](count), *(design((count,), n=60).values() if designed else ())]
        with stand_in() as gpu:
            moved = [each.to(gpu.device, non_blocking=True) for each in inputs]
            found, slopes = layer._with_draw_slopes(*moved)
        waits.append(gpu.waits.total())
        assert not gpu.unrepeatable
        assert gpu.operations["cpu"] < 0.01 * gpu.operations["cuda"]
        expected, expected_slopes = layer._with_draw_slopes(*inputs)
        assert_same(found, expected)
        assert_close(slopes, expected_slopes, atol=1e-10, rtol=0)
    assert waits[0] == waits[1] <= 35


def test_a_device_gives_the_same_gradients_with_a_kernel_of_ones_own():
    def slopes(device):
        z, *rest = (each.to(device) for each in simulated((2,), n=40, traits=2))
        layer = PolicyValueLayer(kernel=RBF(1.5, learn=True), max_rank=10)
        found = layer(z.requires_grad_(), *rest)
        return [each.cpu() for each in torch.autograd.grad(found.stderr.sum(), [z, *layer.parameters()])]

    with stand_in() as gpu:
        found = slopes(gpu.device)
    assert_close(found, slopes("cpu"))


def broken(place, value):
    inputs = list(simulated((2,), n=40))
    inputs[place][1, 7] = value
    return inputs


BAD_INPUT = [
    (broken(0, torch.nan), r"z\[1, 7, 0, 0\] is NaN"),
    (broken(1, 5), r"treatment\[1, 7\] is 5"),
    (broken(4, -torch.inf), r"log_weights\[1, 7\]"),
]


def test_a_device_raises_the_usual_errors(monkeypatch):
    def call(inputs, **more):
        with stand_in() as gpu:
            moved = {name: each.to(gpu.device) for name, each in more.items()}
            PolicyValueLayer(max_rank=8)(*(each.to(gpu.device) for each in inputs), **moved)

    for inputs, message in BAD_INPUT:
        with pytest.raises(tb.DataError, match=message):
            call(inputs)
    with pytest.raises(tb.SolverError, match="overflowed"):
        call(simulated(n=40), features=1e200 * torch.randn(1, 40, 3).double())
    monkeypatch.setattr(ArmSystem, "factor", lambda self, gamma: lambda stack: stack * 1e-3)
    with pytest.raises(tb.SolverError, match="could not be verified"):
        call(simulated(n=40))


def outputs_and_gradients(layer, inputs, parameters=()):
    inputs = [each.clone().requires_grad_(each.is_floating_point()) for each in inputs]
    found = layer(*inputs)
    outputs = [found] if isinstance(found, torch.Tensor) else [getattr(found, name) for name in FIELDS]
    leaves = [*(each for each in inputs if each.requires_grad), *parameters]
    return outputs, torch.autograd.grad(sum(each.sin().sum() for each in outputs), leaves)


def test_the_whole_estimator_compiles_to_one_graph_that_keeps_its_checks():
    layer, inputs = PolicyValueLayer(max_rank=8), simulated((2,), n=40)
    compiled = torch.compile(layer, fullgraph=True, backend="eager")
    assert_close(outputs_and_gradients(compiled, inputs), outputs_and_gradients(layer, inputs))
    for bad, message in BAD_INPUT:
        with pytest.raises(tb.DataError, match=message):
            outputs_and_gradients(compiled, bad)


def test_a_compiled_estimator_withholds_a_wrong_solution(monkeypatch):
    monkeypatch.setattr(ArmSystem, "factor", lambda self, gamma: lambda stack: stack * 1e-3)
    compiled = torch.compile(PolicyValueLayer(unequal_noise=False), fullgraph=True, backend="aot_eager")
    inputs = simulated(n=40)
    with pytest.raises(tb.SolverError, match="could not be verified"):
        compiled(*inputs, features=inputs[0].mean(1).sin()[None])


def test_clusters_run_outside_the_graph():
    layer, inputs, more = PolicyValueLayer(max_rank=8), simulated(n=40), design(n=40)
    assert_same(torch.compile(layer, backend="eager")(*inputs, **more), layer(*inputs, **more))


@pytest.mark.parametrize("constraint", [None, "arm_sums", ["simplex", Box(upper=torch.tensor([3.0, 4.0])[:, None])]])
def test_the_balancing_layer_compiles_with_its_gradients_and_checks(constraint):
    gamma = torch.tensor([0.1, 1.0, 2.0]).view(3, 1, 1, 1)
    layer = copy.deepcopy(KernelBalanceLayer(RBF(learn=True), gamma, constraint, learn_gamma=True))
    z, treatment, _, policy, logs = simulated(n=40)
    compiled, inputs = torch.compile(layer, fullgraph=True, backend="aot_eager"), (z, treatment, policy, logs)
    assert_close(*(outputs_and_gradients(each, inputs, list(layer.parameters())) for each in (compiled, layer)))
    with pytest.raises(tb.DataError, match="NaN"):
        outputs_and_gradients(compiled, (z * torch.nan, *inputs[1:]))
    layer._gamma.raw.data.fill_(-50)
    with pytest.raises(tb.SolverError, match="too small"):
        outputs_and_gradients(compiled, inputs)


def test_a_compiled_layer_refuses_a_tensor_whose_gradient_it_would_lose():
    scale = torch.ones((), dtype=torch.float64, requires_grad=True)

    class Hiding(torch.nn.Module):
        def forward(self, x, y):
            return scale * x @ y.mT

    z, treatment, _, policy, _ = simulated(n=20)
    with pytest.raises(tb.DataError, match="closure"):
        torch.compile(KernelBalanceLayer(Hiding()), fullgraph=True, backend="eager")(z, treatment, policy)
