"""Score tests of whether a further column would improve a linear or logistic regression."""

import torch
from torch import Tensor

from torchbal._internal.regression import cluster_sums
from torchbal.estimators.fitting.logistic import binary_logits, ridge_regression
from torchbal.estimators.weighting.embedded import Embedded
from torchbal.estimators.weighting.tuning import TermTuning


class Regression:
    """A regression of a `response` on the rows at `index`: logistic if it has two values, and else linear.

    Attributes:
        scores: Each row's residual times its evidence.
        variances: Theirs, under the model.
    """

    def __init__(self, rows: Embedded, index: Tensor, response: Tensor, tuning: TermTuning) -> None:
        self.index, self.evidence, self.tuning = index, rows.evidence[index], tuning
        self.clusters = None if rows.clusters is None else rows.clusters[index]
        self.logistic = len(response.unique()) == 2
        self.response = (response == response.max()).to(self.evidence) if self.logistic else response
        self.logits = torch.zeros_like(self.evidence)

    def fit(self, design: Tensor) -> None:
        """On the design (n, p) of all rows, starting from the last fit."""
        design, penalty = design[self.index], self.tuning.test_penalties[self.logistic]
        if self.logistic:
            self.logits, self._fit = binary_logits(
                design, self.response, self.evidence, self.logits, penalty, self.tuning.test_steps
            )
            residuals = self.response - self.logits.sigmoid()
        else:
            self._fit = ridge_regression(design, self.evidence, penalty)
            residuals = self._fit.residuals(self.response)
        self.scores, rows = self.evidence * residuals, float(self.evidence.sum())
        self.shrinkage = max(1 - design.shape[1] / rows, 0.1)
        self.noise = 1.0 if self.logistic else max(float(self.scores @ residuals) / (rows * self.shrinkage), 1e-8)
        self.variances = self.noise * self._fit.weights

    def gains(self, candidates: Tensor) -> Tensor:
        """The first result of `test`, at half its cost."""
        columns, fit = candidates[self.index], self._fit
        products = torch.cat([fit.design.T @ self.scores[:, None], fit.weighted.T @ columns], 1)
        left, whitened = torch.linalg.solve_triangular(fit.root, products, upper=False).tensor_split([1], 1)
        total = fit.weights @ columns.square()
        new = total - whitened.square().sum(0)
        squares = (self.scores @ columns - left[:, 0] @ whitened).square() * (new > 1e-6 * total)
        return squares / (self.noise * new).clamp(min=1e-300)

    def test(self, candidates: Tensor) -> tuple[Tensor, Tensor]:
        """Each candidate's (n, k) squared z score under the model, and a cautious one.

        The cautious one takes the larger of the model's variance and the sandwich. The first is too small under unequal
        noise or clusters, and the second where a rare event happens not to occur.
        """
        columns = candidates[self.index]
        new = self._fit.residuals(columns)
        terms, model = self.scores[:, None] * new, self.variances @ new.square()
        squares = terms.sum(0).square() * (model > 1e-6 * (self.variances @ columns.square()))
        sandwich = cluster_sums(terms, self.clusters).square().sum(0) / self.shrinkage
        return squares / model.clamp(min=1e-300), squares / torch.maximum(model, sandwich).clamp(min=1e-300)


def regressions(
    rows: Embedded, arms: int, fewest: float, tuning: TermTuning
) -> tuple[list[Regression], list[Regression]]:
    """Of the outcome in each arm, and of each arm against the largest, as a multinomial logit implies.

    A regression on fewer than `fewest` effective rows is left out.
    """
    groups = sorted((index for _, index in rows.arms(arms)), key=lambda index: -float(rows.evidence[index].sum()))
    pairs = [torch.cat([groups[0], index]) for index in groups[1:]]
    outcome, treatment = (
        [Regression(rows, index, response[index], tuning) for index in parts if rows.evidence[index].sum() >= fewest]
        for parts, response in ((groups, rows.outcome), (pairs, rows.treatment))
    )
    return outcome, treatment
