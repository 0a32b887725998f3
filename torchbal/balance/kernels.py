"""Kernels: modules that map points x (..., a, p) and y (..., b, p) to the matrix k(x_i, y_j), (..., a, b)."""

import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor, nn

from torchbal._internal.checks import check_counts
from torchbal._internal.status import fixed_shapes, refuse
from torchbal._internal.transfers import cast_like
from torchbal.balance.parameters import Positive, describe
from torchbal.errors import DataError

# |x|² + |y|² − 2x'y is fast, and loses as many digits as |y|² has. Beyond this, differences are taken one by one.
MAX_SQUARED_RADIUS = 1e3
# With fixed shapes there is no such choice, and two points this far out are refused.
_REFUSED_SQUARED_RADIUS = 1e8


class Kernel(nn.Module):
    """Base of the built-in kernels. It adds `+` and `*`; the layer accepts any module with the same `forward`."""

    def __add__(self, other: nn.Module) -> "Sum":
        return Sum(self, other)

    def __radd__(self, other: nn.Module) -> "Sum":
        return Sum(other, self)

    def __mul__(self, other: nn.Module | float) -> "Kernel":
        return Product(self, other) if isinstance(other, nn.Module) else Scaled(self, other)

    __rmul__ = __mul__


class _Stationary(Kernel):
    """A function of the distance d = |(x − y) / lengthscale|."""

    def __init__(self, lengthscale: float | Sequence[float] | Tensor = 1.0, *, learn: bool = False) -> None:
        super().__init__()
        self._lengthscale = Positive(lengthscale, "lengthscale", learn=learn)
        if self.lengthscale.ndim > 1:
            raise DataError(
                f"lengthscale has shape {tuple(self.lengthscale.shape)}. Give one number, or one per dimension."
            )

    @property
    def lengthscale(self) -> Tensor:
        return self._lengthscale.forward()

    def extra_repr(self) -> str:
        return f"lengthscale={describe(self.lengthscale)}"

    def _lengthscale_for(self, x: Tensor) -> Tensor:
        lengthscale = self.lengthscale
        if lengthscale.numel() not in (1, x.shape[-1]):
            raise DataError(
                f"The kernel has {lengthscale.numel()} length scales, but the draws have {x.shape[-1]} dimensions. "
                "Give one length scale, or one per dimension."
            )
        return cast_like(lengthscale, x)

    def _distances(self, x: Tensor, y: Tensor) -> Tensor:
        """d, exact to rounding even for coincident points."""
        x, y = _standardize(x, y, self._lengthscale_for(x))
        return torch.cdist(x, y, compute_mode="donot_use_mm_for_euclid_dist")

    def _squared_distances(self, x: Tensor, y: Tensor, factor: float) -> Tensor:
        """factor · d², in as few passes over the result as its accuracy allows."""
        lengthscale = self._lengthscale_for(x)
        if x.shape[-1] == 1:
            return (x - y.mT).square_().mul_(factor / lengthscale.square())
        if y.shape[-2] == 1:
            return (x - y).square_() @ (factor / lengthscale.square()).expand(x.shape[-1])[:, None]
        u, v = _standardize(x, y, lengthscale)
        u_norms, v_norms = u.square().sum(-1, keepdim=True), v.square().sum(-1, keepdim=True)
        if fixed_shapes():
            too_far = torch.minimum(u_norms.amax(-2), v_norms.amax(-2)) > _REFUSED_SQUARED_RADIUS
            refuse(too_far, "The draws span over 10,000 length scales. Use a longer length scale, or the CPU.")
        elif (v_norms > MAX_SQUARED_RADIUS).any():
            return self._distances(x, y).square().mul_(factor)
        left = torch.cat([u, u_norms, torch.ones_like(u_norms)], -1)
        right = torch.cat([-2 * v, torch.ones_like(v_norms), v_norms], -1)
        return left @ (factor * right).mT


def _standardize(x: Tensor, y: Tensor, lengthscale: Tensor) -> tuple[Tensor, Tensor]:
    # The median of a few points is central enough, and an outlier cannot move it.
    # `median` along a dimension has no deterministic form on CUDA.
    ordered = y.detach()[..., :: max(1, y.shape[-2] // 8), :].sort(-2).values
    centre = ordered.narrow(-2, (ordered.shape[-2] - 1) // 2, 1)
    return (x - centre).div_(lengthscale), (y - centre).div_(lengthscale)


class RBF(_Stationary):
    """The Gaussian kernel exp(−d²/2), with d = |(x − y) / lengthscale|.

    Args:
        lengthscale: one number, or one per dimension.
        learn: make the length scale a parameter of the module.
    """

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        # exp2 is about three times as fast as exp, and does not slow down where it underflows.
        return self._squared_distances(x, y, -0.5 / math.log(2)).exp2_()


class Matern(_Stationary):
    """The Matérn kernel of smoothness `nu`: with s = √(2·nu)·d, it is e⁻ˢ, (1 + s)e⁻ˢ or (1 + s + s²/3)e⁻ˢ.

    Args:
        lengthscale: one number, or one per dimension.
        nu: 0.5, 1.5 or 2.5.
        learn: make the length scale a parameter of the module.
    """

    def __init__(
        self, lengthscale: float | Sequence[float] | Tensor = 1.0, nu: float = 2.5, *, learn: bool = False
    ) -> None:
        super().__init__(lengthscale, learn=learn)
        if nu not in (0.5, 1.5, 2.5):
            raise DataError(f"nu must be 0.5, 1.5 or 2.5, not {nu!r}. For a smoother kernel use RBF.")
        self.nu = nu

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        if self.nu == 0.5:
            return (self._distances(x, y) / -math.log(2)).exp2_()
        # The floor keeps the square root's gradient finite at 0, where the kernel's own gradient is 0.
        squared = self._squared_distances(x, y, 2 * self.nu).clamp(min=1e-30)
        s = squared.sqrt()
        polynomial = 1 + s if self.nu == 1.5 else 1 + s + squared / 3
        return polynomial * (s / -math.log(2)).exp2_()

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, nu={self.nu}"


class Linear(Kernel):
    """The kernel variance · x'y, which balances the means of the latent variables.

    Args:
        variance: a positive number.
        learn: make it a parameter of the module.
    """

    def __init__(self, variance: float | Tensor = 1.0, *, learn: bool = False) -> None:
        super().__init__()
        self._variance = _positive_number(variance, "variance", learn)

    @property
    def variance(self) -> Tensor:
        return self._variance()

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return x @ (cast_like(self.variance, x) * y).mT

    def extra_repr(self) -> str:
        return f"variance={describe(self.variance)}"


class Polynomial(Kernel):
    """The kernel (offset + x'y)^degree, which balances the moments up to `degree`.

    Args:
        degree: a whole number from 1.
        offset: a positive number.
        learn: make the offset a parameter of the module.
    """

    def __init__(self, degree: int = 2, offset: float | Tensor = 1.0, *, learn: bool = False) -> None:
        super().__init__()
        check_counts(1, degree=degree)
        self.degree = degree
        self._offset = _positive_number(offset, "offset", learn)

    @property
    def offset(self) -> Tensor:
        return self._offset()

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return (x @ y.mT).add_(cast_like(self.offset, x)) ** self.degree

    def extra_repr(self) -> str:
        return f"degree={self.degree}, offset={describe(self.offset)}"


class Scaled(Kernel):
    """The kernel variance · k(x, y); also written `variance * kernel`.

    Args:
        kernel: k.
        variance: a positive number.
        learn: make the variance a parameter of the module.
    """

    def __init__(self, kernel: nn.Module, variance: float | Tensor = 1.0, *, learn: bool = False) -> None:
        super().__init__()
        self.kernel = kernel
        self._variance = _positive_number(variance, "variance", learn)

    @property
    def variance(self) -> Tensor:
        return self._variance()

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return cast_like(self.variance, x) * self.kernel(x, y)

    def extra_repr(self) -> str:
        return f"variance={describe(self.variance)}"


class _Combination(Kernel):
    def __init__(self, *kernels: nn.Module) -> None:
        super().__init__()
        if not kernels or not all(isinstance(kernel, nn.Module) for kernel in kernels):
            raise DataError(f"{type(self).__name__} takes one or more kernel modules, not {kernels!r}.")
        self.kernels = nn.ModuleList(kernels)


class Sum(_Combination):
    """The sum of kernels; also written `first + second`.

    Args:
        kernels: modules that each map x (..., a, p) and y (..., b, p) to (..., a, b).
    """

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return reduce(torch.add, (kernel(x, y) for kernel in self.kernels))


class Product(_Combination):
    """The product of kernels; also written `first * second`.

    Args:
        kernels: modules that each map x (..., a, p) and y (..., b, p) to (..., a, b).
    """

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return reduce(torch.mul, (kernel(x, y) for kernel in self.kernels))


def _positive_number(value: float | Tensor, name: str, learn: bool) -> Positive:
    positive = Positive(value, name, learn=learn)
    if positive.raw.numel() != 1:
        raise DataError(f"{name} must be one number, but has shape {tuple(positive.raw.shape)}.")
    return positive
