"""Checks of one policy's weights, and the warnings that follow from them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor

from torchbal.balance.sums import PolicyMoments
from torchbal.estimators.fitting.passes import WeightSums
from torchbal.estimators.results.diagnostics import Diagnostics
from torchbal.estimators.weighting.moments import Moments

RARE = 0.04
"""An arm is as good as absent where its propensity is below this fraction of its overall share."""
_FEWEST_ROWS = 20
_FEWEST_EFFECTIVE = 20
_MOST_UNSUPPORTED = 0.05
_MOST_NEGATIVE = 0.5
_MOST_IMBALANCE = 0.25
_MINOR_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class WeightChecks:
    """The facts about a fitted log that every policy's diagnostics use."""

    treatments: Sequence
    variables: Sequence[str]
    deviations: Tensor
    """(d,) of the variables."""
    moments: Moments
    treatment: Tensor
    """Of the sampled rows."""
    unsupported: Tensor
    """(sample rows, m): the posterior probability that the arm is as good as absent for the row."""

    def __call__(
        self, name: str, target: PolicyMoments, sums: WeightSums, policy: Tensor, weights: Tensor, bias_matters: bool
    ) -> tuple[Diagnostics, list[str]]:
        used, size = target.mass > 0, len(self.variables)
        mass, counts = target.mass.clamp(min=1e-300), self.moments.counts
        labels = pd.Index(
            [label for label, kept in zip(self.treatments, used.tolist(), strict=True) if kept],
            name="treatment",
            dtype=object,
        )
        columns = {
            "rows": counts.long(),
            "share": target.mass / counts.sum(),
            "effective_rows": (target.mass.square() / sums.squares).nan_to_num(),
            "negative_weights": sums.negatives / counts,
            "no_overlap": ((policy * self.unsupported).sum(0) / policy.sum(0)).nan_to_num(),
        }
        arms = pd.DataFrame({key: value[used].tolist() for key, value in columns.items()}, index=labels)
        wanted = target.features[:, :size] / mass[:, None]
        gaps = {"before": self.moments.means[:, :size] - wanted, "after": sums.means / mass[:, None] - wanted}
        balance = pd.DataFrame(
            {key: (gap / self.deviations)[used].flatten().tolist() for key, gap in gaps.items()},
            index=pd.MultiIndex.from_product([labels, self.variables], names=["treatment", "variable"]),
        )
        warnings = [*self._arm_warnings(arms, used), *self._weight_warnings(arms, target, sums)]
        if bias_matters:
            warnings += self._balance_warnings(arms, balance)
        got = pd.CategoricalIndex(
            pd.Categorical.from_codes(self.treatment.cpu().numpy(), pd.Index(self.treatments, dtype=object)),
            name="treatment",
        )
        sampled = pd.Series(weights.cpu().numpy(), got, name="weight")
        return Diagnostics(arms, balance, sampled), [f"Policy {name!r}: {text}" for text in warnings]

    def _arm_warnings(self, arms: pd.DataFrame, used: Tensor) -> Iterator[str]:
        constant = (self.moments.arm_variances <= 1e-12 * self.moments.variance)[used].tolist()
        for label, rows, share, flat in zip(arms.index, arms["rows"], arms["share"], constant, strict=True):
            if share < _MINOR_SHARE:
                continue
            if rows < _FEWEST_ROWS:
                yield (
                    f"treatment {label!r} has only {rows} logged {'row' if rows == 1 else 'rows'}, too few to adjust "
                    "for confounding or to trust the interval."
                )
            elif flat:
                yield f"the outcome never varies under treatment {label!r}, so the interval may be too narrow."

    def _weight_warnings(self, arms: pd.DataFrame, target: PolicyMoments, sums: WeightSums) -> Iterator[str]:
        unsupported = arms["share"] * arms["no_overlap"]
        if unsupported.sum() > _MOST_UNSUPPORTED:
            yield (
                f"poor overlap. For {unsupported.sum():.0%} of rows it picks a treatment (mostly "
                f"{unsupported.idxmax()!r}) that the log almost never gives to rows like them, so the estimate "
                "extrapolates and may lie outside its interval."
            )
        total = target.mass.sum()
        if (effective := float(total.square() / sums.squares.sum())) < _FEWEST_EFFECTIVE:
            yield f"the weights amount to an effective sample of only {effective:.1f} rows; the interval is rough."
        if (negative := float(sums.negative_mass.sum() / total)) > _MOST_NEGATIVE:
            yield f"negative weights add up to {negative:.0%} of the total, a sign of extrapolation beyond the overlap."

    def _balance_warnings(self, arms: pd.DataFrame, balance: pd.DataFrame) -> Iterator[str]:
        gaps = torch.tensor(balance["after"].tolist(), device="cpu").view(len(arms), -1).abs()
        overall = torch.tensor(arms["share"].tolist(), device="cpu") @ gaps
        if overall.max() > _MOST_IMBALANCE:
            yield (
                f"{self.variables[int(overall.argmax())]!r} is still out of balance by {float(overall.max()):.2f} "
                "standard deviations after weighting, so some confounding may remain."
            )
