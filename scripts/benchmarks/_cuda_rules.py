"""What CUDA refuses, waits for and does not repeat, for each of torch's elementary (ATen) operations.

An operation is named without its overload or a trailing underscore, so `add` also stands for `add_.Tensor`.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

# These read a value, have a result whose size depends on the values, or check a solver's status.
_WAITING = {
    *("_local_scalar_dense", "equal", "allclose"),
    *("nonzero", "masked_select", "bincount", "_unique", "_unique2", "unique_dim", "unique_consecutive"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_eig", "linalg_pinv", "linalg_lstsq"),
    *("cholesky", "cholesky_inverse", "linalg_matrix_exp"),
}
_UNREPEATABLE = {"cumsum", "put", "histc", "kthvalue", "linalg_lstsq", "_adaptive_avg_pool2d_backward"}
# Threads add to one place in whatever order they arrive.
_ATOMIC = {"index_add", "index_reduce", "scatter_add", "scatter_reduce"}
_PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "addmv", "baddbmm"}
_INDEXING = {"index", "index_put", "_index_put_impl"}
_TAKING_SCALARS = {"fill", "masked_fill", "index_fill", "floor_divide", "linspace", "logspace", *_INDEXING}


@cache
def _takes_host_scalars(name: str) -> bool:
    if name in _TAKING_SCALARS or name.startswith(("_foreach", "_fused")):
        return True
    forms = getattr(torch.ops.aten, name, None)
    return forms is not None and any(torch.Tag.pointwise in getattr(forms, each).tags for each in forms.overloads())


def may_stay_on_host(name: str, args: Sequence[Any], tensor: Tensor, in_place: bool) -> bool:
    """Whether an operation on the device accepts this one of its arguments from the host."""
    if tensor is args[0] and (in_place or name in _INDEXING):
        return False
    if name in _INDEXING and any(tensor is index for index in args[1]):
        return True
    return tensor.ndim == 0 and _takes_host_scalars(name)


def lacks_kernel(name: str, args: Sequence[Any]) -> bool:
    """Whether the operation exists for these types on the CPU alone."""
    return name in _PRODUCTS and not (args[0].is_floating_point() or args[0].is_complex())


def cause_of_wait(name: str, args: Sequence[Any], kwargs: dict[str, Any], mixed: bool) -> str | None:
    """Why the host waits for this operation, if it does. `mixed` says that an argument comes from the host."""
    if name in _WAITING:
        return {"_local_scalar_dense": "item"}.get(name, name.lstrip("_"))
    if name in _INDEXING:
        if any(index is not None and index.dtype == torch.bool for index in args[1]):
            return "boolean mask"
        return "indexing with values from the host" if mixed else None
    if name == "repeat_interleave" and kwargs.get("output_size") is None:
        return name
    # The standard deviations are checked on the host.
    return name if name == "normal" and len(args) > 1 and isinstance(args[1], Tensor) else None


def is_unrepeatable(name: str, args: Sequence[Any]) -> bool:
    """Whether two runs of this operation may give different results."""
    if name == "bincount":
        return len(args) > 1 and args[1] is not None
    if name in ("median", "nanmedian"):
        return len(args) > 1  # Along a dimension it also gives a position, which is any of those that tie.
    if name in _ATOMIC and args[0].is_floating_point():
        dimension, index = args[1] if name.startswith("scatter") else 0, torch.atleast_1d(args[2])
        takes_extreme = len(args) > 4 and args[4] in ("amax", "amin")
        return not takes_extreme and bool((index.sort(dimension).values.diff(dim=dimension) == 0).any())
    return name in _UNREPEATABLE and args[0].is_floating_point()


def lu_without_pivoting(matrix: Tensor, **_: Any) -> tuple[Tensor, Tensor, Tensor]:
    """The factors, pivots and status of `linalg.lu_factor_ex(pivot=False)`, which only CUDA has and qpth asks for."""
    factors, size = matrix.clone(), min(matrix.shape[-2:])
    for step in range(size):
        rest = slice(step + 1, None)
        factors[..., rest, step] /= factors[..., step, step, None]
        factors[..., rest, rest] -= factors[..., rest, step, None] * factors[..., None, step, rest]
    pivots = torch.arange(1, size + 1, dtype=torch.int32).repeat(*matrix.shape[:-2], 1)
    return factors, pivots, (factors.diagonal(0, -2, -1) == 0).any(-1).int()
