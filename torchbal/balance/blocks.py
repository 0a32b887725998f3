"""Products of features that come in blocks: those that all kernels share, and then one block for each kernel."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchbal._internal.status import fixed_shapes
from torchbal.balance.solvers.systems import ArmSystem

# Up to this many features, one product with all of them is faster than one for each kernel.
_NARROW = 80


def write_block_products(values: Tensor, widths: list[int], sums: Tensor, mixing: Tensor | None) -> None:
    """Write into `sums` (..., kernels, r, r) the products Σ vv′ over the rows of each kernel's values (..., n, R).

    The `widths` are those of the values that all kernels share, and then of each kernel's own. With a `mixing`
    matrix (..., q, R), the values are the given ones (..., n, q) times that.
    """
    first = start = widths[0]
    narrow = values.shape[-1] <= _NARROW or mixing is not None
    products = (values if narrow else values[..., :first]).mT @ values
    products = products if mixing is None else mixing.mT @ products @ mixing
    sums[..., :first, :first] = products[..., None, :first, :first]
    for kernel, width in enumerate(widths[1:]):
        own, span = slice(start, start + width), slice(first, first + width)
        sums[..., kernel, span, span] = products[..., own, own] if narrow else values[..., own].mT @ values[..., own]
        sums[..., kernel, :first, span] = products[..., :first, own]
        sums[..., kernel, span, :first] = products[..., :first, own].mT
        start += width


def scaled_systems(
    sums: Tensor, means: Tensor, scales: Tensor, ranks: Sequence[int]
) -> tuple[list[ArmSystem], list[Tensor]]:
    """Each kernel's centred scatters (a·v, r, r) and products with the outcome (a·v, r), under v sets of `scales`.

    `sums` (a, kernels, ·, ·) has each arm's Σ u ww′ for w = (1, outcome, features), and `means` those of all but the 1.
    """
    scatters, products = [], []
    for kernel, rank in enumerate(ranks):
        own, scale = sums[:, kernel, 1 : 2 + rank, : 2 + rank], scales[:, :rank]
        scatter = torch.addcmul(own[..., 1:], own[..., :1], means[:, kernel, None, : 1 + rank], value=-1)[:, None]
        scatters.append((scatter[..., 1:, 1:] * (scale[:, :, None] * scale[:, None])).flatten(0, 1))
        products.append((scatter[..., 0, 1:] * scale).flatten(0, 1))
    return ArmSystem.decomposed(scatters), products


def times_blocks(features: Tensor, inverses: Sequence[Tensor], widths: list[int]) -> Tensor:
    """Features (..., n, R) times the sum of an arm's `Settings.inverses`, which is formed only if it is small.

    The `widths` are those of the features that all kernels share, and then of each kernel's own.
    """
    first = start = widths[0]
    corner = torch.stack([inverse[..., :first, :first] for inverse in inverses]).sum(0)
    edge = torch.cat([corner, *(inverse[..., :first, first:] for inverse in inverses)], -1)
    if features.shape[-1] <= _NARROW:
        whole = edge.new_zeros(*edge.shape[:-2], *edge.shape[-1:] * 2)
        whole[..., :first, :], whole[..., first:, :first] = edge, edge[..., first:].mT
        for inverse, width in zip(inverses, widths[1:], strict=True):
            whole[..., start : start + width, start : start + width] = inverse[..., first:, first:]
            start += width
        return features @ whole
    (shared, *blocks), parts = features.split(widths, -1), [features @ edge.mT]
    for block, inverse in zip(blocks, inverses, strict=True):
        if fixed_shapes() or inverse.any():
            parts.append(shared @ inverse[..., :first, first:] + block @ inverse[..., first:, first:])
        else:
            parts.append(torch.zeros_like(block))
    return torch.cat(parts, -1)
