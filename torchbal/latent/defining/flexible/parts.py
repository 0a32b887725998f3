"""The three laws of the flexible model: of the proxies, of the traits and of the treatment.

Each takes the values (..., M) of the basis at some traits, so that one definition serves the lattice and any draws.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchbal.data import Schema
from torchbal.latent.defining.features import ProxyFeatures
from torchbal.latent.defining.flexible.basis import Column
from torchbal.latent.defining.flexible.penalized import Penalized, Prior
from torchbal.latent.defining.flexible.readings import Readings
from torchbal.latent.defining.treatment import TreatmentFeatures
from torchbal.latent.rows import Rows

_WIDE = Prior.fixed(3.0)
_LEAST = 0.02
# A curve of the treatment that is shrunk too far leaves confounding, which no standard error would show.
_LEAST_OF_TREATMENT = 0.3
_MOST_BENT_COVARIATES, _BENDS = 12, 3


class CovariateTerms(nn.Module):
    """The covariates, and then three bends of each continuous one if there are few."""

    bent: Tensor
    centers: Tensor

    def __init__(self, schema: Schema) -> None:
        super().__init__()
        names, continuous = schema.covariate_names, {str(own.name) for own in schema.covariates if not own.levels}
        bent = [k for k, name in enumerate(names) if name in continuous]
        bent = bent if len(bent) <= _MOST_BENT_COVARIATES else []
        self.bend_of: list[int | None] = [None] * len(names) + [k for k in bent for _ in range(_BENDS)]
        self.register_buffer("bent", torch.tensor(bent, dtype=torch.long), persistent=False)
        self.register_buffer("centers", torch.zeros(len(self.bend_of), dtype=torch.float64))

    @torch.no_grad()
    def start(self, covariates: Tensor) -> None:
        self.centers.add_(self(covariates).mean(0))

    def forward(self, covariates: Tensor) -> Tensor:
        values = covariates[:, self.bent].clamp(-3.5, 3.5)
        bends = torch.stack([values.square() / 3, (1.5 * values).tanh() - 0.7 * values, (-values.square()).exp()], -1)
        return torch.cat([covariates, bends.flatten(1)], 1) - self.centers

    def prior(self, column: int) -> Prior:
        covariate = self.bend_of[column]
        return Prior("slopes", 0.5, 0.3) if covariate is None else Prior(("bends", covariate), 0.2, _LEAST)


class ProxyLaws(nn.Module):
    """log p(x | z) = log p₀(x) + a′h(x) + g(z) · (h₁(x) + w′h(x)) + v(z) · h₂(x) − A(z), for an ordered proxy.

    The curve g moves the proxy's location, on a scale that w bends, and the coarser curve v moves its spread. With g
    linear and the rest zero, a normal proxy has the law of the factor model. A categorical one has a curve per level.

    Attributes:
        slots: (Q,): for each curve, the place of its feature among all J · H.
        leading: The same for each of `ProxyFeatures`: an ordered proxy's first feature, or that of a level.
    """

    slots: Tensor
    leading: Tensor
    leading_owner: Tensor
    slot_of: Tensor
    first: Tensor

    def __init__(self, schema: Schema, columns: Sequence[Column]) -> None:
        super().__init__()
        self.readings = readings = Readings(schema.proxies)
        count, _, width = readings.table.shape
        ordered = [kind != "categorical" for kind in readings.kinds]
        self.owners = [(j, h) for j in range(count) for h in range(readings.counts[j]) if h < 2 or not ordered[j]]

        def of_curve(curve: int, place: int) -> Prior | None:
            (j, h), column, trait = self.owners[curve], columns[place], schema.proxies[self.owners[curve][0]].trait
            spread, joint = h == 1 and ordered[j], len(column.traits) > 1
            if trait is not None and column.traits != (schema.traits.index(trait),):
                return None
            if ((spread or joint) and not column.is_coarse) or (spread and joint) or len(column.traits) > 2:
                return None
            start = 0.15 if spread or joint else 1.0
            return Prior((j, spread, "joint" if joint else column.part), start, _LEAST, column.size)

        def of_scale(j: int, h: int) -> Prior | None:
            return Prior(j, 0.1, _LEAST) if ordered[j] and 0 < h < readings.counts[j] else None

        self.curves = Penalized(len(self.owners), len(columns), of_curve)
        self.intercepts = Penalized(count, width, lambda j, h: _WIDE if h < readings.counts[j] else None)
        self.warps = Penalized(count, width, of_scale)
        slots = torch.tensor([j * width + h for j, h in self.owners], dtype=torch.long)
        slot_of = torch.zeros(count * width, dtype=torch.long).index_copy(0, slots, torch.arange(1, len(slots) + 1))
        plain = ProxyFeatures(schema.proxies)
        self.register_buffer("slots", slots, persistent=False)
        self.register_buffer("leading_owner", plain.owner, persistent=False)
        self.register_buffer("leading", plain.owner * width + plain.level.clamp(min=0), persistent=False)
        self.register_buffer("slot_of", slot_of.view(count, width), persistent=False)
        self.register_buffer("first", (torch.arange(width) == 0).double(), persistent=False)

    def warped(self, features: Tensor) -> Tensor:
        """Features (..., J, H), in which the first of each proxy is h₁ + w′h."""
        return features + (features * self.warps()).sum(-1, keepdim=True) * self.first

    def by_curve(self, features: Tensor) -> Tensor:
        """(..., Q): what each curve multiplies, from features (..., J, H)."""
        return self.warped(features).flatten(-2)[..., self.slots]

    def by_feature(self, curves: Tensor) -> Tensor:
        """(..., J, H): the values (..., Q) of the curves, each at its own feature, and zero at the others."""
        return nn.functional.pad(curves, (1, 0))[..., self.slot_of]

    def log_chances(self, curves: Tensor) -> Tensor:
        """(J, K, ...): the log chances of each proxy's levels or nodes, before they are normalized."""
        table, by_feature = self.readings.table, self.by_feature(curves.flatten(0, -2)).permute(1, 2, 0)
        base = self.readings.log_masses + (table * self.intercepts()[:, None]).sum(-1)
        logits = base[..., None] + self.warped(table.transpose(0, 1)).transpose(0, 1) @ by_feature
        return logits.unflatten(-1, curves.shape[:-1])

    def normalizers(self, curves: Tensor) -> Tensor:
        """A(z), (..., J)."""
        return self.log_chances(curves).logsumexp(1).movedim(0, -1)

    def means(self, curves: Tensor) -> Tensor:
        """E[h(x) | z], (..., J, H)."""
        return torch.einsum("jk...,jkh->...jh", self.log_chances(curves).softmax(1), self.readings.table)

    def constants(self, features: Tensor, log_base: Tensor) -> Tensor:
        """(n,): the part of the log-likelihood that the traits do not change."""
        return log_base.sum(-1) + features.flatten(1) @ self.intercepts().flatten()


class TraitLaw(nn.Module):
    """log p(z | c) = log N(z; 0, I) + b(z) + z′m(c) − normalizer(c), with smooth functions b and m."""

    def __init__(self, columns: Sequence[Column], terms: CovariateTerms, dimensions: int) -> None:
        super().__init__()

        def of_shape(_: int, place: int) -> Prior | None:
            column = columns[place]
            if column.degree == 1 or (len(column.traits) > 1 and not column.is_coarse):
                return None
            if column.degree == 2:
                return Prior.fixed(1.0 if len(column.traits) > 1 else 0.2)
            return Prior(column.part, 0.5, _LEAST, column.size)

        self.shape = Penalized(1, len(columns), of_shape)
        self.slopes = Penalized(dimensions, len(terms.bend_of), lambda _, column: terms.prior(column))


class TreatmentLaw(nn.Module):
    """p(t | z, c) ∝ p₀(t) exp(ψ(t)′(u(z) + v(c))), where v also takes the proxies that the logging policy saw.

    ψ has orthonormal contrasts of the arms, or the smooth functions of a dose that every built-in model uses.
    """

    contrasts: Tensor
    log_masses: Tensor
    seen: Tensor

    def __init__(self, schema: Schema, columns: Sequence[Column], terms: CovariateTerms, readings: Readings) -> None:
        super().__init__()
        self.features = features = TreatmentFeatures(schema)
        if features.dosed:
            contrasts, log_masses = features.table[:, 1:], features.log_masses
        else:
            ones = torch.ones(features.levels, 1, dtype=torch.float64)
            contrasts, log_masses = torch.linalg.qr(ones, "complete").Q[:, 1:] / 2**0.5, 0 * ones[:, 0]
        width, known = readings.table.shape[-1] + 1, len(terms.bend_of)
        seen = [j for j, column in enumerate(schema.proxies) if column.seen]
        # A policy that saw all of a trait's proxies saw nothing more of that trait.
        screened = {
            k
            for k, trait in enumerate(schema.traits or [None] * len(columns))
            if all(column.seen for column in schema.proxies if column.trait == trait)
        }

        def of_curve(contrast: int, place: int) -> Prior | None:
            column, minor = columns[place], features.dosed and contrast > 0
            if screened.intersection(column.traits) or (minor and not column.is_coarse):
                return None
            if column.degree == 1:
                return _WIDE
            return Prior((minor, column.part), 1.0, _LEAST if minor else _LEAST_OF_TREATMENT, column.size)

        def of_known(_: int, place: int) -> Prior | None:
            if place < known:
                return terms.prior(place)
            j, h = seen[(place - known) // width], (place - known) % width
            if h in (0, width - 1) or readings.kinds[j] == "categorical":
                return _WIDE
            return Prior(("seen", j), 0.2, _LEAST) if h < readings.counts[j] else None

        self.curves = Penalized(contrasts.shape[1], len(columns), of_curve)
        self.slopes = Penalized(contrasts.shape[1], known + width * len(seen), of_known)
        self.intercepts = Penalized(1, features.levels, lambda *_: _WIDE)
        self.register_buffer("contrasts", contrasts.clone(), persistent=False)
        self.register_buffer("log_masses", log_masses.clone(), persistent=False)
        self.register_buffer("seen", torch.tensor(seen, dtype=torch.long), persistent=False)

    def known(self, rows: Rows, terms: Tensor, features: Tensor) -> Tensor:
        """(n, k): the covariates' terms, and each seen proxy's features with whether it is missing."""
        gaps = rows.proxies[:, self.seen, None].isnan().to(terms.dtype)
        return torch.cat([terms, torch.cat([features[:, self.seen], gaps], -1).flatten(1)], 1)

    def offsets(self, known: Tensor) -> Tensor:
        """(n, levels): the part of the log odds that the traits do not change."""
        return known @ (self.contrasts @ self.slopes()).T + self.intercepts() + self.log_masses
