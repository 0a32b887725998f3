"""The layers under `torch.func`: grad, vjp, jacrev, vmap and their compositions.

The solvers branch on their data, which no transform can follow. So a whole call becomes one autograd function, beneath
which the tensors are plain and the ordinary code runs, with its checks. Each `vmap` adds a leading dimension to every
tensor, of size 1 where it is not mapped. The backward pass solves again, and takes the ordinary gradient.
"""

import itertools
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchbal._internal.stacking import call_with_state, stacked
from torchbal.errors import DataError

Result = TypeVar("Result")
Outputs = tuple[Any, ...]

HIDDEN = (
    "Under torch.func or torch.compile, a kernel or weight space must hold its tensors as parameters, buffers or "
    "attributes. This one takes a tensor from elsewhere, such as a closure or a list, and its gradient would be lost."
)


def transformed() -> bool:
    """Whether the call is inside a `torch.func` transform. A trace is refused."""
    if torch.jit.is_tracing() or getattr(torch.compiler, "is_exporting", bool)():
        raise NotImplementedError(
            "torchbal's layers cannot be traced or exported: their solvers branch on the data, so a trace would give "
            "unchecked, wrong weights for other inputs. Call the layer outside the traced part of the model."
        )
    return stacked()


def holds(condition: Tensor) -> bool:
    """Whether every entry is true, in every member of a `vmap` too."""
    return bool(_All.apply(condition) if stacked() else condition.all())


def module_tensors(module: nn.Module) -> dict[str, Tensor]:
    """The parameters, buffers and tensor attributes of a module and of its parts, by name."""
    return {
        f"{prefix}.{name}" if prefix else name: value
        for prefix, part in module.named_modules()
        for name, value in itertools.chain(
            part.named_parameters(recurse=False, remove_duplicate=False),
            part.named_buffers(recurse=False, remove_duplicate=False),
            vars(part).items(),
        )
        if isinstance(value, Tensor)
    }


def call_plain(
    function: Callable[..., Result], module: nn.Module, inputs: Sequence[tuple[Tensor | None, int]], ndim: int
) -> Result:
    """Call `function`, which reads the tensors of `module`, beneath the active transforms.

    Each input comes with the number of its dimensions that are not batch dimensions, and `ndim` is that number for the
    result: a tensor, or a dataclass that begins with one.
    """
    flattened = _Flattened(function)
    custom = any(not type(part).__module__.startswith(("torchbal.", "torch.nn.")) for part in module.modules())
    state = module_tensors(module)

    def on_tensors(*tensors: Any) -> Outputs:
        substitutes = dict(zip(state, tensors[len(inputs) :], strict=True))
        with _OnlyPlain() if custom else nullcontext():
            return call_with_state(module, substitutes, flattened, *tensors[: len(inputs)], tie_weights=False)

    call = _Call(on_tensors, tuple(own for _, own in inputs), ndim, torch.is_grad_enabled())
    return flattened.rebuild(_Plain.apply(call, *(tensor for tensor, _ in inputs), *state.values()))


class _OnlyPlain(TorchFunctionMode):
    """Catches a transform's tensor that reaches a user's code by another way, where it would pass for a constant."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for argument in (*args, *(kwargs or {}).values()):
            for each in argument if isinstance(argument, list | tuple) else (argument,):
                if isinstance(each, Tensor) and torch._C._functorch.is_functorch_wrapped_tensor(each):
                    raise DataError(HIDDEN)
        return function(*args, **kwargs or {})


class _Flattened:
    """A function whose result becomes a tuple of tensors. What is not a tensor is kept, to `rebuild` the result."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.statistics: dict[str, Any] = {}

    def __call__(self, *inputs: Any) -> Outputs:
        result = self.function(*inputs)
        self.kind, parts = type(result), {"": result} if isinstance(result, Tensor) else vars(result)
        self.names = [name for name, part in parts.items() if isinstance(part, Tensor)]
        for name in parts.keys() - self.names:  # as in a batch, a count is that of the member that needs most
            self.statistics[name] = max(parts[name], self.statistics.get(name, parts[name]))
        return tuple(parts[name] for name in self.names)

    def rebuild(self, outputs: Outputs) -> Any:
        if issubclass(self.kind, Tensor):
            return outputs[0]
        return self.kind(**self.statistics, **dict(zip(self.names, outputs, strict=True)))


@dataclass(frozen=True)
class _Call:
    """A function of its inputs and then of a module's tensors, mapped over their first `levels` dimensions."""

    function: Callable[..., Outputs]
    input_ndims: tuple[int, ...]
    output_ndim: int
    grad_enabled: bool
    levels: int = 0

    def mapped_shape(self, tensors: Sequence[Any]) -> tuple[int, ...]:
        return np.broadcast_shapes(*(tensor.shape[: self.levels] for tensor in tensors if isinstance(tensor, Tensor)))

    def spread(self, tensor: Tensor, shape: tuple[int, ...]) -> Tensor:
        return tensor.expand(shape + tensor.shape[self.levels :])

    def __call__(self, *tensors: Any) -> Outputs:
        shape, count = self.mapped_shape(tensors), len(self.input_ndims)
        members = itertools.product(*map(range, shape))

        def member(place: tuple[int, ...]) -> list[Any]:
            return [self.spread(each, shape)[place] if isinstance(each, Tensor) else each for each in tensors]

        results = [self.function(*(first := member(next(members))))]
        if max(shape, default=1) > 1 and max(self.mapped_shape(tensors[count:]), default=1) == 1:
            # The members share the module, so they can form one batch. The first has shown how many batch dimensions
            # the call has, some of which may come from Γ or the constraints.
            rank = results[0][0].ndim - self.output_ndim
            inputs = [
                None if each is None else each[(slice(None),) * self.levels + (None,) * (rank + ndim - own.ndim)]
                for each, own, ndim in zip(tensors, first, self.input_ndims, strict=False)
            ]
            return self.function(*inputs, *first[count:])
        results += [self.function(*member(place)) for place in members]
        return tuple(torch.stack(parts).reshape(shape + parts[0].shape) for parts in zip(*results, strict=True))

    def gradients(self, tensors: Sequence[Any], slopes: Sequence[Any], needed: Sequence[bool]) -> Outputs:
        """Each member's gradient in the `needed` tensors, given the `slopes` of its outputs."""
        solved, whole = self.mapped_shape(tensors), self.mapped_shape([*tensors, *slopes])
        tensors = [None if each is None else each.detach() for each in tensors]
        with torch.enable_grad():
            tensors = [
                self.spread(each, solved).requires_grad_() if need else each
                for each, need in zip(tensors, needed, strict=True)
            ]
            outputs = self(*tensors)
        leaves = list(itertools.compress(tensors, needed))
        totals = tuple(leaf.new_zeros(whole + leaf.shape[self.levels :]) for leaf in leaves)
        used = [index for index, output in enumerate(outputs) if output.requires_grad and slopes[index] is not None]
        # Where only the slopes are mapped, as in a Jacobian, one solve serves them all.
        cuts = [
            [slice(None)] if own == size else [slice(start, start + 1) for start in range(size)]
            for own, size in zip(solved, whole, strict=True)
        ]
        for cut in itertools.product(*cuts) if used else ():
            upstream = [self.spread(slopes[index], whole)[cut] for index in used]
            parts = torch.autograd.grad(
                [outputs[index] for index in used], leaves, upstream, retain_graph=True, materialize_grads=True
            )
            for total, part in zip(totals, parts, strict=True):
                total[cut] = part
        return totals


def _mapped_first(tensors: Sequence[Any], dims: Sequence[int | None]) -> list[Any]:
    return [
        (each[None] if dim is None else each.movedim(dim, 0)) if isinstance(each, Tensor) else each
        for each, dim in zip(tensors, dims, strict=True)
    ]


class _Plain(torch.autograd.Function):
    @staticmethod
    def forward(call: _Call, *tensors: Any) -> Outputs:
        with torch.set_grad_enabled(call.grad_enabled):
            outputs = call(*(each.detach() if isinstance(each, Tensor) else each for each in tensors))
        if any(output.requires_grad for output in outputs):
            raise DataError(HIDDEN)
        return outputs

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Outputs) -> None:
        ctx.call = inputs[0]
        ctx.save_for_backward(*inputs[1:])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *slopes: Any) -> Outputs:
        call, tensors, needed = ctx.call, ctx.saved_tensors, ctx.needs_input_grad[1:]
        gradients = iter(_Gradients.apply(call, needed, *tensors, *slopes))
        return None, *(
            next(gradients).sum_to_size(each.shape) if need else None
            for each, need in zip(tensors, needed, strict=True)
        )

    @staticmethod
    def vmap(info: Any, dims: tuple[Any, ...], call: _Call, *tensors: Any) -> tuple[Outputs, int]:
        return _Plain.apply(replace(call, levels=call.levels + 1), *_mapped_first(tensors, dims[1:])), 0

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Outputs:
        raise NotImplementedError("torchbal's layers have first derivatives in reverse mode only. Use grad or jacrev.")


class _Gradients(torch.autograd.Function):
    """The backward pass of `_Plain`, which a transform may map in turn. Its tensors are the call's, then the slopes."""

    @staticmethod
    def forward(call: _Call, needed: tuple[bool, ...], *tensors: Any) -> Outputs:
        return call.gradients(tensors[: len(needed)], tensors[len(needed) :], needed)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Outputs) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *slopes: Any) -> Outputs:
        raise NotImplementedError("torchbal's layers have first derivatives only.")

    jvp = backward

    @staticmethod
    def vmap(info: Any, dims: tuple[Any, ...], call: _Call, needed: Any, *tensors: Any) -> tuple[Outputs, int]:
        return _Gradients.apply(replace(call, levels=call.levels + 1), needed, *_mapped_first(tensors, dims[2:])), 0


class _All(torch.autograd.Function):
    @staticmethod
    def forward(condition: Tensor) -> Tensor:
        return condition.all()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def vmap(info: Any, dims: tuple[Any, ...], condition: Tensor) -> tuple[Tensor, None]:
        return _All.apply(condition), None
