"""What a fit says about itself, as tables."""

from dataclasses import dataclass

import pandas as pd

from torchbal.estimators.model_checks import ModelChecks


@dataclass(frozen=True, eq=False)
class ModelDiagnostics:
    """The diagnostics that no policy affects. On a long log they come from a sample of 10,000 rows.

    Attributes:
        revealed: Per trait, the share of its variance that the proxies reveal.
        loadings: The correlation of each proxy (rows) with each trait (columns).
        dependence: The pairs of proxies (`first`, `second`) with the largest `correlation` given the traits.
        draw_quality: The mean effective share of the draws, 1 for an exact guide. None without importance weights.
        comparison: Each latent `model` that was tried, its mean `held_out_likelihood`, and whether it was `chosen`.
        propensities: Per sampled row, the probability of each treatment at one posterior draw of its confounders.
            The index holds the treatment that the row got.
        gamma: Per treatment, the geometric mean of the values of γ that were averaged.
    """

    revealed: pd.Series
    loadings: pd.DataFrame
    dependence: pd.DataFrame
    draw_quality: float | None
    comparison: pd.DataFrame
    propensities: pd.DataFrame
    gamma: pd.Series

    @classmethod
    def of(cls, checks: ModelChecks) -> "ModelDiagnostics":
        balancer = checks.balancer
        labels, smoother = pd.Index(balancer.schema.treatments, dtype=object), balancer.smoother
        got = labels[balancer.embedded.treatment.tolist()].rename("treatment")
        draws = balancer.propensities
        rows = range(len(got))
        gamma = (smoother.posterior.sum((1, 2)) @ draws.new_tensor(smoother.ladder.gammas).log()).exp()
        gamma = gamma * smoother.ladder.gamma_share
        return cls(
            checks.revealed,
            checks.loadings,
            checks.dependence,
            checks.draw_quality,
            pd.DataFrame(
                [] if balancer.posterior is None else balancer.posterior.comparison,
                columns=["model", "held_out_likelihood", "chosen"],
            ),
            pd.DataFrame(draws[list(rows), [row % draws.shape[1] for row in rows]].cpu().numpy(), got, labels),
            pd.Series(gamma.tolist(), labels.rename("treatment"), name="gamma"),
        )
