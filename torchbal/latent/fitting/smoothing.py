"""Fits the flexible model, and chooses its penalties by the marginal likelihood."""

import torch

from torchbal.latent.fitting.information import Information
from torchbal.latent.fitting.lattice import LatticeLikelihood


def smooth(
    likelihood: LatticeLikelihood, rounds: int, design_effect: float = 1.0, start: Information | None = None
) -> Information:
    """Take turns between steps toward the maximum and MacKay's update of the penalties.

    The first steps are scaled by the information at the `start`. Returns the last one that was computed.
    """
    tolerance = likelihood.tuning.smoothing_slack * likelihood.tolerance
    information = start or likelihood.information(rough=True)
    for _ in range(rounds):
        likelihood.maximize(information, tolerance=tolerance, rounds=1)
        information = _updated(likelihood, likelihood.information(), design_effect)
    likelihood.maximize(information, tolerance=tolerance, rounds=1)
    return information


@torch.no_grad()
def _updated(likelihood: LatticeLikelihood, information: Information, design_effect: float) -> Information:
    """Give each group the variance ‖θ‖² / γ, where γ counts those of its coefficients that the data determine.

    Returns the information in the parameters as they then are.
    """
    matrix, precision = information.blocks[0][0], likelihood.tuning.prior_scale**-2
    determined = 1 - precision * torch.cholesky_inverse(torch.linalg.cholesky(matrix)).diagonal()
    owners = [likelihood.module.penalized[name] for name in likelihood.parameters]
    growths, most = [], likelihood.tuning.most_scale_change
    for owner, counts in zip(owners, determined.split([len(each.raw) for each in owners]), strict=True):
        ratios = precision * owner.totals(owner.raw.square()) / (design_effect * owner.totals(counts)).clamp(min=1e-9)
        growths.append(owner.rescale(owner.scales * ratios.sqrt().clamp(1 / most, most), design_effect))
    growth = torch.cat(growths)
    return Information.of(matrix * growth.outer(growth) + (precision * (1 - growth.square())).diag_embed())
