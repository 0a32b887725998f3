"""A strict stand-in for a CUDA device, for a machine without one.

    with stand_in() as gpu:
        PolicyEvaluator(device=gpu.device).fit(data).evaluate(1)
    gpu.waits.total(), gpu.waits.most_common(5), gpu.cpu_share, gpu.unrepeatable

All arithmetic is done by the CPU, and each tensor's storage is marked with the device on which it would be. `_Calls`
sees torch's Python functions, where a device is asked for or about. `_Operations` sees the elementary operations that
they come down to, including those of backward passes and of `vmap`, and holds each to the rules in `_cuda_rules`.

The stand-in knows nothing of a GPU's speed or rounding, does not follow other threads, other processes or
`torch.compile`, and finds a pickled tensor on the host. `torch.cuda.is_available()` keeps its true answer.
"""

import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from time import thread_time
from typing import Any, NoReturn
from unittest.mock import patch

import torch
from torch import Tensor
from torch._C._functorch import get_unwrapped, is_functorch_wrapped_tensor
from torch.overrides import TorchFunctionMode
from torch.utils import _device as default_device
from torch.utils._python_dispatch import TorchDispatchMode

from scripts.benchmarks import _cuda_rules as rules

HOST, DEVICE = torch.device("cpu"), torch.device("cuda", 0)

# The same seed gives other numbers on a GPU than on the CPU.
_SEED_MASK = 0x5EED
_HostGenerator = torch.Generator


class DeviceError(RuntimeError):
    """Something that works on the CPU, and that CUDA refuses."""


@dataclass
class Record:
    """What happened under the stand-in. The counts are by place and cause, such as `torchbal/a.py:12 item`."""

    device: torch.device = DEVICE
    waits: Counter[str] = field(default_factory=Counter)
    """The times that the host would wait for the device."""
    unrepeatable: Counter[str] = field(default_factory=Counter)
    """The operations whose results CUDA does not repeat exactly."""
    operations: Counter[str] = field(default_factory=Counter)
    """The number of elementary operations, under "cpu" and "cuda"."""
    seconds: Counter[str] = field(default_factory=Counter)
    """The time that the CPU took for those operations."""
    errors: list[DeviceError] = field(default_factory=list)

    @property
    def cpu_share(self) -> float:
        """The share of the time in tensor operations that stays on the CPU. NumPy and Python are not counted."""
        return self.seconds["cpu"] / (self.seconds.total() or 1)

    def wait(self, cause: str) -> None:
        self.waits[f"{_caller()} {cause}"] += 1

    def refuse(self, problem: str) -> NoReturn:
        self.errors.append(DeviceError(f"{problem}, at {_caller()}."))
        raise self.errors[-1]


@contextmanager
def stand_in(memory: int = 2**33) -> Iterator[Record]:
    """Make "cuda" a device for the block, with `memory` bytes reported as free.

    What CUDA would refuse raises a `DeviceError`. If the code under test catches it, the block's end raises it again.
    """
    operations = _Operations(record := Record())
    calls = _Calls(operations)
    with ExitStack() as stack:
        for owner, replacements in _replacements(calls, memory):
            stack.enter_context(patch.multiple(owner, **replacements))
        # With more threads, torchbal gives work on the CPU to workers, which the modes would not see.
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(1)
        with operations, calls:
            yield record
    if record.errors:
        raise record.errors[0]


def _caller() -> str:
    """The innermost line of torchbal that is running, or else the innermost outside torch and the stand-in."""
    frame, outside = sys._getframe(), None
    while frame is not None:
        module = frame.f_globals.get("__name__", "")
        place = f"{module.replace('.', '/')}.py:{frame.f_lineno}"
        if module.startswith("torchbal."):
            return place
        if outside is None and module != __name__ and module.partition(".")[0] != "torch":
            outside = place
        frame = frame.f_back
    return str(outside)


def _tensors(values: Iterable[Any]) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)


def _storage(tensor: Tensor) -> Any:
    """Views share it, so a mark on it follows them, and follows a parameter whose data are replaced."""
    while is_functorch_wrapped_tensor(tensor):
        tensor = get_unwrapped(tensor)
    return (tensor._values() if tensor.is_sparse else tensor).untyped_storage()


def _mark(tensor: Tensor) -> torch.device | None:
    """None is for what a backward pass makes from nothing, which torch puts wherever it is needed."""
    return getattr(_storage(tensor), "stands_on", HOST)


def _device_of(tensor: Tensor) -> torch.device:
    return _mark(tensor) or DEVICE


def _named(device: torch.device | str | int) -> torch.device:
    named = torch.device("cuda", device) if isinstance(device, int) else torch.device(device)
    if named.type == "cpu":
        return HOST
    if named.type != "cuda" or named.index:
        raise RuntimeError(f"Invalid device {named}: the stand-in has only {DEVICE}.")
    return DEVICE


class _Operations(TorchDispatchMode):
    """Checks, times and marks each elementary operation."""

    def __init__(self, record: Record) -> None:
        super().__init__()
        self.record, self.random = record, _Generator(DEVICE).manual_seed(0)
        self.nearby: torch.device | None = HOST
        """Where an operation with no tensor among its arguments puts its result."""
        self.target: torch.device | None = None
        """The device that the running call asked for by name, which overrules that of the arguments."""
        self.latest, self.counts_waits = HOST, True

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """The guard against `torch.compile` would add a tenth to the cost of each operation."""
        return False

    @contextmanager
    def set(self, **state: Any) -> Iterator[None]:
        before = {name: getattr(self, name) for name in state}
        vars(self).update(state)
        try:
            yield
        finally:
            vars(self).update(before)

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        with torch._C.DisableTorchFunction():
            if torch.is_inference_mode_enabled():  # It leaves composite operations whole.
                with self:
                    if (result := operation.decompose(*args, **kwargs)) is not NotImplemented:
                        return result
            name = operation.overloadpacket.__name__
            if name in ("lift_fresh", "set_"):  # They wrap a storage that exists, and keep its mark.
                return operation(*args, **kwargs)
            device = self.target or self._checked(name, args, kwargs)
            if name == "linalg_lu_factor_ex" and device == DEVICE and not kwargs.get("pivot", True):
                compute = rules.lu_without_pivoting
            else:
                compute = operation
            is_random = device == DEVICE and torch.Tag.nondeterministic_seeded in operation.tags
            with self._device_stream() if is_random else nullcontext():
                start = thread_time()
                result = compute(*args, **kwargs)
                seconds = thread_time() - start
            self.latest = device or self.latest
            self.record.seconds[self.latest.type] += seconds
            self.record.operations[self.latest.type] += 1
            for tensor in _tensors([result]):
                _storage(tensor).stands_on = device
            return result

    def _checked(self, full_name: str, args: Any, kwargs: dict[str, Any]) -> torch.device | None:
        """The device of an operation's result."""
        name, tensors = full_name.removesuffix("_"), list(_tensors([*args, *kwargs.values()]))
        marks = [_mark(tensor) for tensor in tensors]
        if not marks:
            return self.nearby
        if DEVICE not in marks:
            is_placed = any(
                mark == HOST and (tensor.ndim or None not in marks) for tensor, mark in zip(tensors, marks, strict=True)
            )
            return HOST if is_placed else None
        if name == "copy" and HOST in marks:
            self.count_copy(marks[0], non_blocking=any(args[2:]))
            return marks[0] or DEVICE
        for tensor, mark in zip(tensors, marks, strict=True):
            written = full_name != name or tensor is kwargs.get("out")
            if mark == HOST and not rules.may_stay_on_host(name, args, tensor, written):
                self.record.refuse(f"{full_name} mixes {DEVICE} with a CPU tensor of shape {tuple(tensor.shape)}")
        if rules.lacks_kernel(name, args):
            self.record.refuse(f"CUDA has no {name} for {args[0].dtype}")
        if self.counts_waits and (cause := rules.cause_of_wait(name, args, kwargs, HOST in marks)):
            self.record.wait(cause)
        if rules.is_unrepeatable(name, args):
            self.record.unrepeatable[f"{_caller()} {name}"] += 1
        return DEVICE

    def count_copy(self, target: torch.device | None, non_blocking: bool = False) -> None:
        if target == HOST or not non_blocking:
            self.record.wait("copy to the host" if target == HOST else "copy to the device")

    @contextmanager
    def _device_stream(self) -> Iterator[None]:
        """Random numbers come from the device's own default generator, and the host's does not advance."""
        host_state = torch.get_rng_state()
        torch.set_rng_state(self.random.get_state())
        try:
            yield
        finally:
            self.random.set_state(torch.get_rng_state())
            torch.set_rng_state(host_state)


class _Transfer(torch.autograd.Function):
    """A copy to the other device, whose gradient is copied back."""

    generate_vmap_rule = True

    @staticmethod
    def forward(tensor: Tensor, target: torch.device, operations: _Operations) -> Tensor:
        with torch._C.DisableTorchFunction(), operations.set(target=DEVICE):
            copy = tensor.clone()
            _storage(copy).stands_on = target
        return copy

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Tensor) -> None:
        _, context.target, context.operations = inputs

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        context.operations.count_copy(source := HOST if context.target == DEVICE else DEVICE)
        return _Transfer.apply(gradient, source, context.operations), None, None

    @staticmethod
    def jvp(context: Any, tangent: Tensor, *_: Any) -> Tensor:
        return _Transfer.apply(tangent, context.target, context.operations)


class _Calls(TorchFunctionMode):
    """Answers questions about a tensor's device, and turns a request for CUDA into marks."""

    def __init__(self, operations: _Operations) -> None:
        super().__init__()
        self.operations, self.record = operations, operations.record

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(function, "__name__", ""), dict(kwargs or {})
        if name == "__get__":
            return self._attribute(function, *args)
        if name in ("to", "cpu", "cuda", "type_as"):
            return self._to(name, *args, **kwargs)
        if name in ("device", "_parse_to"):
            return function(*args, **kwargs)
        if name == "pin_memory":
            return args[0].clone()
        kwargs.pop("pin_memory", None)
        asked = kwargs.get("device")
        if asked is None and function in default_device._device_constructors():
            asked = default_device.CURRENT_DEVICE
        if target := None if asked is None else _named(asked):
            kwargs["device"] = HOST
        if name in ("tensor", "as_tensor", "asarray", "new_tensor"):
            return self._from_values(function, args, kwargs, target)
        device = target or (DEVICE if DEVICE in map(_device_of, _tensors([*args, *kwargs.values()])) else HOST)
        if (generator := kwargs.get("generator")) is not None and generator.device.type != device.type:
            self.record.refuse(f"{name} on {device} was given a generator on {generator.device}")
        if device == DEVICE:
            if name in ("numpy", "__array__"):
                self.record.refuse(f"A tensor on {DEVICE} cannot become a NumPy array without .cpu()")
            if name in ("tolist", "__repr__"):
                self.record.wait(name.strip("_"))
            if name == "__deepcopy__":
                target = DEVICE
        # torch checks these functions' arguments on the CPU alone.
        checks_on_cpu = name in ("quantile", "nanquantile") or (
            name == "one_hot" and kwargs.get("num_classes", (*args, -1)[1]) != -1
        )
        with self.operations.set(nearby=device, target=target, counts_waits=not checks_on_cpu):
            return function(*args, **kwargs)

    def _attribute(self, getter: Any, tensor: Tensor) -> Any:
        match getattr(getter.__self__, "__name__", ""):
            case "device":
                return _device_of(tensor)
            case "is_cuda":
                return _device_of(tensor) == DEVICE
            case "is_cpu":
                return _device_of(tensor) == HOST
        return getter(tensor)

    def _to(self, name: str, tensor: Tensor, *args: Any, copy: bool = False, **kwargs: Any) -> Tensor:
        if name in ("cpu", "cuda"):
            target, dtype, non_blocking = name, None, kwargs.get("non_blocking", False)
        else:
            target, dtype, non_blocking, _ = torch._C._nn._parse_to(*args, **kwargs)
            if args and isinstance(args[0], Tensor):
                target = _device_of(args[0])
        layout = kwargs.get("memory_format", torch.preserve_format)
        if target is not None:
            tensor = self._moved(tensor, _named(target), non_blocking)
        return tensor.to(dtype or tensor.dtype, copy=copy, memory_format=layout)

    def _moved(self, tensor: Tensor, target: torch.device, non_blocking: bool = False) -> Tensor:
        if _mark(tensor) is None:
            _storage(tensor).stands_on = target
        if _mark(tensor) == target:
            return tensor
        self.operations.count_copy(target, non_blocking)
        return _Transfer.apply(tensor, target, self.operations)

    def _from_values(self, function: Any, args: Any, kwargs: dict[str, Any], target: torch.device | None) -> Tensor:
        """`torch.tensor` and its kin, which fill a tensor on the host and then move it."""
        values = args[-1] if args else kwargs["data"]
        if function.__name__ == "new_tensor":
            target = target or _device_of(args[0])
        source = _device_of(values) if isinstance(values, Tensor) else HOST
        if not isinstance(values, Tensor):
            for _ in filter(lambda each: _mark(each) == DEVICE, _tensors([values])):
                self.record.wait("item")
        needs_gradient = kwargs.pop("requires_grad", False)
        with self.operations.set(target=source):
            made = function(*args, **kwargs)
        _storage(made).stands_on = source
        made = self._moved(made, target or source)
        return made.requires_grad_() if needs_gradient else made


class _AnyGenerator(type):
    def __instancecheck__(cls, instance: Any) -> bool:
        return isinstance(instance, _HostGenerator)


class _Generator(_HostGenerator, metaclass=type("_Meta", (_AnyGenerator, type(_HostGenerator)), {})):
    """`torch.Generator`, which can also be made for the device."""

    device = DEVICE

    def __new__(cls, device: torch.device | str = "cpu") -> Any:
        return _HostGenerator() if _named(device) == HOST else super().__new__(cls)

    def __init__(self, device: torch.device | str = "cpu") -> None:
        """`__new__` has done the work."""

    def manual_seed(self, seed: int) -> Any:
        return super().manual_seed(seed ^ _SEED_MASK)


def _replacements(calls: _Calls, memory: int) -> list[tuple[Any, dict[str, Any]]]:
    """The functions of torch and Lightning that would ask the driver, by the module or class that holds them."""
    # What is first imported under the stand-in could keep a replacement, and optimizers import dynamo on use.
    import torch._dynamo
    from lightning.fabric.accelerators import cuda as fabric
    from lightning.pytorch.accelerators import cuda as lightning

    random, run_backward = calls.operations.random, torch.autograd._engine_run_backward

    def giving(answer: Any = None) -> Callable[..., Any]:
        return lambda *args, **kwargs: answer

    def backward(*args: Any, **kwargs: Any) -> Any:
        # A mode is off during a call that it handles, but hooks and custom gradients need it.
        with calls.operations.set(nearby=None), calls:
            return run_backward(*args, **kwargs)

    cuda = {
        **dict.fromkeys(("current_device", "memory_reserved", "memory_allocated"), giving(0)),
        **dict.fromkeys(("set_device", "empty_cache"), giving()),
        **dict.fromkeys(("manual_seed", "manual_seed_all"), random.manual_seed),
        "device": giving(nullcontext()),
        "device_count": giving(1),
        "get_device_name": giving("the stand-in"),
        "mem_get_info": giving((memory, memory)),
        "get_rng_state": lambda device=None: random.get_state(),
        "set_rng_state": lambda state, device=None: random.set_state(state),
        "synchronize": lambda device=None: calls.record.wait("synchronize"),
    }
    return [
        (torch, {"Generator": _Generator}),
        (torch.autograd, {"_engine_run_backward": backward}),
        (torch.cuda, cuda),
        (fabric, {"num_cuda_devices": giving(1)}),
        (lightning, {"num_cuda_devices": giving(1)}),
        (lightning, dict.fromkeys(("_check_cuda_matmul_precision", "_clear_cuda_memory"), giving())),
        (lightning.CUDAAccelerator, {"set_nvidia_flags": giving()}),
    ]
