"""For code that serves one model, and also a stack of models under `vmap`, where it cannot branch on its data."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

from torchbal._internal.threads import exclusive
from torchbal._internal.transfers import stacked_on

Members = Tensor | slice
Tensors = dict[str, Tensor]


def stacked() -> bool:
    """Whether the call is under `vmap` or another transform of `torch.func`."""
    # Torch has no public test. This is the one that its autograd functions use.
    return torch._C._are_functorch_transforms_active()


def possibly(condition: Tensor) -> bool:
    """Whether any entry is true. In a stack that is taken for granted, so it may only decide on a shortcut."""
    return stacked() or bool(condition.any())


def add_product(total: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """total += first · second. `vmap` would run the fused operation once for each member."""
    return total.add_(first * second) if stacked() else total.addcmul_(first, second)


def product(first: Tensor, second: Tensor) -> Tensor:
    """first (..., a, b) @ second (b, c). Under `vmap`, a stack of very thin matrix products is slower than this."""
    if stacked() and len(second) == 1:
        return first * second
    if stacked() and first.shape[-2] == 1 == second.shape[1]:
        return (first * second.T).sum(-1, keepdim=True)
    return first @ second


def call_with_state(
    module: nn.Module, state: Tensors, function: Callable[..., Any], *arguments: Any, tie_weights: bool = True
) -> Any:
    """`function(*arguments)`, during which `state` takes the place of the module's tensors of the same names.

    It is `functional_call` for any function that reads the module. The module is not called, so its hooks do not run.
    """
    hosted = {f"module.{name}": tensor for name, tensor in state.items()}
    return functional_call(_Host(module), hosted, (function, *arguments), tie_weights=tie_weights)


class ModuleStack:
    """Modules that run the same code: one `module`, and the `state` in which the members differ, by name, (R, ...)."""

    def __init__(self, module: nn.Module, state: Tensors) -> None:
        self.module: Any = module
        self.state = state

    @classmethod
    def of(cls, modules: Sequence[nn.Module], device: torch.device) -> "ModuleStack":
        """The parameters and buffers of all `modules`, which stay as they are."""
        states = [_tensors(each) for each in modules]
        state = {
            name: stacked_on([own[name].detach() for own in states], device)
            for name, first in states[0].items()
            if isinstance(first, nn.Parameter) or not all(torch.equal(own[name], first) for own in states[1:])
        }
        return cls(deepcopy(modules[0]).to(device), state)

    @classmethod
    def copies(cls, module: nn.Module, count: int, names: Sequence[str]) -> "ModuleStack":
        """Of one `module`, with `count` copies of the tensors that have these `names`."""
        own = _tensors(module)
        return cls(module, {name: own[name].detach().expand(count, *own[name].shape).clone() for name in names})

    def map(
        self, function: Callable[..., Any], members: Members, *arguments: Any, parameters: Tensors | None = None
    ) -> Any:
        """`function` of each of the `members`' `arguments`, during which the module has that member's state.

        The results have the members first. Any `parameters` take the place of those in the `state`.
        """

        def of_member(state: Tensors, *own: Any) -> Any:
            return call_with_state(self.module, state, function, *own)

        state = {name: each[members] for name, each in self.state.items()} | (parameters or {})
        with exclusive():
            return vmap(of_member, randomness="same")(state, *arguments)


class _Host(nn.Module):
    """Lets `functional_call` run any function of a module."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(*arguments)


def _tensors(module: nn.Module) -> Tensors:
    return dict([*module.named_parameters(), *module.named_buffers()])
