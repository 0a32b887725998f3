"""A layer as one operator of a graph of `torch.compile`.

`KernelBalanceLayer` chooses its rank, its solver and its active set from the data, and padding them all to their limits
would cost far more than a compiler gains. So the graph holds one operator, beneath which the ordinary code runs, with
its checks. As under `torch.func`, the backward pass solves again.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor, nn

from torchbal._internal.stacking import call_with_state
from torchbal.balance.transforms import HIDDEN, module_tensors
from torchbal.errors import DataError

# An operator takes no modules, so it finds its layer by the layer's `id`.
_LAYERS: "WeakValueDictionary[int, nn.Module]" = WeakValueDictionary()


class OperatorLayer(nn.Module):
    """A module whose `forward` maps tensors to one tensor, with the type and device of the first."""

    def __init__(self) -> None:
        super().__init__()
        if not torch.compiler.is_dynamo_compiling():
            _LAYERS[id(self)] = self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _LAYERS[id(self)] = self

    def _as_operator(self, inputs: list[Tensor], shape: Sequence[int]) -> Tensor:
        """While compiling: the result of `forward`, which has this shape."""
        return _solve([*inputs, *module_tensors(self).values()], id(self), len(inputs), list(shape))


@contextmanager
def _recording() -> Iterator[None]:
    """Beneath an operator autograd is off, and torch has no public way to turn it on."""
    guard, keys = torch._C._SetExcludeDispatchKeyGuard, torch._C.DispatchKey
    with guard(keys.AutogradFunctionality, False), guard(keys.ADInplaceOrView, False), torch.enable_grad():
        yield


def _call(tensors: list[Tensor], key: int, count: int) -> Tensor:
    """The layer's `forward` without its hooks, which the compiled call has run."""
    layer = _LAYERS[key]
    state = dict(zip(module_tensors(layer), tensors[count:], strict=True))
    return call_with_state(layer, state, layer.forward, *tensors[:count], tie_weights=False)


@torch.library.custom_op("torchbal::solve", mutates_args=())
def _solve(tensors: list[Tensor], key: int, count: int, shape: list[int]) -> Tensor:
    with _recording():
        result = _call([each.detach() for each in tensors], key, count)
    if result.requires_grad:
        raise DataError(HIDDEN)
    return result.reshape(shape).contiguous()


@torch.library.custom_op("torchbal::solve_backward", mutates_args=())
def _solve_backward(tensors: list[Tensor], key: int, count: int, needed: list[bool], slope: Tensor) -> list[Tensor]:
    with _recording():
        tensors = [each.detach().requires_grad_(need) for each, need in zip(tensors, needed, strict=True)]
        result, leaves = _call(tensors, key, count), [each for each in tensors if each.requires_grad]
        if not result.requires_grad:
            return [each.new_zeros(each.shape) for each in leaves]
        gradients = torch.autograd.grad(result, leaves, slope, materialize_grads=True)
    return [each.clone(memory_format=torch.contiguous_format) for each in gradients]


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    tensors, ctx.key, ctx.count, _ = inputs
    ctx.needed = [each.requires_grad for each in tensors]
    ctx.save_for_backward(*tensors)


def _backward(ctx: Any, slope: Tensor) -> tuple[Any, ...]:
    gradients = iter(_solve_backward(list(ctx.saved_tensors), ctx.key, ctx.count, ctx.needed, slope))
    return [next(gradients) if need else None for need in ctx.needed], None, None, None


_solve.register_fake(lambda tensors, key, count, shape: tensors[0].new_empty(shape))
_solve.register_autograd(_backward, setup_context=_save)
_solve_backward.register_fake(
    lambda tensors, key, count, needed, slope: [
        each.new_empty(each.shape) for each, need in zip(tensors, needed, strict=True) if need
    ]
)
