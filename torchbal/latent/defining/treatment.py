"""The treatment as features ψ(t). Those of arms are indicators, and those of a dose are a few smooth functions."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchbal.data import Schema
from torchbal.data.measures.doses import Doses, knot_shares
from torchbal.latent.rows import Rows


def _dose_table(doses: Doses) -> np.ndarray:
    """(knots, f): zeros, and then a line, the piles, a parabola and a step in the normal score, made orthonormal."""
    scores, root = doses.scores, np.sqrt(doses.masses)[:, None]
    piles = np.equal.outer(doses.knots, doses.piles)
    columns = np.c_[np.ones_like(scores), scores, piles, scores**2, np.tanh(1.5 * scores)][:, : len(scores)]
    basis, triangle = np.linalg.qr(root * columns)
    return basis / root * np.sign(triangle.diagonal()) * (np.arange(basis.shape[1]) > 0)


class TreatmentFeatures(nn.Module):
    """A logging policy is p(t) ∝ p₀(t) exp(ψ(t) · logits), with a logit for each feature.

    For arms that is a softmax. For a dose, p₀ is free at each knot, so the dose may be skewed or often zero. One that
    is normal given the confounders, on any increasing scale, is a case of it.

    Attributes:
        size: The number of features. A dose's first is zero, so that as with arms, one logit has no effect.
        levels: The number of arms or knots.
    """

    knots: Tensor
    table: Tensor
    log_masses: Tensor

    def __init__(self, schema: Schema) -> None:
        super().__init__()
        self.dosed, self.levels, self.size = schema.doses is not None, len(schema.treatments), len(schema.treatments)
        if (doses := schema.doses) is not None:
            buffers = {"knots": doses.knots, "table": _dose_table(doses), "log_masses": np.log(doses.masses)}
            for name, values in buffers.items():
                self.register_buffer(name, torch.tensor(values, dtype=torch.float64), persistent=False)
            self.levels, self.size = self.table.shape

    @classmethod
    def of(cls, schema: Schema, device: torch.device) -> "TreatmentFeatures":
        """For use outside a model."""
        with torch.device("cpu"):
            return cls(schema).to(device)

    def chosen(self, rows: Any) -> Tensor:
        """(n, levels): each row's arm, or its shares of the knots."""
        if self.dosed:
            return knot_shares(rows.dose, self.knots)
        return (rows.treatment[:, None] == torch.arange(self.size, device=rows.treatment.device)).to(rows.proxies.dtype)

    def means(self, chances: Tensor) -> Tensor:
        """The features' means (..., size) under chances (..., levels)."""
        return chances @ self.table if self.dosed else chances

    def forward(self, rows: Rows) -> Tensor:
        """(n, size)."""
        return self.means(self.chosen(rows))


def treatment_columns(schema: Schema, rows: Rows) -> Tensor:
    """(n, f): the features as regressors, whose span includes the constant."""
    values = TreatmentFeatures.of(schema, rows.proxies.device)(rows)
    return values if schema.doses is None else pad(values[:, 1:], (1, 0), value=1.0)


def dose_score(schema: Schema, rows: Rows) -> Tensor:
    """(n, 1): a dose's standardized normal score. Arms have none, and give (n, 0)."""
    return rows.proxies[:, :0] if schema.doses is None else treatment_columns(schema, rows)[:, 1:2]
