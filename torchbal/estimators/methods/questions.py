"""Questions whose answer is many numbers, each with the metric by which a run scores the methods."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class DoseCurve:
    """Asks for the mean outcome at each of some `doses`. Every method that can evaluate a dose can answer it."""

    doses: tuple[float, ...]
    metric = "squared error of the curve"

    @staticmethod
    def error(values: Tensor, truth: Tensor) -> float:
        """The mean squared difference between the `values` and the `truth`."""
        return float((values - truth).square().mean())


@dataclass(frozen=True)
class RowEffects:
    """Asks for each row's expected outcome under the policy, less that under the reference."""

    metric = "PEHE"

    @staticmethod
    def error(values: Tensor, truth: Tensor) -> float:
        """The root mean squared difference between the `values` and the `truth`."""
        return float((values - truth).square().mean().sqrt())
