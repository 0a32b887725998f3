"""The default function class."""

from dataclasses import dataclass

from torchbal.estimators.weighting.kernel_class import KernelClass


@dataclass(frozen=True, kw_only=True)
class AutoClass(KernelClass):
    """The default: a `KernelClass`, which gives way to `DeepKernelClass()` where the kernels miss confounding.

    With four or more traits and covariates, the evaluator trains one small network on two thirds of up to 3,000 rows.
    On the other rows it tests whether that network predicts something of the outcome that the kernels leave, and
    whether that part also predicts the treatment. If both hold, it trains the deep kernel, and keeps it if its held-out
    error is below the kernels'. A repair or a warning says what was found.

    There is no such check with a `kernel` or a `gamma` of your own, under a proximal bridge, or with `repairs=False`.

    Args:
        lengthscales, kernel, gamma, linear, polynomial, relevance, unequal_noise, max_rank: As in `KernelClass`.
    """
