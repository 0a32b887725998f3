"""Multinomial logistic regression. torch's own optimizers take over a second to import."""

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor


def logistic_slopes(
    design: Tensor,
    codes: Tensor,
    offset: Tensor,
    weights: Tensor,
    penalty: float,
    steps: int,
    table: Tensor | None = None,
) -> Tensor:
    """The slopes (k, levels) of the logits offset + design · slopes, under a normal prior of precision `penalty`.

    With a `table` (levels, f), each column's slopes are a combination of its f columns, and the prior is on that.
    """
    columns, shape = design.T.contiguous(), (len(offset) if table is None else table.shape[1], design.shape[1])

    def by_level(slopes: Tensor) -> Tensor:
        return slopes if table is None else table @ slopes

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        slopes = design.new_tensor(point).view(shape)
        logs = torch.addmm(offset[:, None], by_level(slopes), columns).log_softmax(0)
        value = penalty * slopes.square().sum() / 2 - logs.gather(0, codes[None])[0] @ weights
        errors = logs.exp_().scatter_add_(0, codes[None], -torch.ones_like(weights)[None]) * weights
        gradient = (errors if table is None else table.T @ errors) @ design + penalty * slopes
        return float(value) / len(codes), gradient.flatten().cpu().numpy() / len(codes)

    # The tolerance follows the penalty, since classes that can be separated keep gaining until it stops them.
    options = {"maxiter": steps, "ftol": 1e-6 * min(penalty, 1.0), "gtol": 1e-5 * min(penalty, 1.0)}
    found = minimize(loss, np.zeros(shape).ravel(), jac=True, method="L-BFGS-B", options=options)
    return by_level(design.new_tensor(found.x).view(shape)).T
