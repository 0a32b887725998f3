"""Fitting a function class that needs all rows at once, and knows nothing of how they were sampled."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor
from torch.nn.functional import pad

from torchbal.balance import FunctionClass
from torchbal.errors import SolverError
from torchbal.estimators.weighting.deep.deep_kernel import DeepKernelClass
from torchbal.estimators.weighting.deep.earlier.cross_fit import CrossFit, cross_fit, restored
from torchbal.estimators.weighting.embedded import Embedded
from torchbal.estimators.weighting.points import Points
from torchbal.estimators.weighting.tuning import DeepTuning


@dataclass(frozen=True, eq=False)
class RowRule:
    """Maps what an estimand wants of each row in each arm (n, m) to weights (n,)."""

    rule: Callable[[Tensor], Tensor]
    treatment: Tensor
    usable: Tensor

    @classmethod
    def fit(
        cls,
        balance: FunctionClass,
        points: Points,
        rows: Embedded,
        arms: int,
        seed: int,
        state: dict[str, Tensor],
        tuning: DeepTuning,
    ) -> "RowRule":
        """Rows without an outcome or a sampling weight go into one more arm, which no policy uses."""
        usable, z = rows.evidence > 0, points.joined()
        treatment = rows.treatment.masked_fill(~usable, arms)
        if state and isinstance(balance, DeepKernelClass):
            rule = restored(balance, state, z, treatment, points.log_weights, tuning)
        elif isinstance(balance, DeepKernelClass) and balance._from_sums:
            rule = cross_fit(
                balance, z, treatment, rows.outcome, points.log_weights, seed, usable, rows.clusters, tuning
            )
        else:
            rule = balance.fit(z, treatment, rows.outcome, points.log_weights, seed=seed)
        return cls(rule, rows.treatment, usable)

    def __call__(self, policy: Tensor) -> Tensor:
        """Adjusted to the policy's total in each arm, so that the estimate does not depend on the outcome's origin."""
        weights = self.rule(policy if self.usable.all() else pad(policy, (0, 1)))
        if not isinstance(weights, Tensor) or weights.shape != policy.shape[:1] or not weights.isfinite().all():
            raise SolverError(f"The function class must return a tensor of {len(policy)} finite weights.")
        weights, mass = weights.detach().to(policy) * self.usable, policy.sum(0)
        # In proportion to their size, so that weights of zero stay zero and positive ones stay positive.
        size = weights.abs() + 1e-12 * self.usable
        totals, sizes = (mass.new_zeros(len(mass)).index_add_(0, self.treatment, part) for part in (weights, size))
        return weights + size * ((mass - totals) / sizes.clamp(min=1e-300))[self.treatment]

    def state(self) -> dict[str, Tensor]:
        """What was trained, for a saved file."""
        return self.rule.state if isinstance(self.rule, CrossFit) else {}
