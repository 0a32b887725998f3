"""A repair for traits that are not normal."""

from collections.abc import Iterator
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbal.data.labels import show
from torchbal.latent.defining.measured import MeasuredModule, Repair
from torchbal.latent.repairs.evidence import Evidence, Proposal, strongest


class _Reshaped(dist.TorchDistribution):
    """The law of which `normal` is the image, when one dimension's deviation from its mean goes through a transform."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, normal: Any, repair: "TraitShape") -> None:
        super().__init__(normal.batch_shape, normal.event_shape, validate_args=False)
        self.normal, self.repair = normal, repair

    @property
    def mean(self) -> Tensor:
        return self.normal.mean

    def log_prob(self, value: Tensor) -> Tensor:
        place = self.repair.settings["trait"]
        deviation = value[..., place] - self.mean[..., place]
        image, log_slope = self.repair.to_normal(deviation)
        return (
            self.normal.log_prob(value + pad((image - deviation)[..., None], (place, value.shape[-1] - place - 1)))
            + log_slope
        )


class TraitShape(Repair):
    """The sinh-arcsinh law, with mean 0 and variance 1, of any skew and tails."""

    kind, code = "shape", "trait_shape"

    def __init__(self, module: MeasuredModule, trait: int) -> None:
        super().__init__(trait=trait)
        self.values = module.zeros(2)

    def to_normal(self, deviation: Tensor) -> tuple[Tensor, Tensor]:
        """The normal value that a deviation stands for, and the logarithm of that map's slope."""
        # Beyond these bounds the law has an edge that is too sharp for the draws.
        skew, power = 1.5 * (self.values[0] / 1.5).tanh(), (0.8 * (self.values[1] / 0.8).tanh()).exp()
        grid = torch.linspace(-7, 7, 57, dtype=deviation.dtype, device=deviation.device)
        mass, raw = (-grid.square() / 2).softmax(0), ((grid.asinh() + skew) / power).sinh()
        mean = mass @ raw
        spread = (mass @ (raw - mean).square()).sqrt()
        value = mean + spread * deviation
        # These are sinh and cosh of power · asinh(value) − skew, in the functions that are fast.
        log_root = value.square().log1p() / 2
        growth = (power * (value + log_root.exp()).log() - skew).exp()
        return (growth - 1 / growth) / 2, ((growth + 1 / growth) * (spread * power / 2)).log() - log_root

    def prior(self, law: Any) -> _Reshaped:
        return _Reshaped(law, self)

    def sentence(self, module: MeasuredModule) -> str:
        return (
            f"The trait {show(module.traits[self.settings['trait']])} is not normal, so its skew and tails were fitted."
        )


def propose_shapes(evidence: Evidence) -> Iterator[Proposal]:
    module = evidence.module
    traits = [k for k in range(len(module.traits)) if {"trait": k} not in evidence.having("shape")]
    if module.discrete or not traits:
        return
    u = evidence.deviations[..., traits]
    # Hermite polynomials. The draws of several dimensions get moments up to the third right, and not the fourth.
    scores = torch.cat([u**3 - 3 * u, u**4 - 6 * u.square() + 3][: 1 + (module.dimensions == 1)], -1)
    statistics = evidence.test(evidence.expected(scores)).view(-1, len(traits)).square().sum(0).sqrt()
    for z, (place,) in strongest(statistics, len(traits)):
        yield Proposal(TraitShape(module, traits[place]), z, len(traits), 2, frozenset(["shape", ("trait", place)]))
