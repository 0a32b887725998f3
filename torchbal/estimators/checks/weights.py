"""Checks of one policy's weights, and the warnings that follow from them."""

import shlex
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import cast

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchbal.balance.sums import Moments, PolicyMoments
from torchbal.data.labels import show_all
from torchbal.estimators.checks.overlap import unsupported
from torchbal.estimators.fitting.estimation import Estimated
from torchbal.estimators.fitting.fit import Fit
from torchbal.estimators.fitting.passes import WeightSums
from torchbal.estimators.fitting.solved import Solved
from torchbal.estimators.results.diagnostics import Diagnostics
from torchbal.estimators.results.estimate import Estimate
from torchbal.findings import Finding

_FEWEST_ROWS = 20
_FEWEST_EFFECTIVE = 20
_FEWEST_EVENTS = 10
_MOST_UNSUPPORTED = 0.05
_MOST_NEGATIVE = 0.5
_MOST_IMBALANCE = 0.25
_MINOR_SHARE = 0.01
_NEAR, _FEWEST_NEAR = 0.25, 5
"""In standard deviations of a dose, and in rows."""


def few_effective_rows(effective: float) -> Iterator[Finding]:
    if effective < _FEWEST_EFFECTIVE:
        text = f"the weights amount to an effective sample of only {effective:.1f} rows; the interval is rough."
        yield Finding("few_effective_rows", text, figures={"rows": effective})


def checked(found: Estimated) -> Estimate:
    """The estimate with its diagnostics, and with the warnings that follow from them."""
    estimate, fit = found.estimate, found.fit
    checks = _WeightChecks if fit.schema.doses is None else _DoseChecks
    diagnostics, findings = fit.sample.cached("weight checks", lambda: checks.of(fit))(found)
    title = found.solved.estimand.title
    findings = [replace(each, message=f"Policy {title}: {each}", subject=estimate.title) for each in findings]
    return replace(estimate, diagnostics=diagnostics)._with_findings([*findings, *estimate.findings])


@dataclass(frozen=True, eq=False)
class _WeightChecks:
    """The facts about a fitted log that every policy's diagnostics use."""

    treatments: Sequence
    variables: Sequence[str]
    deviations: Tensor
    """(d,): the variables' standard deviations."""
    moments: Moments
    treatment: Tensor
    """The sampled rows' arms."""
    unsupported: Tensor
    """(sample rows, levels): the posterior probability that the treatment is as good as absent for the row."""
    sampled: Tensor
    """Those rows' sampling weights."""
    column: Hashable
    """The name of the treatment column."""
    counts_events: bool

    @classmethod
    def of(cls, fit: Fit) -> "_WeightChecks":
        sampled = fit.sample.batch.sampling.relative(fit.embedded.outcome)
        deviations = fit.points.deviations(sampled)
        deviations = torch.where(deviations > 1e-9, deviations, 1.0)
        facts = fit.ridge.moments, fit.embedded.treatment, unsupported(fit), sampled
        return cls(fit.schema.treatments, fit.variables, deviations, *facts, fit.schema.treatment, fit.counts_events)

    def __call__(self, found: Estimated) -> tuple[Diagnostics, list[Finding]]:
        solved, sums, target, policy = found.solved, found.sums, found.solved.target, found.workings.policy
        used, size = target.mass > 0, len(self.variables)
        mass, counts = target.mass.clamp(min=1e-300), self.moments.counts
        labels = pd.Index(
            [label for label, kept in zip(self.treatments, used.tolist(), strict=True) if kept],
            name="treatment",
            dtype=object,
        )
        lacking, wanted = (each.sum(0).view(len(mass), -1).sum(1) for each in (policy * self.unsupported, policy))
        columns = {
            "rows": counts.long(),
            "share": target.mass / target.mass.sum(),
            "effective_rows": (target.mass.square() / sums.squares).nan_to_num(),
            "negative_weights": sums.negatives / counts,
            "no_overlap": (lacking / wanted).nan_to_num() * (not solved.observed),
        }
        if self.counts_events:
            columns["events"] = sums.ones.long()
        arms = pd.DataFrame({key: value[used].tolist() for key, value in columns.items()}, index=labels)
        wanted = target.features[:, :size] / mass[:, None]
        gaps = {"before": self._unweighted(solved) - wanted, "after": sums.means / mass[:, None] - wanted}
        balance = pd.DataFrame(
            {key: (gap / self.deviations)[used].flatten().tolist() for key, gap in gaps.items()},
            index=pd.MultiIndex.from_product([labels, self.variables], names=["treatment", "variable"]),
        )
        warnings = [*self._arm_warnings(arms, used), *self._overlap_warnings(arms, found)]
        warnings += [*self._weight_warnings(target, sums), *self._propensity_warnings(solved)]
        if found.imbalance_matters and size:
            warnings += self._balance_warnings(arms, balance)
        got = pd.CategoricalIndex(
            pd.Categorical.from_codes(self.treatment.cpu().numpy(), pd.Index(self.treatments, dtype=object)),
            name="treatment",
        )
        sampled = pd.Series(found.workings.weights.cpu().numpy(), got, name="weight")
        return Diagnostics(arms, balance, sampled), warnings

    def _unweighted(self, solved: Solved) -> Tensor:
        """(m, d): the variables' means before balancing."""
        return self.moments.plain[:, 1 : 1 + len(self.variables)] / self.moments.effective.clamp(min=1e-300)[:, None]

    def _arm_warnings(self, arms: pd.DataFrame, used: Tensor) -> Iterator[Finding]:
        """One of each kind, however many arms it concerns."""
        moments, sizes = self.moments, self.moments.effective.clamp(min=1e-300)
        flat = (moments.squares / sizes - (moments.plain[:, -1] / sizes).square() <= 1e-12 * moments.variance)[
            used
        ].tolist()
        arms = arms.assign(flat=flat)[arms["share"] >= min(_MINOR_SHARE, arms["share"].max())]
        small, large = arms[arms["rows"] < _FEWEST_ROWS], arms[arms["rows"] >= _FEWEST_ROWS]
        if len(small):
            yield (
                Finding(
                    "small_arm",
                    f"{_named(small)} {'has' if len(small) == 1 else 'have'} only {_span(small['rows'])} logged "
                    f"{'row' if small['rows'].max() == 1 else 'rows'}, too few to adjust for confounding or to trust "
                    "the interval.",
                    figures={"rows": int(small["rows"].min())},
                )
            )
        if self.counts_events:
            for outcome, counts in ((1, large["events"]), (0, large["rows"] - large["events"])):
                if len(few := large[counts < _FEWEST_EVENTS]):
                    yield (
                        Finding(
                            "few_events",
                            f"the outcome is {outcome} in only {_span(counts[counts < _FEWEST_EVENTS])} of the "
                            f"{_span(few['rows'])} rows with {_named(few)}: too few events to adjust well for "
                            "confounding, so the interval is rough.",
                        )
                    )
        elif len(constant := large[large["flat"]]):
            yield Finding(
                "constant_outcome",
                f"the outcome never varies under {_named(constant)}, so the interval may be too narrow.",
            )

    def _overlap_warnings(self, arms: pd.DataFrame, found: Estimated) -> Iterator[Finding]:
        lacking = arms["share"] * arms["no_overlap"]
        if lacking.sum() > _MOST_UNSUPPORTED:
            yield (
                Finding(
                    "poor_overlap",
                    f"poor overlap. For {lacking.sum():.0%} of rows it picks a treatment (mostly "
                    f"{lacking.idxmax()!r}) that the log almost never gives to rows like them, so the estimate "
                    "extrapolates and may lie outside its interval." + self._supported_group(found.solved),
                    figures={"share": float(lacking.sum())},
                )
            )

    def _supported_group(self, solved: Solved) -> str:
        """Advice to ask about the rows of one arm, if they could all have got any treatment."""
        inside = one_hot(self.treatment, len(self.treatments)) * self.sampled[:, None]
        lacking = (inside.T @ self.unsupported / inside.sum(0)[:, None]).fill_diagonal_(0).nan_to_num(1.0)
        worst, arm = lacking[:, self.moments.counts > 0].amax(1).min(0)
        if worst > _MOST_UNSUPPORTED or (solved.logged.inside[:, 0] > 0).sum() == 1:
            return " Ask about a group whose rows got either treatment, with --among (among= in Python)."
        label = self.treatments[int(arm)]
        return (
            f" The log does support estimates among the rows that got {label!r}: pass "
            f"--among {shlex.quote(f'{self.column}={label}')} (among= in Python)."
        )

    def _propensity_warnings(self, solved: Solved) -> Iterator[Finding]:
        if solved.estimand.inverse is None or solved.observed:
            return
        mean = float(solved.logged.inverse[:, 0].sum() / solved.target.mass.sum())
        # The spread of the mean, if the weights are as uneven as the arms' sizes alone make them.
        chance = float(
            (solved.target.mass / solved.target.mass.sum()).square() @ self.moments.counts.clamp(min=1).reciprocal()
        )
        if abs(mean - 1) > max(0.25, 8 * chance**0.5):
            yield (
                Finding(
                    "propensity_mean",
                    f"its inverse propensity weights average {mean:.2f}, and should average 1. Check that the column "
                    "holds each row's probability of the treatment that it got, and that every row had a chance of "
                    "the policy's.",
                    figures={"mean": mean},
                )
            )

    def _weight_warnings(self, target: PolicyMoments, sums: WeightSums) -> Iterator[Finding]:
        total = target.mass.sum()
        yield from few_effective_rows(float(total.square() / sums.squares.sum()))
        if (negative := float(sums.negative_mass.sum() / total)) > _MOST_NEGATIVE:
            yield Finding(
                "negative_weights",
                f"negative weights add up to {negative:.0%} of the total, a sign of extrapolation beyond the overlap.",
                figures={"share": negative},
            )

    def _balance_warnings(self, arms: pd.DataFrame, balance: pd.DataFrame) -> Iterator[Finding]:
        gaps = torch.tensor(balance["after"].tolist(), device="cpu").view(len(arms), -1).abs()
        overall = torch.tensor(arms["share"].tolist(), device="cpu") @ gaps
        if overall.max() > _MOST_IMBALANCE:
            yield (
                Finding(
                    "imbalance",
                    f"{self.variables[int(overall.argmax())]!r} is still out of balance by {float(overall.max()):.2f} "
                    "standard deviations after weighting, so some confounding may remain.",
                    figures={"gap": float(overall.max())},
                )
            )


@dataclass(frozen=True, eq=False)
class _DoseChecks(_WeightChecks):
    """All rows are in one arm, which has the name of the dose."""

    ends: tuple[float, ...] = ()
    sparse: Tensor | None = None
    """(knots,): whether a knot lies beyond those `ends`, or has almost no rows near it."""
    range_means: Tensor | None = None
    """(ranges, d): of the variables."""

    @classmethod
    def of(cls, fit: Fit) -> "_DoseChecks":
        assert fit.axis is not None
        axis, checks = fit.axis, super().of(fit)
        low, high = map(float, axis.knots[axis.masses > 0].aminmax())
        logged = (fit.embedded.logged(1) @ axis.places).sort().values
        below, above = (torch.searchsorted(logged, axis.places + step) for step in (-_NEAR, _NEAR))
        near = (above - below) * fit.size / len(logged)
        sparse = (axis.knots < low) | (axis.knots > high) | (near < _FEWEST_NEAR)
        inside = one_hot(fit.sample.batch.rows.treatment, fit.arms).T * checks.sampled
        means = inside @ fit.points.mean() / inside.sum(1, keepdim=True).clamp(min=1e-300)
        own = replace(cast("_DoseChecks", checks), treatments=(fit.schema.treatment,))
        return replace(own, ends=(low, high), sparse=sparse, range_means=means)

    def _unweighted(self, solved: Solved) -> Tensor:
        """Of the rows that got such doses."""
        assert self.range_means is not None
        return solved.arm_mass[None] @ self.range_means / solved.arm_mass.sum()

    def _overlap_warnings(self, arms: pd.DataFrame, found: Estimated) -> Iterator[Finding]:
        wanted = found.workings.policy.sum(0)
        if not found.solved.observed and (share := float(wanted[self.sparse].sum() / wanted.sum())) > _MOST_UNSUPPORTED:
            text = (
                f"it gives {share:.0%} of rows a dose outside the logged {self.ends[0]:g} to {self.ends[1]:g}, or one "
                "with almost no rows near it, so the estimate extrapolates."
            )
            yield Finding("dose_extrapolated", text, figures={"share": share})
        elif (share := float(arms["no_overlap"].sum())) > _MOST_UNSUPPORTED:
            text = (
                f"poor overlap. For {share:.0%} of rows it gives a dose that the log almost never gives to rows like "
                "them, so the estimate extrapolates and may lie outside its interval."
            )
            yield Finding("poor_overlap", text, figures={"share": share})


def _named(arms: pd.DataFrame) -> str:
    return f"treatment{'s' * (len(arms) > 1)} {show_all(arms.index, 4)}"


def _span(counts: pd.Series) -> str:
    return " to ".join(f"{count:,}" for count in sorted({counts.min(), counts.max()}))
