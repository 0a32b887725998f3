"""How the outcome's noise varies between rows, so that the weights can lean on the quiet ones."""

import torch
from torch import Tensor

from torchbal.estimators.ridge import Embedded

_REACH = 4.0
_FLOOR = 0.1
_PENALTY = 10.0
_MOST_LOG_RATIO = 3.0


def quadratic_terms(means: Tensor) -> Tensor:
    means = means.clamp(-_REACH, _REACH)
    return torch.cat([torch.ones_like(means[:, :1]), means, means.square()], -1)


def fit_noise(rows: Embedded, residuals: Tensor, dimensions: int, arms: int) -> Tensor:
    """Coefficients (m, 1 + 2d) of each arm's log variance, by a penalized gamma regression of squared residuals."""
    terms = quadratic_terms(rows.features[:, :dimensions])
    result = terms.new_zeros(arms, terms.shape[1])
    penalty = torch.full_like(terms[0], _PENALTY * dimensions)
    penalty[0] = 0
    for arm, index in rows.arms(arms):
        squares, design = residuals[index].square(), terms[index]
        squares = (squares / squares.mean()).nan_to_num(1.0) + _FLOOR
        inverse = torch.linalg.inv(design.T @ design + penalty.diag_embed())
        for _ in range(25):
            step = inverse @ (design.T @ (squares / (design @ result[arm]).exp() - 1) - penalty * result[arm])
            result[arm] += step / (design @ step).abs().max().clamp(min=1)
    return result


def precisions(coefficients: Tensor, means: Tensor, treatment: Tensor) -> Tensor:
    """The inverse standard deviation of each row.

    The inverse variance would be efficient if this model were right. Its square root keeps most of the gain, and
    still listens to the noisy rows, without which a steep tail of the outcome turns into bias.
    """
    log_variance = torch.linalg.vecdot(quadratic_terms(means), coefficients[treatment])
    return (-0.5 * log_variance).clamp(-_MOST_LOG_RATIO, _MOST_LOG_RATIO).exp()
