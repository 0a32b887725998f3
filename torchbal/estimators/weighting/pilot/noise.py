"""How the outcome's noise varies between rows, so that the weights can lean on the quiet ones."""

import torch
from torch import Tensor

from torchbal.estimators.weighting.moments import Embedded
from torchbal.estimators.weighting.tuning import Tuning


def quadratic_terms(means: Tensor, clip: float) -> Tensor:
    means = means.clamp(-clip, clip)
    return torch.cat([means.new_ones(len(means), 1), means, means.square()], -1)


def fit_noise(rows: Embedded, inputs: Tensor, residuals: Tensor, arms: int, tuning: Tuning) -> Tensor:
    """Coefficients (m, 1 + 2d) of each arm's log variance, by a penalized gamma regression of squared residuals."""
    terms, dimensions = quadratic_terms(inputs, tuning.reach), inputs.shape[1]
    result = terms.new_zeros(arms, terms.shape[1])
    penalty = torch.full_like(terms[0], tuning.noise_penalty * dimensions)
    penalty[0] = 0
    for arm, index in rows.arms(arms):
        squares, design, evidence = residuals[index].square(), terms[index], rows.evidence[index]
        squares = (squares / (evidence @ squares / evidence.sum())).nan_to_num(1.0) + tuning.noise_floor
        weighted = design.T * evidence
        inverse = torch.linalg.inv(weighted @ design + penalty.diag_embed())
        for _ in range(25):
            step = inverse @ (weighted @ (squares / (design @ result[arm]).exp() - 1) - penalty * result[arm])
            result[arm] += step / (design @ step).abs().max().clamp(min=1)
    return result


def precisions(coefficients: Tensor, means: Tensor, treatment: Tensor, tuning: Tuning) -> Tensor:
    """The inverse standard deviation of each row.

    The inverse variance would be efficient if this model were right. Its square root keeps most of the gain, and
    still listens to the noisy rows, without which a steep tail of the outcome turns into bias.
    """
    log_variance = torch.linalg.vecdot(quadratic_terms(means, tuning.reach), coefficients[treatment])
    return (-0.5 * log_variance).clamp(-tuning.most_log_precision, tuning.most_log_precision).exp()
