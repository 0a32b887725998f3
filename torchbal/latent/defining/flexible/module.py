"""The flexible model as a Pyro model."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import pad

from torchbal._internal.regression import WeightedRegression
from torchbal.data import Schema
from torchbal.latent.defining.base import Encoder, LatentModule
from torchbal.latent.defining.flexible.basis import SmoothBasis
from torchbal.latent.defining.flexible.parts import CovariateTerms, ProxyLaws, TraitLaw, TreatmentLaw
from torchbal.latent.defining.flexible.penalized import Penalized
from torchbal.latent.defining.nodes import LOG_ROOT_2PI
from torchbal.latent.defining.spectral import standardized
from torchbal.latent.rows import Rows

_MOST_EXPLAINED = 0.7


class Encoded(NamedTuple):
    """What the model needs of some rows, none of which depends on its parameters."""

    features: Tensor
    """(n, J, H), of the proxies."""
    log_base: Tensor
    present: Tensor
    """(n, J)."""
    terms: Tensor
    """Of the covariates."""
    known: Tensor
    """What the logging policy saw."""
    chosen: Tensor
    """(n, levels), of the treatment."""

    def take(self, index: Tensor | slice) -> "Encoded":
        return Encoded(*(part[index] for part in self))


class TiltedNormal(dist.TorchDistribution):
    """A standard normal times the exponential of a `tilt`. That is `at_points` (n, S) on the lattice of the `basis`."""

    arg_constraints: ClassVar[dict] = {}
    support = constraints.real_vector

    def __init__(self, tilt: Callable[[Tensor], Tensor], at_points: Tensor, basis: SmoothBasis) -> None:
        self.tilt, self.points, self.logits = tilt, basis.points, at_points + basis.log_masses
        super().__init__(at_points.shape[:1], basis.points.shape[1:], validate_args=False)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.tilt(value) - (value.square() / 2 + LOG_ROOT_2PI).sum(-1) - self.logits.logsumexp(-1)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.points[dist.Categorical(logits=self.logits).sample(sample_shape)]


class FlexibleModule(LatentModule):
    """Up to three traits. Their law, each proxy's and the treatment's log odds are penalized smooth functions.

    The proxies are independent given the traits, which identifies the model up to a change of the traits' scales.
    The guide serves variational training. A fitted model's draws come from the exact posterior on its lattice.
    """

    on_lattice = True

    def __init__(self, schema: Schema, dimensions: int) -> None:
        super().__init__(schema, dimensions, Encoder(schema, dimensions))
        self.traits = schema.traits or self.traits
        self.basis, self.terms = SmoothBasis(dimensions), CovariateTerms(schema)
        self.proxies = ProxyLaws(schema, self.basis.columns)
        self.prior = TraitLaw(self.basis.columns, self.terms, dimensions)
        self.treatment = TreatmentLaw(schema, self.basis.columns, self.terms, self.proxies.readings)

    @property
    def penalized(self) -> dict[str, Penalized]:
        """The owner of each of the model's parameters, by the parameter's name."""
        return {f"{name}.raw": each for name, each in self.named_modules() if isinstance(each, Penalized)}

    def encoded(self, rows: Rows) -> Encoded:
        (features, log_base), terms = self.proxies.readings(rows.proxies), self.terms(rows.covariates)
        known, present = self.treatment.known(rows, terms, features), (~rows.proxies.isnan()).to(terms.dtype)
        return Encoded(features, log_base, present, terms, known, self.treatment.features.chosen(rows))

    @torch.no_grad()
    def start(self, rows: Rows) -> None:
        """Match the margins. The curves stay flat until `follow` is called."""
        self.proxies.readings.start(rows.proxies)
        self.terms.start(rows.covariates)
        self.start_treatment(rows)

    @torch.no_grad()
    def start_treatment(self, rows: Rows) -> None:
        shares = self.treatment.features.chosen(rows).sum(0) + 0.5
        self.treatment.intercepts.assign((gaps := shares.log() - self.treatment.log_masses) - gaps.mean())

    @torch.no_grad()
    def follow(self, rows: Rows, scores: Tensor) -> None:
        """Start each proxy's curve at its regression on rough `scores` (n, p) of the traits."""
        laws, own, basis = self.proxies, self.encoded(rows), self.basis(standardized(scores))
        curves, intercepts = laws.curves, torch.zeros_like(laws.intercepts())
        spreads = torch.zeros_like(slopes := torch.zeros_like(curves()))
        spreads.view(-1)[curves.index] = curves.factors * self._tuning.prior_scale
        for curve, (j, h) in enumerate(laws.owners):
            if h and laws.readings.kinds[j] != "categorical":
                continue
            used, present = spreads[curve] > 0, own.present[:, j]
            design = pad(basis[:, used] * spreads[curve, used], (1, 0), value=1.0)
            found = WeightedRegression(design, present, 10.0).slopes(own.features[:, j, h])
            variance = (own.features[:, j, h].square().sum() / present.sum().clamp(min=1)).clamp(min=0.01)
            explained = ((design @ found).square().mean() / variance).clamp(max=_MOST_EXPLAINED)
            slopes[curve, used] = found[1:] * spreads[curve, used] / (variance * (1 - explained)).clamp(min=0.1)
            if laws.readings.kinds[j] != "categorical" and laws.readings.counts[j] > 1:
                intercepts[j, 1] = -explained / (1 - explained) / 2**0.5
        curves.assign(slopes)
        laws.intercepts.assign(intercepts)

    def model(self, rows: Rows) -> None:
        own, laws, shape = self.encoded(rows), self.proxies, self.prior.shape()[0]
        pulls, count = own.terms @ self.prior.slopes().T, self.dimensions

        def tilt(z: Tensor) -> Tensor:
            return (basis := self.basis(z)) @ shape + (basis[..., :count] * pulls).sum(-1)

        at_points = self.basis(self.basis.points) @ shape + pulls @ self.basis.points.T
        with self.plate(rows):
            basis = self.basis(pyro.sample("z", TiltedNormal(tilt, at_points, self.basis)))
            curves = basis @ laws.curves().T
            of_traits = (laws.by_curve(own.features) * curves).sum(-1) - (own.present * laws.normalizers(curves)).sum(
                -1
            )
            pyro.factor("proxies", of_traits + laws.constants(own.features, own.log_base))
            pyro.factor("treatment", (self._log_chances(basis, own) * own.chosen).sum(-1))

    def _log_chances(self, basis: Tensor, own: Encoded) -> Tensor:
        law = self.treatment
        return (basis @ (law.contrasts @ law.curves()).T + law.offsets(own.known)).log_softmax(-1)
