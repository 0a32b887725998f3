"""Score tests of whether a further column would improve a linear or logistic regression."""

import torch
from torch import Tensor

from torchbal.estimators.weighting.moments import Embedded
from torchbal.estimators.weighting.pilot.design_effect import cluster_sums
from torchbal.estimators.weighting.tuning import Tuning

_ROUNDING = 1e-11


class Regression:
    """A regression of a `response` on the rows at `index`: logistic if it has two values, and else linear.

    Attributes:
        scores: Each row's residual times its evidence.
        variances: Theirs, under the model.
    """

    def __init__(self, rows: Embedded, index: Tensor, response: Tensor, tuning: Tuning) -> None:
        self.index, self.evidence, self.tuning = index, rows.evidence[index], tuning
        self.clusters = None if rows.clusters is None else rows.clusters[index]
        self.logistic = len(response.unique()) == 2
        self.response = (response == response.max()).to(self.evidence) if self.logistic else response
        self.index_values = torch.zeros_like(self.evidence)

    def fit(self, design: Tensor) -> None:
        """On the design (n, p) of all rows, starting from the last fit."""
        self.design = design = design[self.index]
        penalty = torch.full_like(design[0], self.tuning.test_penalties[self.logistic]).diag_embed()
        linear = self.index_values
        for _ in range(self.tuning.test_steps if self.logistic else 1):
            mean = linear.sigmoid() if self.logistic else linear
            self.curvature = self.evidence * (mean * (1 - mean) if self.logistic else 1)
            gram = design.T * self.curvature @ design
            self.factor = torch.linalg.cholesky(gram + penalty + _ROUNDING * gram.diagonal().diag_embed())
            working = self.curvature * linear + self.evidence * (self.response - mean)
            step = self._project(working[:, None])[:, 0] - linear
            # A full Newton step can overshoot where the classes are nearly separated.
            linear = linear + step / (step.square().mean().sqrt().clamp(min=1) if self.logistic else 1)
            if self.curvature @ step.square() < 1e-3:
                break
        self.index_values = linear
        residuals = self.response - (linear.sigmoid() if self.logistic else linear)
        self.scores, rows = self.evidence * residuals, float(self.evidence.sum())
        self.shrinkage = max(1 - design.shape[1] / rows, 0.1)
        self.noise = 1.0 if self.logistic else max(float(self.scores @ residuals) / (rows * self.shrinkage), 1e-8)
        self.variances = self.noise * self.curvature

    def _project(self, weighted: Tensor) -> Tensor:
        return self.design @ torch.cholesky_solve(self.design.T @ weighted, self.factor)

    def gains(self, candidates: Tensor) -> Tensor:
        """The first result of `test`, at half its cost."""
        own = candidates[self.index]
        products = self.design.T @ torch.cat([self.scores[:, None], self.curvature[:, None] * own], 1)
        left, whitened = torch.linalg.solve_triangular(self.factor, products, upper=False).tensor_split([1], 1)
        total = self.curvature @ own.square()
        new = total - whitened.square().sum(0)
        squares = (self.scores @ own - left[:, 0] @ whitened).square() * (new > 1e-6 * total)
        return squares / (self.noise * new).clamp(min=1e-300)

    def test(self, candidates: Tensor) -> tuple[Tensor, Tensor]:
        """Each candidate's (n, k) squared z score under the model, and a cautious one.

        The cautious one takes the larger of the model's variance and the sandwich. The first is too small under unequal
        noise or clusters, and the second where a rare event happens not to occur.
        """
        own = candidates[self.index]
        new = own - self._project(self.curvature[:, None] * own)
        terms, model = self.scores[:, None] * new, self.variances @ new.square()
        squares = terms.sum(0).square() * (model > 1e-6 * (self.variances @ own.square()))
        sandwich = cluster_sums(terms, self.clusters).square().sum(0) / self.shrinkage
        return squares / model.clamp(min=1e-300), squares / torch.maximum(model, sandwich).clamp(min=1e-300)


def regressions(rows: Embedded, arms: int, fewest: float, tuning: Tuning) -> tuple[list[Regression], list[Regression]]:
    """Of the outcome in each arm, and of each arm against the largest, as a multinomial logit implies.

    A regression on fewer than `fewest` effective rows is left out.
    """
    groups = sorted((index for _, index in rows.arms(arms)), key=lambda index: -float(rows.evidence[index].sum()))
    pairs = [torch.cat([groups[0], index]) for index in groups[1:]]
    outcome, treatment = (
        [Regression(rows, index, response[index], tuning) for index in own if rows.evidence[index].sum() >= fewest]
        for own, response in ((groups, rows.outcome), (pairs, rows.treatment))
    )
    return outcome, treatment
