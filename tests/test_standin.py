"""The stand-in for a CUDA device: each of its rules fires, and none fires on what CUDA accepts."""

import copy
from contextlib import suppress

import numpy as np
import pytest
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.accelerators import CUDAAccelerator
from torch import nn
from torch.func import functional_call, grad, jacfwd, vmap
from torch.testing import assert_close

from scripts.benchmarks._standin import DeviceError, stand_in
from torchbal._internal.seeding import seeded
from torchbal._internal.training import quiet_fit
from torchbal.balance import RBF


def square():
    """A positive definite matrix on the device, made without a wait."""
    return torch.eye(3, device="cuda") + 0.1


def positions(*values):
    return torch.tensor(values).to("cuda", non_blocking=True)


class HostGradient(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        return x.clone()

    @staticmethod
    def backward(context, gradient):
        return gradient * torch.ones(3)


def in_inference(function):
    return lambda x: torch.inference_mode()(function)(x.clone())


REFUSED = {
    "a sum": (lambda x: x + torch.ones(3), "add mixes"),
    "a product": (lambda x: torch.ones(3) @ x, "mm mixes"),
    "a stack of scalars": (lambda x: torch.stack([x.sum(), torch.tensor(1.0)]), "stack mixes"),
    "a host scalar in place": (lambda x: torch.tensor(1.0).add_(x.sum()), "add_ mixes"),
    "a host result": (lambda x: torch.sum(x, 0, out=torch.ones(3)), "sum mixes"),
    "device positions": (lambda x: torch.ones(3)[positions(0, 1)], "index mixes"),
    "host values put": (lambda x: x.index_put_((positions(0),), torch.ones(1, 3)), "index_put_ mixes"),
    "a host gather": (lambda x: x.index_select(0, torch.tensor([0])), "index_select mixes"),
    "an array": (lambda x: x * torch.from_numpy(np.ones(3)), "mul mixes"),
    "a host module": (lambda x: nn.Linear(3, 1)(x), "addmm mixes"),
    "a copy on the host": (lambda x: x * x.cpu(), "mul mixes"),
    "under vmap": (lambda x: vmap(lambda row: row + torch.ones(3))(x), "add mixes"),
    "in a gradient": (lambda x: HostGradient.apply(x.requires_grad_()).sum().backward(), "mul mixes"),
    "in inference": (in_inference(lambda x: x @ torch.ones(3)), "mv mixes"),
    "numpy": (lambda x: x[0].detach().numpy(), "NumPy"),
    "asarray": (np.asarray, "NumPy"),
    "a host generator": (lambda x: torch.rand(3, device="cuda", generator=torch.Generator()), "generator on cpu"),
    "a host generator in place": (lambda x: x.normal_(generator=torch.Generator()), "generator on cpu"),
    "a device generator": (lambda x: torch.rand(3, generator=torch.Generator("cuda")), "generator on cuda"),
    "integer products": (lambda x: x.long() @ x.long(), "no mm for torch.int64"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_cuda_refuses_is_refused(name):
    action, message = REFUSED[name]
    with pytest.raises(DeviceError, match=f"{message}.* at .*test_standin.py"), stand_in():
        action(square())


def test_an_error_that_was_caught_is_raised_at_the_end():
    with pytest.raises(DeviceError, match="NumPy"), stand_in(), suppress(RuntimeError):
        square().numpy()


def test_there_is_one_device():
    with pytest.raises(RuntimeError, match="Invalid device cuda:1"), stand_in():
        torch.ones(1, device="cuda:1")


WAITING = {
    "item": lambda x: x.sum().item(),
    "bool": lambda x: bool(x.any()),
    "float": lambda x: float(x.sum()),
    "format": lambda x: f"{x.sum():.1f}",
    "contains": lambda x: 1 in x,
    "tolist": lambda x: x.tolist(),
    "cpu": lambda x: x.cpu(),
    "to the host": lambda x: x.to("cpu", torch.float64, non_blocking=True),
    "to the device": lambda x: torch.ones(3).to(x),
    "copy_": lambda x: x.copy_(torch.ones(3)),
    "tensor": lambda x: torch.tensor([1.0], device=x.device),
    "tensor of a scalar": lambda x: torch.tensor([x.sum()]),
    "as_tensor": lambda x: torch.as_tensor(np.ones(3), device=x.device),
    "new_tensor": lambda x: x.new_tensor([1.0]),
    "mask": lambda x: x[x > 1],
    "mask assigned": lambda x: x.__setitem__(x > 1, 0.0),
    "a list of positions": lambda x: x[[0, 2]],
    "host positions": lambda x: x[:, torch.arange(2)],
    "one position": lambda x: x[x[0].argmax()],
    "nonzero": torch.nonzero,
    "where": lambda x: torch.where(x > 1),
    "masked_select": lambda x: x.masked_select(x > 1),
    "unique": torch.unique,
    "unique_consecutive": torch.unique_consecutive,
    "bincount": lambda x: positions(0, 1).bincount(),
    "repeat_interleave": lambda x: x.repeat_interleave(positions(1, 2, 1), 0),
    "equal": lambda x: torch.equal(x, x),
    "allclose": lambda x: torch.allclose(x, x),
    "normal": lambda x: torch.normal(x, x),
    **{name: getattr(torch.linalg, name) for name in ("cholesky", "inv", "eigh", "eigvalsh", "svd", "svdvals", "pinv")},
    "lu_factor": torch.linalg.lu_factor,
    "solve": lambda x: torch.linalg.solve(x, x),
    "lstsq": lambda x: torch.linalg.lstsq(x, x),
    "cholesky_inverse": torch.cholesky_inverse,
    "synchronize": lambda x: torch.cuda.synchronize(),
    "in inference": in_inference(lambda x: bool(x.any())),
}


@pytest.mark.parametrize("name", WAITING)
def test_a_wait_is_counted_once(name):
    with stand_in() as gpu:
        WAITING[name](square())
    assert gpu.waits.total() == 1, gpu.waits


ACCEPTED = {
    "host scalars": lambda x: (torch.tensor(2.0) * x).clamp_(min=0).masked_fill(x > 1, torch.tensor(0.0)),
    "where": lambda x: torch.where(x > 1, 1.0, x),
    "slices": lambda x: x.__setitem__((0, slice(2)), 1.0) or x[1:, None],
    "device positions": lambda x: x[positions(0, 2)],
    "a known size": lambda x: x.repeat_interleave(2, 0).repeat_interleave(positions(1, 2, 1), 1, output_size=4),
    "no check of status": lambda x: torch.cholesky_solve(x, torch.linalg.cholesky_ex(x).L),
    "one_hot": lambda x: nn.functional.one_hot(x.argmax(0), 3),
    "quantile": lambda x: x.quantile(0.5),
    "like it": lambda x: x.new_zeros(3) + torch.ones_like(x) + torch.zeros_like(torch.ones(3), device=x.device),
    "already there": lambda x: torch.as_tensor(x.to("cuda:0").cuda().double().type_as(x)),
    "deepcopy": copy.deepcopy,
    "a device generator": lambda x: torch.rand(3, device="cuda", generator=torch.Generator("cuda").manual_seed(1)),
    "vmap of grad": vmap(grad(lambda row: row[1:].square().sum())),
    "forward mode": lambda x: jacfwd(torch.sin)(x[0]),
    "sums to distinct places": lambda x: x.index_add(0, positions(2, 0, 1), x),
    "integer sums": lambda x: x.long().cumsum(0).index_add(0, positions(0, 0, 1), x.long()),
}


@pytest.mark.parametrize("name", ACCEPTED)
def test_what_cuda_does_without_waiting_stays_on_the_device(name):
    with stand_in() as gpu:
        found = ACCEPTED[name](square())
        assert (found.device, found.is_cuda, found.is_cpu) == (gpu.device, True, False)
    assert not gpu.waits
    assert not gpu.unrepeatable


def test_the_host_waits_for_nothing_of_its_own():
    with stand_in() as gpu:
        x = torch.eye(3, requires_grad=True)
        torch.linalg.inv(x)[x > 0].cumsum(0).sum().backward()
        assert x.grad.cpu().numpy().shape == (3, 3)
        assert x.grad.is_cpu
    assert not gpu.waits
    assert not gpu.unrepeatable


@pytest.mark.parametrize(
    ("action", "operation"),
    [
        (lambda x: x.index_add_(0, positions(0, 0, 1), x.clone()), "index_add"),
        (lambda x: x[0].scatter_add(0, positions(0, 0, 1), x[1]), "scatter_add"),
        (lambda x: x.cumsum(0), "cumsum"),
        (lambda x: x.median(0), "median"),
        (lambda x: positions(0, 0, 1).bincount(x[0]), "bincount"),
        (lambda x: x.requires_grad_()[0].gather(0, positions(0, 0)).sum().backward(), "scatter_add"),
    ],
)
def test_what_cuda_does_not_repeat_is_listed(action, operation):
    with stand_in() as gpu:
        action(square())
    assert [place.split()[-1] for place in gpu.unrepeatable] == [operation]


def test_the_device_factors_without_pivoting():
    with stand_in():
        found = torch.linalg.lu_factor(torch.tensor([[1.0, 2], [3, 4]], device="cuda"), pivot=False)
    assert (found.LU.tolist(), found.pivots.tolist()) == ([[1, 2], [3, -2]], [1, 2])


def test_a_place_is_the_innermost_line_of_torchbal():
    with pytest.raises(DeviceError, match=r"at torchbal/balance/kernels.py:\d+"), stand_in():
        RBF()(square(), torch.ones(3, 3))


def test_time_and_operations_are_split_between_the_devices(monkeypatch):
    with stand_in() as gpu:
        ticks = iter(range(100))
        monkeypatch.setattr("scripts.benchmarks._standin.thread_time", lambda: next(ticks))
        torch.ones(3), torch.ones(3, device="cuda").exp().sum()
        monkeypatch.undo()
    assert gpu.operations == {"cpu": 1, "cuda": 3}
    assert gpu.cpu_share == 0.25


def test_a_gradient_goes_back_to_the_device_of_its_tensor():
    with stand_in() as gpu:
        x = torch.arange(3.0, requires_grad=True)
        (x * torch.full((3,), 2.0)).cuda().square().sum().backward()
        assert x.grad.is_cpu
    assert x.grad.tolist() == [0, 8, 16]
    assert sorted(place.split(" ", 1)[1] for place in gpu.waits) == ["copy to the device", "copy to the host"]


def test_a_stack_of_modules_has_the_gradients_that_it_has_on_the_cpu():
    module, x = nn.Linear(3, 1), torch.randn(4, 5, 3)

    def gradients(device):
        stacked = {name: each.detach().expand(4, *each.shape) for name, each in module.to(device).named_parameters()}
        return vmap(grad(lambda state, rows: functional_call(module, state, rows).square().sum()))(
            stacked, x.to(device)
        )

    expected = gradients("cpu")
    with stand_in():
        found = gradients("cuda")
        assert all(each.is_cuda for each in found.values())
    assert_close(found, expected)


def test_lightning_trains_on_it():
    class Line(LightningModule):
        def __init__(self):
            super().__init__()
            self.slope, self.seen = nn.Parameter(torch.zeros(1)), set()

        def training_step(self, x):
            self.seen |= {x.device, self.slope.device}
            return (self.slope * x - 2 * x).square().mean()

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.1)

    expected, found, batches = Line(), Line(), torch.utils.data.DataLoader(torch.ones(20), 4)
    quiet_fit(expected, batches, device="cpu", max_epochs=2)
    with stand_in() as gpu:
        quiet_fit(found, batches, device="cuda", max_epochs=2)
    assert found.seen == {gpu.device}
    assert_close(found.slope, expected.slope)


def test_the_default_device_can_be_the_stand_in():
    with stand_in() as gpu, gpu.device:
        assert torch.ones(1).is_cuda
        assert torch.tensor([1]).is_cuda
        assert torch.ones(1, device="cpu").is_cpu


def test_the_device_has_random_numbers_of_its_own():
    def drawn(device):
        with seeded(1, device):
            return torch.rand(3, device=device).tolist(), torch.rand(3).tolist()

    with stand_in():
        first, second, host = drawn("cuda"), drawn("cuda"), drawn("cpu")
        assert isinstance(torch.default_generator, torch.Generator)
    assert first == second
    assert first[0] != host[0] == first[1]


def test_everything_is_put_back_after_an_error():
    def state():
        owners = torch, torch.cuda, torch.autograd, CUDAAccelerator
        return [dict(vars(owner)) for owner in owners], torch.get_num_threads(), torch._C._len_torch_dispatch_stack()

    with stand_in():  # It imports on first use.
        pass
    torch.set_num_threads(2)
    try:
        before = state()
        with pytest.raises(DeviceError), stand_in():
            (x := square()).numpy()
        assert state() == before
    finally:
        torch.set_num_threads(1)
    assert x.is_cpu
