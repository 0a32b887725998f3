"""The answer for one policy, or for the difference between two."""

import html
from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import NormalDist

import pandas as pd
from torch import Tensor

from torchbal.balance.sums import Additive, PolicyMoments
from torchbal.errors import DataError
from torchbal.estimators.results.diagnostics import Diagnostics


@dataclass(frozen=True, eq=False)
class VarianceTerms(Additive):
    """Two vectors that are linear in the policy, and whose inner product is one part of an estimate's variance."""

    left: Tensor
    right: Tensor

    @property
    def variance(self) -> float:
        return float(self.left @ self.right)


@dataclass(frozen=True, eq=False)
class Trace:
    """What ties an estimate to its fit, so that it can be paired with another or examined further."""

    fit: str
    """Equal for estimates from the same rows and latent model."""
    method: str
    """Equal for estimates whose errors can be paired."""
    unit: float
    parts: dict[str, VarianceTerms]
    """Of the variance, by their source, in the square of `unit`."""
    target: PolicyMoments
    policy: Tensor
    """On the sample of rows that the evaluator keeps."""
    mass: float = 1.0
    """What a row of the policy sums to: 0 for a difference."""


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A policy's estimated value. Subtracting two estimates from one fit gives the paired difference.

    Attributes:
        name: The policy's name.
        value: The mean outcome that the policy would have had.
        unadjusted: The same figure from the arms' plain means, which ignores all confounding.
        warnings: Reasons not to trust it fully, in plain words.
        diagnostics: Balance, effective sample size and overlap. None for a difference.
    """

    name: str
    value: float
    unadjusted: float
    warnings: list[str]
    diagnostics: Diagnostics | None
    _trace: Trace
    _weights: Callable[[], pd.Series] = field(repr=False)

    @property
    def stderr(self) -> float:
        """The standard error, with the latent model's own error and the expected bias of what is left unbalanced."""
        return self._trace.unit * max(sum(part.variance for part in self._trace.parts.values()), 0.0) ** 0.5

    @property
    def weights(self) -> pd.Series:
        """A weight per row, on the log's index. The value is the mean of weight times outcome."""
        return self._weights().rename("weight")

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The normal confidence interval."""
        if not 0 < level < 1:
            raise DataError(f"The confidence level must lie between 0 and 1, such as 0.95, not {level!r}.")
        half = NormalDist().inv_cdf((1 + level) / 2) * self.stderr
        return self.value - half, self.value + half

    def __sub__(self, other: "Estimate") -> "Estimate":
        if not isinstance(other, Estimate):
            return NotImplemented
        first, second = self._trace, other._trace
        if (first.fit, first.method) != (second.fit, second.method):
            raise DataError(
                f"{self.name!r} and {other.name!r} come from different fits or runs, so their errors cannot be paired. "
                "Evaluate both with one evaluator, and in one call if the log is sharded or bootstrapped."
            )
        trace = Trace(
            first.fit,
            first.method,
            first.unit,
            {name: part - second.parts[name] for name, part in first.parts.items()},
            first.target - second.target,
            first.policy - second.policy,
            first.mass - second.mass,
        )
        return Estimate(
            f"{self.name} - {other.name}",
            self.value - other.value,
            self.unadjusted - other.unadjusted,
            list(dict.fromkeys([*self.warnings, *other.warnings])),
            None,
            trace,
            _Difference(self, other),
        )

    def _figures(self) -> dict[str, str]:
        low, high = self.interval()
        # Enough decimals to show two digits of the standard error, and a small value under a huge one.
        digits = max(2 * (abs(self.value) < 10), 1 - int(f"{self.stderr:e}".split("e")[1])) if self.stderr else None
        style = ",.6g" if digits is None or digits > 12 or abs(self.value) > 1e15 else f"z,.{digits}f"
        return {
            "value": f"{self.value:{style}}",
            "standard error": f"{self.stderr:{style}}",
            "95% interval": f"{low:{style}} to {high:{style}}",
            "unadjusted": f"{self.unadjusted:{style}}",
        }

    def summary(self) -> str:
        """The estimate, its diagnostics per arm and its warnings, as text."""
        lines = [self.name, *(f"  {label:<16}{text}" for label, text in self._figures().items())]
        if self.diagnostics is not None:
            lines += ["", self.diagnostics.arms.to_string(float_format="{:,.3g}".format)]
        if self.warnings:
            lines += ["", *(f"Warning: {text}" for text in self.warnings)]
        return "\n".join(lines)

    def __repr__(self) -> str:
        figures = self._figures()
        warnings = f", warnings={len(self.warnings)}" if self.warnings else ""
        return f"Estimate({self.name!r}, value={figures['value']}, stderr={figures['standard error']}{warnings})"

    def _repr_html_(self) -> str:
        parts = [pd.DataFrame([self._figures()], index=[self.name]).to_html()]
        parts += [f"<p><strong>Warning:</strong> {html.escape(text)}</p>" for text in self.warnings]
        if self.diagnostics is not None:
            table = self.diagnostics.arms.to_html(float_format="{:,.3g}".format)
            parts.append(f"<details><summary>Diagnostics</summary>{table}</details>")
        # The classes keep a notebook from reading dollar signs in a label as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


@dataclass(frozen=True)
class _Difference:
    first: Estimate
    second: Estimate

    def __call__(self) -> pd.Series:
        weights = self.first.weights
        return weights - self.second.weights.to_numpy()
