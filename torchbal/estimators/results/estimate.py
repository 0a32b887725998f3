"""The answer for one policy, and the arithmetic on such answers."""

import html
import math
import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Protocol

import pandas as pd

from torchbal.data.labels import escaped
from torchbal.errors import DataError
from torchbal.estimators.results import intervals
from torchbal.estimators.results.diagnostics import Diagnostics
from torchbal.estimators.results.doubt import doubt_findings, is_widened, sampling_stderr
from torchbal.estimators.results.intervals import UNBOUNDED, Interval
from torchbal.estimators.results.trace import Trace
from torchbal.findings import Finding, matched, sentences

_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
}


class Origin(Protocol):
    """What an evaluator was asked, and keeps in order to look at it in other ways."""

    def on_proxies(self) -> "Estimate | None":
        """The estimate that adjusts for the proxies as they are, or None if that is what was estimated."""


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A policy's estimated value.

    Estimates from one fit take `+`, `-`, `*` and `/`, with each other and with numbers, and their errors stay paired.

    Attributes:
        name: The policy's name.
        value: The mean outcome that the policy would have had.
        unadjusted: The same figure from the arms' plain means, which ignores all confounding.
        warnings: Reasons not to trust it fully, in plain words.
        diagnostics: Balance, effective sample size and overlap. None for the result of arithmetic.
        among: The group that it describes, or None for all rows.
        repairs: What was done for this policy or group, beyond the evaluator's own model.
    """

    name: str
    value: float
    unadjusted: float
    warnings: list[str]
    diagnostics: Diagnostics | None
    _trace: Trace
    _weights: Callable[[], pd.Series]
    among: str | None = None
    repairs: list[str] = field(default_factory=list)
    _origin: "Origin | _Operation | None" = None
    _event: float | None = None
    """For the mean of a yes/no outcome, how much one more event would add."""
    _limits: Interval = UNBOUNDED
    _findings: tuple[Finding, ...] = ()
    _understood: str = ""
    """The counts of the log, as sentences."""

    # NumPy's numbers then leave `2 * estimate` to this class.
    __array_ufunc__ = None

    @property
    def title(self) -> str:
        """The name, with the group if there is one."""
        return self.name if self.among is None else f"{self.name} among {self.among}"

    @property
    def findings(self) -> list[Finding]:
        """The `warnings` with their codes and figures, and then every repair behind it, the model's included."""
        repairs = dict.fromkeys([*sentences(self._findings, "repair"), *self.repairs])
        return matched(self.warnings, self._findings, "warning") + matched(repairs, self._findings, "repair")

    def _with_findings(self, findings: Iterable[Finding], repairs: Iterable[str] = ()) -> "Estimate":
        """The same figures with these findings. `repairs` are those that its own question called for."""
        found = tuple(findings)
        return replace(self, warnings=sentences(found), repairs=list(dict.fromkeys(repairs)), _findings=found)

    @property
    def stderr(self) -> float:
        """The standard error, with the latent model's own error and the expected bias of what is left unbalanced."""
        return self._trace.stderr

    @property
    def sampling_stderr(self) -> float:
        """The part of `stderr` that is due to chance. The rest is doubt about the latent model."""
        return sampling_stderr(self._trace)

    @property
    def p_value(self) -> float:
        """Two-sided, against no effect: 0, or 1 for a ratio of estimates. It agrees with `interval` at every level."""
        if not self.stderr > 0:
            return float(self.value == self._null) if self.stderr == 0 else math.nan
        if not self._null and self._event is None:
            return intervals.tail(self.value / self.stderr, self._trace.freedom)
        return intervals.inverted(self.interval, self._null)

    @property
    def weights(self) -> pd.Series:
        """A weight per row, on the log's index. The value is the mean of weight times outcome."""
        return self._weights().rename("weight")

    @property
    def if_assigned_from_proxies(self) -> "Estimate":
        """The second reading: the estimate if the treatment was assigned from the recorded proxies and covariates.

        A log cannot show whether it was. If so, say it with `seen_by_logger`. It is computed when first asked for.
        """
        parts = {each: each._origin and each._origin.on_proxies() for _, each in self._terms()}  # type: ignore[union-attr]
        if not any(parts.values()):
            return self
        try:
            return self._replay(parts.__getitem__)
        except DataError:
            # A ratio whose denominator is zero in this reading.
            trace = replace(self._trace, unit=math.nan)
            return Estimate(self.name, math.nan, self.unadjusted, [], None, trace, self._weights, self.among)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The interval (low, high).

        A risk gets Wilson's, and its standard error counts one more event in each arm. A difference of risks stays
        within −1 and 1. A risk ratio's is on the log scale, with half an event added to each side. Any other ratio gets
        Fieller's, which is unbounded, with a warning, if the denominator may be zero.

        Args:
            level: The confidence level, between 0 and 1.
        """
        if not 0 < level < 1:
            raise DataError(f"The confidence level must lie between 0 and 1, such as 0.95, not {level!r}.")
        critical_value = intervals.quantile(level, self._trace.freedom)
        if isinstance(self._origin, _Operation) and (own := self._origin.interval(level, critical_value)):
            return own
        if self._event is not None:
            return intervals.wilson(self.value, self.stderr, self._event, critical_value)
        half = critical_value * self.stderr
        return max(self.value - half, self._limits[0]), min(self.value + half, self._limits[1])

    def __add__(self, other: "Estimate | float") -> "Estimate":
        return _combined(self, "+", other)

    def __radd__(self, other: float) -> "Estimate":
        # `sum` starts from 0.
        return self if isinstance(other, int) and other == 0 else _combined(other, "+", self)

    def __sub__(self, other: "Estimate | float") -> "Estimate":
        return _combined(self, "-", other)

    def __rsub__(self, other: float) -> "Estimate":
        return _combined(other, "-", self)

    def __mul__(self, other: "Estimate | float") -> "Estimate":
        return _combined(self, "*", other)

    def __rmul__(self, other: float) -> "Estimate":
        return _combined(other, "*", self)

    def __truediv__(self, other: "Estimate | float") -> "Estimate":
        return _combined(self, "/", other)

    def __rtruediv__(self, other: float) -> "Estimate":
        return _combined(other, "/", self)

    def __neg__(self) -> "Estimate":
        return _combined(-1, "*", self)

    @property
    def _null(self) -> float:
        """The value that means no effect."""
        own = self._origin
        return float(isinstance(own, _Operation) and own.symbol == "/" and len(list(own.estimates)) == 2)

    def _replay(self, read: Callable[[Any], Any]) -> Any:
        """The same arithmetic, on what `read` makes of each of the evaluator's own estimates in it."""
        if not isinstance(own := self._origin, _Operation):
            return read(self)
        sides = (side._replay(read) if isinstance(side, Estimate) else side for side in (own.left, own.right))
        return _OPERATORS[own.symbol](*sides)

    def _terms(self, factor: float = 1.0) -> Iterator[tuple[float, "Estimate"]]:
        """The evaluator's own estimates in it, each with the value's slope in it."""
        if not isinstance(self._origin, _Operation):
            yield factor, self
            return
        for slope, side in self._origin.slopes():
            yield from side._terms(factor * slope)

    def _figures(self) -> dict[str, str]:
        low, high = self.interval()
        # Enough decimals to show two digits of the standard error, and a small value under a huge one.
        digits = max(2 * (abs(self.value) < 10), 1 - int(f"{self.stderr:e}".split("e")[1])) if self.stderr else None
        style = ",.6g" if digits is None or digits > 12 or abs(self.value) > 1e15 else f"z,.{digits}f"
        return {
            "value": f"{self.value:{style}}",
            "standard error": f"{self.stderr:{style}}",
            **({"sampling alone": f"{self.sampling_stderr:{style}}"} if is_widened(self._trace) else {}),
            "95% interval": f"{low:{style}} to {high:{style}}",
            "unadjusted": f"{self.unadjusted:{style}}",
        }

    def summary(self) -> str:
        """What was understood of the log, the estimate, its diagnostics per arm and its warnings, as text."""
        lines = [
            self.title,
            *[self._understood] * bool(self._understood),
            *(f"  {label:<16}{text}" for label, text in self._figures().items()),
        ]
        if self.diagnostics is not None:
            lines += ["", *self.diagnostics.arms.to_string(float_format="{:,.3g}".format).split("\n")]
        if self.repairs:
            lines += ["", *self.repairs]
        if self.warnings:
            lines += ["", *(f"Warning: {text}" for text in self.warnings)]
        return "\n".join(map(escaped, lines))

    def __repr__(self) -> str:
        figures = self._figures()
        warnings = f", warnings={len(self.warnings)}" if self.warnings else ""
        return f"Estimate({self.title!r}, value={figures['value']}, stderr={figures['standard error']}{warnings})"

    def _repr_html_(self) -> str:
        parts = [f"<p>{html.escape(self._understood)}</p>"] * bool(self._understood)
        parts.append(pd.DataFrame([self._figures()], index=[self.title]).to_html())
        parts += [f"<p>{html.escape(text)}</p>" for text in self.repairs]
        parts += [f"<p><strong>Warning:</strong> {html.escape(text)}</p>" for text in self.warnings]
        if self.diagnostics is not None:
            table = self.diagnostics.arms.to_html(float_format="{:,.3g}".format)
            parts.append(f"<details><summary>Diagnostics</summary>{table}</details>")
        # The classes keep a notebook from reading dollar signs in a label as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


@dataclass(frozen=True, eq=False)
class _Operation:
    """One step of arithmetic. At least one side is an estimate."""

    left: Estimate | float
    symbol: str
    right: Estimate | float

    @property
    def estimates(self) -> Iterator[Estimate]:
        return (side for side in (self.left, self.right) if isinstance(side, Estimate))

    def figures(self, name: str) -> list[float]:
        return [getattr(side, name) if isinstance(side, Estimate) else side for side in (self.left, self.right)]

    def slopes(self) -> list[tuple[float, Estimate]]:
        """The delta method."""
        left, right = self.figures("value")
        if self.symbol == "/":
            slopes = 1 / right, -left / right / right
        else:
            slopes = {"+": (1.0, 1.0), "-": (1.0, -1.0), "*": (right, left)}[self.symbol]
        pairs = zip(slopes, (self.left, self.right), strict=True)
        return [(slope, side) for slope, side in pairs if isinstance(side, Estimate)]

    def across(self, span: Callable[[Estimate], Interval]) -> Interval:
        """The results when each estimate ranges over its span."""
        left, right = (span(side) if isinstance(side, Estimate) else (side, side) for side in (self.left, self.right))
        if self.symbol == "/" and right[0] <= 0 <= right[1]:
            return UNBOUNDED
        ends = [_OPERATORS[self.symbol](first, second) for first in left for second in right]
        return UNBOUNDED if any(map(math.isnan, ends)) else (min(ends), max(ends))

    def interval(self, level: float, critical_value: float) -> Interval | None:
        """None if it is the usual one."""
        top, bottom = self.left, self.right
        if not (isinstance(top, Estimate) and isinstance(bottom, Estimate)):
            return self.across(lambda each: each.interval(level))
        if self.symbol != "/":
            return None
        if top._event is None or bottom._event is None:
            return intervals.fieller((top.value, top._trace), (bottom.value, bottom._trace), critical_value)
        # Half an event more on each side, as in Haldane's correction, keeps an arm without events in the logarithm.
        padded = (top.value + top._event / 2, top._trace), (bottom.value + bottom._event / 2, bottom._trace)
        (low, high), ratio = intervals.log_ratio(*padded, critical_value), top.value / bottom.value
        return min(low, ratio), max(high, ratio)

    def weights(self) -> pd.Series:
        both = len(list(self.estimates)) == 2
        linear = both if self.symbol in "+-" else not both and (self.symbol == "*" or isinstance(self.left, Estimate))
        if not linear:
            raise DataError("Only sums and multiples of estimates are weighted means. Take the weights of its parts.")
        (factor, first), *others = self.slopes()
        return factor * first.weights + sum(slope * each.weights.to_numpy() for slope, each in others)

    def name(self, with_groups: bool) -> str:
        names = []
        for side, last in ((self.left, False), (self.right, True)):
            if not isinstance(side, Estimate):
                names.append(f"{side:g}")
                continue
            name, inner = side.title if with_groups else side.name, side._origin
            if isinstance(inner, _Operation):
                rank = (inner.symbol in "*/") - (self.symbol in "*/")
                name = f"({name})" if rank < 0 or (rank == 0 and last) else name
            names.append(name)
        return f" {self.symbol} ".join(names)


def _combined(left: Any, symbol: str, right: Any) -> Estimate:
    if not all(isinstance(side, Estimate | Real) for side in (left, right)):
        return NotImplemented
    left, right = (side if isinstance(side, Estimate) else float(side) for side in (left, right))
    own = _Operation(left, symbol, right)
    sides, values, unadjusted = list(own.estimates), own.figures("value"), own.figures("unadjusted")
    if len({(side._trace.fit, side._trace.method) for side in sides}) > 1:
        raise DataError(
            f"{left.title!r} and {right.title!r} come from different fits or runs, so their errors cannot be paired. "
            "Evaluate both with one evaluator, and in one call if the log is sharded or bootstrapped."
        )
    mixed = len({side.among for side in sides}) > 1
    name = own.name(with_groups=mixed)
    if not all(map(math.isfinite, values)) or (symbol == "/" and not values[1]):
        raise DataError(f"{name!r} has no value, since it is {values[0]:g} {symbol} {values[1]:g}.")
    trace = Trace.combined([(slope, side._trace) for slope, side in own.slopes()])
    findings = [each for side in sides for each in side.findings]
    gap = {"-": values[0] - values[1], "/": values[0] / values[1] - 1 if values[1] else None}.get(symbol)
    findings += doubt_findings(name, trace, gap) if len(sides) == 2 else ()
    if symbol == "/" and isinstance(right, Estimate) and (span := right.interval())[0] <= 0 <= span[1]:
        text = f"The ratio {name!r} has no bounded interval, since {right.title!r} may be zero."
        findings.append(Finding("unbounded_ratio", text, name))
    return Estimate(
        name,
        _OPERATORS[symbol](*values),
        math.nan if symbol == "/" and not unadjusted[1] else _OPERATORS[symbol](*unadjusted),
        [],
        None,
        trace,
        own.weights,
        None if mixed else sides[0].among,
        _origin=own,
        _limits=own.across(lambda each: each._limits),
        _understood=sides[0]._understood if len({side._understood for side in sides}) == 1 else "",
    )._with_findings(findings, (text for side in sides for text in side.repairs))
