"""The knots at which a curve of the dose is estimated."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbal.balance.kernels import Matern
from torchbal.data.measures.doses import Doses
from torchbal.estimators.weighting.tuning import DoseTuning


class DoseAxis(NamedTuple):
    """The logged dose's knots, and further ones between and beyond them. Each field has a row for each."""

    knots: Tensor
    masses: Tensor
    """Those of the logged dose's own knots, and zero at the others."""
    places: Tensor
    """Halfway between the standardized dose and its normal score, so a skewed dose has detail where it has rows."""
    trend: Tensor
    """(knots, 1 + piles): the standardized dose, and an indicator of each pile."""
    ranges: Tensor
    """(knots, m): a dose as a linear combination of the ranges' means."""
    curve: Tensor | None = None
    """(knots, q): the features of the curve, scaled by their prior, once that is chosen."""

    @classmethod
    def of(cls, doses: Doses, tuning: DoseTuning, device: torch.device) -> "DoseAxis":
        logged, (low, *_, high) = np.array(doses.knots), doses.knots
        # A kink between two knots would be cut off, so they are closer where the rows are many. A gap gets some too.
        crowding = np.minimum(doses.masses[:-1], doses.masses[1:]) / tuning.most_between_knots
        gaps = (np.diff(logged) / doses.deviation / tuning.widest_between_knots).clip(max=tuning.outer_knots)
        pieces = zip(logged[:-1], logged[1:], np.ceil(np.maximum(crowding, gaps)).astype(int), strict=True)
        inner = [np.linspace(first, last, count, endpoint=False) for first, last, count in pieces]
        beyond = (high - low) * np.linspace(0, 1, tuning.outer_knots + 1) ** 2
        knots = np.unique(np.concatenate([low - beyond, *inner, high + beyond]))
        masses = np.equal.outer(knots, logged) @ doses.masses
        line, piles = (knots - masses @ knots) / doses.deviation, np.equal.outer(knots, doses.piles)
        # Beyond the ends the score goes on as the dose does.
        scores = np.interp(knots, logged, doses.scores) + (knots - knots.clip(low, high)) / doses.deviation
        means = np.array(doses.means)
        ends = np.r_[low, means, high]
        ranges = np.eye(len(means))[[0, *range(len(means)), -1]]
        for end, near, far in ((0, 0, 1), (-1, -1, -2)):
            ranges[end, [near, far]] += np.array([1, -1]) * (ends[end] - means[near]) / (means[near] - means[far])
        ranges = np.stack([np.interp(knots, ends, own) for own in ranges.T], 1)
        parts = knots, masses, (line + scores) / 2, np.c_[line, piles], ranges
        return cls(*(torch.tensor(part, dtype=torch.float64, device=device) for part in parts))

    def matern(self, order: int, lengthscale: float) -> Tensor:
        """The kernel (knots, knots) of smoothness `order` + ½, for an order of 0 or 1."""
        return Matern(lengthscale, order + 0.5).to(self.places.device)(self.places[:, None], self.places[:, None])

    def breaks(self, lengthscale: float) -> tuple[Tensor, Tensor]:
        """Curves (knots, j) with a kink or a jump at one knot, which fade far from it, and their chances (j,)."""
        kinks, shares = self.matern(0, lengthscale), (self.places.diff() * (-self.places[1:].square() / 2).exp())
        jumps = kinks.tril(-1) - kinks.triu()
        return torch.cat([kinks[:, 1:], jumps[:, :-1] / 2], 1), shares.repeat(2) / (2 * shares.sum())

    def features(self, kernel: Tensor) -> Tensor:
        """(knots, q), whose products are the kernel. They are in the order of their variance over the logged doses."""
        # The knots without rows count a little, so that what the curve may do there is kept.
        root = (self.masses + 1e-4).sqrt()
        values, vectors = torch.linalg.eigh(root[:, None] * kernel * root)
        kept = values > 1e-11 * values[-1]
        return (vectors[:, kept] * values[kept].sqrt() / root[:, None]).flip(1)
