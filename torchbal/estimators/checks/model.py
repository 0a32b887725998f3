"""Diagnostics of the latent model, which no policy affects, and the warnings that follow from them."""

import math
import re
from collections.abc import Iterator
from functools import cached_property

import pandas as pd
import torch
from scipy.special import chdtrc, ndtr
from torch import Tensor

from torchbal._internal.regression import WeightedRegression
from torchbal.data import Column, Schema
from torchbal.data.labels import show
from torchbal.estimators.checks.overlap import arm_propensities
from torchbal.estimators.checks.proxy_curves import proxy_curves
from torchbal.estimators.checks.routes import route_findings, verification_findings
from torchbal.estimators.fitting.fit import Fit
from torchbal.estimators.results.model_diagnostics import ModelDiagnostics
from torchbal.estimators.weighting.sources import LatentSource
from torchbal.findings import Finding
from torchbal.latent import Posterior
from torchbal.latent.defining import spectral
from torchbal.latent.defining.features import ProxyFeatures
from torchbal.latent.defining.flexible.association import Association
from torchbal.latent.defining.sides import first_stage
from torchbal.latent.defining.treatment import treatment_columns
from torchbal.latent.fitting.residuals import affordable, mean_square, residual_correlations
from torchbal.latent.rows import Part, rows_of

_COLLAPSED, _WEAK = 0.05, 0.25
_STRONG_PATH = 1.0
_LATER = re.compile(r"(?i)(^|[^a-z])(post|after|follow|fu|end|exit|final|later|t2|w2|wave2)([^a-z]|$|test|up|line)")
_EARLIER = re.compile(r"(?i)(^|[^a-z])(bl|base|pre|before|prior|t0)([^a-z]|$|test|line)")
_NEAR_COPY = 0.97
_FEW_ROWS = 64
_WEAK_FIRST_STAGE = 10
_DEPENDENT, _SEEN, _DIFFUSE = 0.2, 0.1, 0.04
# A correlation this many standard errors from zero is not chance, even among thousands of pairs.
_CHANCE = 4.5
_POOR_DRAWS, _MOST_POOR = 0.2, 0.05

NOT_CONVERGED = Finding(
    "not_converged",
    "The fit of the latent model did not converge. If max_epochs or a callback ended its training, let it run longer. "
    "If not, the proxies do not pin this model down: name the traits, use fewer, or drop near copies.",
)


def too_few_proxies(schema: Schema, trait: str | None) -> Iterator[Finding]:
    """For a named trait, or with None for a plain list of proxies. A known noise or replicates are enough."""
    group = [column for column in schema.proxies if column.trait == trait]
    unseen, needed = sum(not column.seen for column in group), 2 if len(schema.traits) > 1 else 3
    if not 0 < unseen < needed or any(column.is_calibrated for column in group):
        return
    if len(group) < needed:
        amount = "a single proxy" if len(group) == 1 else f"only {len(group)} proxies"
        text = f"{_subject(trait)} has {amount}, too few to tell signal from noise. Use at least three."
        yield Finding("few_proxies", text, trait)
    else:
        text = (
            f"{_subject(trait)} has {unseen} of its proxies not seen by the logging policy, too few to identify its "
            "effect on the treatment. Use at least three."
        )
        yield Finding("few_unseen_proxies", text, trait)


def _subject(trait: str | None) -> str:
    return "The hidden confounder" if trait is None else f"Trait {trait!r}"


class ModelChecks:
    """Computed on the fit's sample of rows."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.schema, self.rows = fit, fit.schema, fit.sample.batch.rows
        self.source = fit.source if isinstance(fit.source, LatentSource) else None
        self.posterior = self.source.posterior if self.source else None
        self.features = ProxyFeatures.of(self.schema, self.rows.proxies.device)
        self.owners = [self.schema.proxies[j] for j in self.features.owner.tolist()]

    @cached_property
    def revealed(self) -> pd.Series:
        """The share of each trait's variance, given the treatment and covariates, that the proxies reveal."""
        points, count = self.fit.points, len(self.fit.source.traits)
        if not count:
            return pd.Series(index=pd.Index([], name="trait"), name="revealed", dtype=float)
        arms = treatment_columns(self.schema, self.rows)
        known, means = torch.cat([arms, self.rows.covariates], -1), points.mean()[:, :count]
        between = WeightedRegression(known).residuals(means).var(0)
        share = (between / (between + points.spread()[:count])).nan_to_num()
        return pd.Series(share.tolist(), index=pd.Index(self.fit.source.traits, name="trait"), name="revealed")

    @cached_property
    def loadings(self) -> pd.DataFrame:
        """The correlation of each proxy with each trait. A categorical proxy has a row per level."""
        points, count = self.fit.points, len(self.fit.source.traits)
        if not count:
            return pd.DataFrame(index=pd.Index([], name="proxy"))
        values, means = self.features(self.rows.proxies), points.mean()[:, :count]
        deviation = (means.var(0) + points.spread()[:count]).sqrt().clamp(min=1e-12)
        present = (~values.isnan()).sum(0).clamp(min=1)[:, None] * self.rows.size
        matrix = spectral.standardized(values).T @ (means - means.mean(0)) / present.to(values).sqrt() / deviation
        names = self.features.names
        order = self.features.owner.argsort(stable=True).tolist()
        return pd.DataFrame(matrix.tolist(), pd.Index(names, name="proxy"), list(self.fit.source.traits)).iloc[order]

    @cached_property
    def _effective_draws(self) -> Tensor | None:
        """Each row's effective share of its draws."""
        posterior = self.posterior
        if posterior is None or posterior.module.discrete or posterior.module.on_lattice:
            return None
        log_mass = next(posterior.chunks(self.rows.take(slice(1))))[2].log_mass
        if (blocks := posterior.module._combinations) > 1:
            log_mass = log_mass[: len(log_mass) // blocks].log_softmax(0)
        # Any further draws are those of a row that is careless, or of other values of a discrete site.
        log_weights = self.fit.points.log_weights.unflatten(1, (-1, len(log_mass)))
        shares = 1 / (2 * log_weights.log_softmax(-1) - log_mass.T).exp().sum(-1)
        return (shares * log_weights.exp().sum(-1)).sum(-1)

    @cached_property
    def _residual_correlations(self) -> Tensor | None:
        if (posterior := self.posterior) is None:
            return None
        rows = affordable(self.rows, posterior.module.width, posterior.module.draw_count(posterior.training.draws))
        matrix, coding = residual_correlations(posterior.likelihood(rows)), posterior.recipe.coding
        if matrix is None or not (coding.cuts or coding.assumed):
            return matrix
        # The module orders its features by their kind, which its ranges have changed.
        own = ProxyFeatures.of(coding.schema(posterior.schema), matrix.device).owner
        order = torch.arange(len(matrix), device=matrix.device)
        order[self.features.owner.argsort(stable=True)] = own.argsort(stable=True)
        return matrix[order][:, order]

    @property
    def draw_quality(self) -> float | None:
        """The mean effective share of a row's draws: 1 if the guide is exact."""
        return None if self._effective_draws is None else float(self._effective_draws.mean())

    @cached_property
    def dependence(self) -> pd.DataFrame:
        """The pairs of proxies that stay most correlated given Z."""
        matrix, size = self._residual_correlations, self.features.size
        pairs = [] if matrix is None else self._strongest(matrix[:size, :size])
        return pd.DataFrame(pairs, columns=["first", "second", "correlation"])

    def _strongest(self, matrix: Tensor, count: int = 10) -> list[tuple[object, object, float]]:
        others = matrix.masked_fill(self.features.owner[:, None] == self.features.owner, 0).triu(1).flatten()
        found: dict[tuple[object, object], float] = {}
        for position in others.abs().topk(min(count, len(others))).indices.tolist():
            if value := float(others[position]):
                first, second = divmod(position, len(matrix))
                found.setdefault((self.owners[first].name, self.owners[second].name), value)
        return [(*pair, value) for pair, value in found.items()]

    def diagnostics(self) -> ModelDiagnostics:
        labels, ridge = pd.Index(self.schema.treatments, dtype=object), self.fit.ridge
        got = labels[self.rows.treatment.tolist()].rename("treatment")
        # The ranges of a dose share one regression.
        gamma = (ridge.shares.sum((1, 2)) @ ridge.gammas.log()).exp().expand(len(labels))
        tried = [] if self.posterior is None else self.posterior.comparison
        return ModelDiagnostics(
            self.revealed,
            self.loadings,
            self.dependence,
            self.draw_quality,
            pd.DataFrame(tried, columns=["model", "held_out_likelihood", "chosen"]),
            pd.DataFrame(arm_propensities(self.fit).cpu().numpy(), got, labels),
            pd.Series(gamma.tolist(), labels.rename("treatment"), name="gamma"),
            proxy_curves(self.posterior, self.rows),
        )

    @cached_property
    @torch.no_grad()
    def findings(self) -> list[Finding]:
        if (posterior := self.posterior) is None:
            return list(self._trait_warnings())
        if posterior.module.observes_z:
            return [*self._bridge_warnings(), *self._fit_warnings(posterior)]
        if posterior.recipe.kind == "verified":
            return [*verification_findings(self.fit), *self._fit_warnings(posterior)]
        # A tested model has been repaired, and each estimate says how far the rest of its misfit could move it.
        dependence = () if posterior.tested else self._dependence_warnings()
        return [
            *self._trait_warnings(),
            *self._proxy_warnings(posterior),
            *route_findings(posterior, self.rows),
            *dependence,
            *self._timing_warnings(posterior),
            *self._fit_warnings(posterior),
        ]

    def _timing_warnings(self, posterior: Posterior) -> Iterator[Finding]:
        """A proxy that the treatment changed looks like one that the logger saw, and often seems to move the
        outcome. One whose name says that it came first is not asked about.
        """
        repairs, effects = getattr(posterior.module, "repairs", ()), self.fit.specification.effects
        slopes = {each.settings["proxy"]: float(each.slopes.std(0).max()) for each in repairs if each.kind == "seen"}
        for j, column in enumerate(self.schema.proxies):
            moves_outcome = effects is not None and j in effects.proxies and not column.affects_outcome
            signs = (
                (j in slopes)
                + moves_outcome
                + (slopes.get(j, 0) > _STRONG_PATH)
                + bool(_LATER.search(str(column.name)))
            )
            if signs > 1 and (_LATER.search(str(column.name)) or not _EARLIER.search(str(column.name))):
                text = (
                    f"Was {show(column.name)} measured after the treatment? It goes with the treatment or the outcome "
                    "far beyond the other proxies. If the treatment could change it, leave it out: it hides the effect."
                )
                yield Finding("later_proxy", text, column.name)

    def _bridge_warnings(self) -> Iterator[Finding]:
        assert self.posterior is not None
        recipe = self.posterior.recipe
        strength = first_stage(recipe.coding.schema(self.posterior.schema), self.rows, recipe.tuning).strength
        if strength < _WEAK_FIRST_STAGE:
            yield (
                Finding(
                    "weak_bridge",
                    f"The two sides of the proximal bridge barely predict each other (F = {strength:.1f}), so the "
                    "estimate may lie far outside its interval. Add proxies that reflect the hidden confounder more "
                    "closely.",
                    figures={"F": strength},
                )
            )

    def _trait_warnings(self) -> Iterator[Finding]:
        shares = self.revealed
        if self.posterior is not None and self.posterior.module.discrete:
            shares = pd.Series({"the hidden class": shares.mean()})
        elif self.posterior is not None and self.posterior.confounding == 0 and not self.schema.traits:
            shares = shares.nlargest(1)  # A further factor of the model's own cannot matter here.
        for trait, share in shares.items():
            if share < _COLLAPSED:
                yield (
                    Finding(
                        "collapsed_trait",
                        f"The posterior of {trait!r} has collapsed: the proxies reveal {share:.0%} of it, so "
                        "confounding by it cannot be removed. Add informative proxies, or use fewer traits.",
                        trait,
                        {"revealed": share},
                    )
                )
            elif share < _WEAK:
                yield (
                    Finding(
                        "weak_proxies",
                        f"The proxies are weak: they reveal only {share:.0%} of {trait!r}, so the estimate leans "
                        "heavily on the latent model. Check its sensitivity, and add proxies if you can.",
                        trait,
                        {"revealed": share},
                    )
                )

    def _proxy_warnings(self, posterior: Posterior) -> Iterator[Finding]:
        proxies = self.schema.proxies
        correlation = spectral.correlations(self.features, self.rows)
        readings = {column.name for column in proxies if column.replicate}
        pairs = (pair for pair in self._strongest(correlation) if not readings.issuperset(pair[:2]))
        if copies := [pair for pair in pairs if abs(pair[2]) > _NEAR_COPY]:
            yield (
                Finding(
                    "near_copies",
                    f"Some proxies look like duplicates or near copies: {_listed(copies)}. If they share their noise, "
                    "the model takes it for signal and corrects too little, so keep one of each pair.",
                )
            )
        for trait in self.schema.traits or (None,):
            group = [column for column in proxies if column.trait == trait]
            if any(proxies[j] in group for j in posterior._scores):
                continue
            # A tested model has shown that a pair identifies its trait.
            if posterior.confounding is None or [column.seen for column in group] != [False, False]:
                yield from too_few_proxies(self.schema, trait)
            members = torch.tensor([column.trait == trait for column in self.owners], device=correlation.device)
            if len(group) > 1 and not (self._related(correlation[members][:, members]) or self._depend(group)):
                yield (
                    Finding(
                        "noise_proxies",
                        f"{_subject(trait)} has proxies that look like pure noise: they depend on each other no more "
                        "than by chance, so they cannot remove confounding.",
                        trait,
                    )
                )

    def _related(self, correlation: Tensor) -> bool:
        """A χ² test that all correlations are zero."""
        pairs = correlation.triu(1)
        freedom = max(1, int(pairs.count_nonzero()))
        return bool(chdtrc(freedom, self.rows.size * float(pairs.square().sum())) < ndtr(-3.5))

    def _depend(self, group: list[Column]) -> bool:
        """A test for dependence of any kind, as where the proxies carry the trait in their variances."""
        proxies = self.rows.proxies[:, [self.schema.proxies.index(column) for column in group]]
        part = Part(self.rows._replace(proxies=proxies, covariates=proxies[:, :0]), self.fit.sample.batch.sampling)
        return Association(group, part).p_of_independence() < ndtr(-3.5)

    def _dependence_warnings(self) -> Iterator[Finding]:
        if (matrix := self._residual_correlations) is None:
            return
        chance, size = _CHANCE / math.sqrt(self.rows.size), self.features.size
        pairs = [pair for pair in self._strongest(matrix[:size, :size]) if abs(pair[2]) > max(_DEPENDENT, chance)]
        if pairs:
            yield (
                Finding(
                    "dependent_pairs",
                    f"Some proxies stay correlated given the hidden traits, which the model assumes they do not: "
                    f"{_listed(pairs)}. Drop near copies, or give them a trait of their own.",
                )
            )
        if (spread := math.sqrt(mean_square(matrix, self.features.owner))) > max(_DIFFUSE, chance / 3):
            yield (
                Finding(
                    "diffuse_dependence",
                    f"The latent model leaves dependence throughout the proxies and the treatment (typical correlation "
                    f"{spread:.2f}), so it may miss part of the confounding. Try more traits or classes, or another "
                    "model.",
                    figures={"correlation": spread},
                )
            )
        strength, position = matrix[:size, size:].abs().amax(-1).max(0)
        if strength > max(_SEEN, chance) and not pairs:
            yield (
                Finding(
                    "proxy_predicts_treatment",
                    f"Proxy {self.owners[int(position)].name!r} predicts the treatment beyond the hidden traits. If "
                    "the logging policy saw it, mark it with --seen-by-logger (seen_by_logger= in Python). If it was "
                    "measured after the treatment, leave it out.",
                )
            )

    def _reads_dose(self, posterior: Posterior) -> bool:
        *others, dose = rows = self.rows.take(slice(_FEW_ROWS))
        moved = rows_of([*others, dose + dose.std()])
        return not torch.equal(posterior.likelihood(rows).by_row(), posterior.likelihood(moved).by_row())

    def _fit_warnings(self, posterior: Posterior) -> Iterator[Finding]:
        # Where the proxies do not predict the treatment, a rough fit serves as well as any.
        matters = posterior.confounding != 0
        if matters and not posterior.converged:
            yield NOT_CONVERGED
        if self.schema.doses is not None and posterior.recipe.kind == "custom" and not self._reads_dose(posterior):
            yield Finding(
                "dose_unread",
                "The custom model does not read rows.dose, so it knows only the dose's range, and confounding within "
                "each range remains. Let it observe the dose itself.",
            )
        effective = self._effective_draws
        if (
            matters
            and effective is not None
            and (poor := float((effective < _POOR_DRAWS).double().mean())) > _MOST_POOR
        ):
            yield (
                Finding(
                    "uneven_draws",
                    f"The importance weights are uneven in {poor:.0%} of rows, so the posterior's error is not fully "
                    "corrected. Train for longer, or raise the training's draws.",
                    figures={"share": poor},
                )
            )
        earlier = self.source is not None and not self.source.trained_here
        if earlier and posterior.information is not None and self._has_shifted(posterior):
            yield (
                Finding(
                    "shifted_log",
                    "This log does not follow the latent model that was fitted to the earlier one: the population, the "
                    "proxies or the logging policy have changed. Fit the model again on this log.",
                )
            )

    def _has_shifted(self, posterior: Posterior) -> bool:
        """A score test of the earlier parameters on these rows."""
        sampling = self.fit.sample.batch.sampling
        score = posterior.score(self.rows, sampling.relative(self.rows.proxies))
        ratio, freedom = self.rows.size / posterior.rows, len(score)
        statistic = float(score @ posterior.factored.solve(score)) / (ratio * (1 + ratio))
        return statistic > freedom + _CHANCE * math.sqrt(2 * freedom)


def _listed(pairs: list[tuple[object, object, float]]) -> str:
    return "; ".join(f"{first!r} and {second!r} ({value:.2f})" for first, second, value in pairs[:3])
