"""Evaluation of any kernel module in float64, whatever the type and device of its own tensors."""

from itertools import chain
from threading import RLock
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from torchbal._internal.status import refuse
from torchbal.errors import DataError

_CONTRACT = "A kernel is a module that maps x (..., a, p) and y (..., b, p) to a tensor (..., a, b)."
INDEFINITE = (
    "The kernel is not positive semidefinite on these draws. Use a valid kernel; if it is one, standardize the "
    "draws, so that it is computed accurately."
)

# `functional_call` swaps a module's tensors in place, so threads that share a kernel take turns with it.
_LOCKS: "WeakKeyDictionary[nn.Module, RLock]" = WeakKeyDictionary()


def _lock(module: nn.Module) -> RLock:
    return _LOCKS.setdefault(module, RLock())


class BoundKernel:
    """A kernel module with the tensors it is to be evaluated at, which are the inputs of its gradient."""

    def __init__(
        self,
        module: nn.Module,
        state: dict[str, Tensor],
        *,
        substitute: bool = True,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        self.module = module
        self.state = state
        self.dtype = dtype
        self._substitute = substitute

    @classmethod
    def of(cls, module: nn.Module, device: torch.device) -> "BoundKernel":
        """Bind `module` to its present parameters and buffers."""
        with _lock(module):
            own = dict(chain(module.named_parameters(), module.named_buffers()))
        state = {
            name: tensor.to(device, torch.float64 if tensor.is_floating_point() else tensor.dtype, tensor.is_cpu)
            for name, tensor in own.items()
        }
        return cls(module, state, substitute=any(state[name] is not own[name] for name in own))

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        """k(x, y) for x (k, a, p) and y (k, b, p)."""
        points = x.to(self.dtype), y.to(self.dtype)
        if not self.state:
            return self.module(*points)
        with _lock(self.module):
            if self._substitute:
                return torch.func.functional_call(self.module, self.state, points)
            return self.module(*points)

    def diagonal(self, x: Tensor) -> Tensor:
        """k(x_i, x_i) for x (k, a, p), as (k, a)."""
        points = x.reshape(-1, 1, x.shape[-1])
        return self(points, points).reshape(x.shape[:-1])

    def has_hidden_inputs(self, x: Tensor) -> bool:
        """Whether the kernel needs the gradient of a tensor that is neither its parameter nor its buffer."""
        detached = BoundKernel(self.module, {name: tensor.detach() for name, tensor in self.state.items()})
        return detached(x.detach(), x.detach()).requires_grad


@torch.no_grad()
def check_kernel(kernel: BoundKernel, z: Tensor) -> None:
    """Try the kernel on a few of the draws z (k, n, B, p), so that a faulty one fails here and not deep inside."""
    points = z[0, torch.arange(10, device=z.device) % z.shape[1], 0].view(2, 5, -1)
    try:
        values = kernel(points, points[:, :3])
    except (RuntimeError, TypeError, IndexError) as error:
        raise DataError(f"The kernel failed on a batch of float64 points: {error}. {_CONTRACT}") from error
    if not isinstance(values, Tensor) or values.shape != (2, 5, 3) or values.dtype != torch.float64:
        found = f"{values.dtype} {tuple(values.shape)}" if isinstance(values, Tensor) else type(values).__name__
        raise DataError(f"The kernel returned {found} where torch.float64 (2, 5, 3) was expected. {_CONTRACT}")
    check_kernel_values(values)
    square = values[:, :3]
    refuse(
        (square - square.mT).abs().max() > 1e-6 * square.abs().max(),
        "The kernel is not symmetric: k(x, y) must equal k(y, x). Remove dropout or other noise.",
    )


def check_kernel_values(values: Tensor) -> None:
    """Refuse kernel values that are not finite."""
    refuse(
        ~values.detach().sum().isfinite(),
        "The kernel returned NaN or infinity. Standardize the draws and check the kernel's parameters.",
    )
