"""Whether a model leaves signs of curves, so that the flexible model is worth a fit."""

import torch
from scipy.special import chdtri

from torchbal.latent.fitting.residuals import mean_square
from torchbal.latent.repairs.evidence import LEVEL, Evidence

_MOST_CLASSES = 3


@torch.no_grad()
def shows_curves(evidence: Evidence) -> bool:
    """Score tests for a proxy that bends with a trait, or whose spread goes with a trait or with another's spread.

    Classes can imitate any curve if they are many, and leave the proxies dependent if they are too few.
    """
    module, residuals = evidence.module, evidence.proxies
    if module.discrete:
        many = module.dimensions > _MOST_CLASSES
        return many or mean_square(evidence.correlations, evidence.owner) > 1 / evidence.rows.size
    z = evidence.z[..., : len(module.traits)].clamp(-3, 3).to(residuals)
    bends = torch.cat([z.square() - 1, z**3 - 3 * z], -1)
    sizes = residuals[..., : module.measurement.counts[0]].abs()
    present = sizes > 0
    sizes = sizes - present * (evidence.expected(sizes).sum(0) / evidence.expected(present.to(z)).sum(0).clamp(min=1))
    sizes, count = sizes.to(z), sizes.shape[-1]
    pairs = evidence.products(sizes, sizes)[:, torch.ones_like(sizes[0, 0]).expand(count, -1).triu(1).flatten() > 0]
    scores = torch.cat([evidence.products(residuals, bends), evidence.products(sizes, z), pairs], 1)
    squares = evidence.test(scores).square()
    return bool(squares.max() > chdtri(1, LEVEL / len(squares)) or squares.sum() > 1.5 * chdtri(len(squares), LEVEL))
