"""The latent models that users choose between. Each holds settings only, and `fit` returns a `Posterior`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from scipy.special import chdtrc
from torch import nn

from torchbal._internal.checks import check_counts
from torchbal._internal.cores import computing
from torchbal._internal.progress import Progress, no_progress
from torchbal.data import LoggedData, Schema
from torchbal.data.support import check_support
from torchbal.errors import DataError
from torchbal.latent.defining import spectral
from torchbal.latent.defining.coding import Coding, find_cuts, find_sides, find_unidentified
from torchbal.latent.defining.flexible.basis import MOST_TRAITS
from torchbal.latent.defining.sides import Sides, first_stage, needs_bridge
from torchbal.latent.defining.treatment import TreatmentFeatures
from torchbal.latent.posteriors.posterior import Posterior
from torchbal.latent.posteriors.recipe import Recipe
from torchbal.latent.rows import Part, Rows, Sampling
from torchbal.latent.settings import CURRENT_LATENT, LatentTuning, Training
from torchbal.roles import AROUND_THE_MODEL, MEASUREMENT

if TYPE_CHECKING:
    from torchbal.latent.choosing.drafts import Draft
    from torchbal.latent.choosing.selection import Candidate, ModelSelection
    from torchbal.latent.defining.base import LatentModule

MOST_DIMENSIONS = 64
_MOST_SEARCHED = 12
_MOST_CLASSES_SEARCHED = 20
_MOST_PATIENCE = 3
_FAR_AHEAD = 8
_STALLED_WORK = 600_000_000
_FEWEST_ROWS = 10
_EVERY_ROLE = AROUND_THE_MODEL | MEASUREMENT | {"covariates", "dose"}


class LatentModel(ABC):
    """A family of models of the hidden confounders. It never sees the outcome."""

    supports: ClassVar[Collection[str]] = _EVERY_ROLE - {"replicates", "views", "verified"}
    """The roles that it honours. A log with any other is refused."""

    @abstractmethod
    def _choose(self, selection: ModelSelection) -> Candidate:
        """Fit this family's candidates, and return the best."""

    def _fit(self, selection: ModelSelection) -> Posterior:
        return selection.finish(self._choose(selection))

    def _coding(self, schema: Schema, tuning: LatentTuning, rows: Rows) -> Coding:
        return Coding()

    def _check(self, data: LoggedData) -> None:
        check_support(type(self).__name__, self.supports, data, "Leave the latent model at its default")

    def _check_log(self, data: LoggedData) -> None:
        if not data.schema.proxies:
            raise DataError("A latent model needs proxies, and this log has none. Name some, or leave the model out.")
        self._check(data)
        if (traits := len(data.schema.traits)) > MOST_DIMENSIONS:
            raise DataError(
                f"The proxies name {traits} traits, and a latent model takes at most {MOST_DIMENSIONS}. Merge some, or "
                "make the less important ones covariates."
            )
        if len(data) < _FEWEST_ROWS:
            raise DataError(f"A latent model needs at least {_FEWEST_ROWS} rows, and the log has {len(data)}.")

    def _recipe(self, schema: Schema) -> Recipe | None:
        """The family's only candidate, if that is a factor or class model."""
        return None

    def _given(self, data: LoggedData, training: Training) -> Recipe | None:
        """The model that `fit_given` can fit to logs like this one, if nothing is left to search, train or sample."""
        self._check_log(data)
        quick = training.method == "auto" and len(data) <= training.sample_rows
        recipe = self._recipe(data.schema) if quick and type(self).__module__ == __name__ else None
        return recipe if recipe is not None and 2 * recipe.options["dimensions"] <= len(data) else None

    def without_repairs(self) -> LatentModel:
        """The same family, fitted as it stands whatever the data show."""
        return self

    def fit(
        self,
        data: LoggedData,
        *,
        seed: int = 0,
        training: Training | None = None,
        device: torch.device | str | None = None,
        progress: Progress | None = None,
    ) -> Posterior:
        """Learn the posterior of the hidden confounders from a log's proxies, covariates and treatments.

        Args:
            data: The log, of at least 10 rows. Its sampling weights and clusters are used, and its outcome is not.
            seed: The only source of randomness.
            training: The settings of training. The default is `Training()`.
            device: Where to compute. The default is the device of the log.
            progress: Called with the stage, the steps done and their total.

        Example:
            >>> from torchbal.scenarios import PaperScenario
            >>> data = PaperScenario("linear").sample(500, seed=0).data
            >>> FactorModel(1).fit(data).draws(data).z.shape
            torch.Size([500, 17, 1])
        """
        target = torch.device(device or data.proxies.device)
        return self._fit_log(data, seed, training or Training(), CURRENT_LATENT, target, progress or no_progress)

    @computing()
    def fit_batch(
        self,
        logs: Sequence[LoggedData],
        *,
        seeds: Sequence[int] | None = None,
        training: Training | None = None,
        device: torch.device | str = "cpu",
    ) -> list[Posterior]:
        """Fit many logs. Models of one shape are trained and finished as one stack, and each ends as it would alone.

        Each log has its own search, on the CPU, which suits those many small steps. The candidates that several
        searches try are stacked too.

        Args:
            logs: Such as the replicates of a simulation.
            seeds: One for each log. The default is 0 for all.
            training: As in `fit`.
            device: Where the stack is computed, and the posteriors end.
        """
        from torchbal.latent.choosing.drafts import Draft, completed
        from torchbal.latent.choosing.in_step import in_step

        seeds, target = [0] * len(logs) if seeds is None else seeds, torch.device(device)
        if len(seeds) != len(logs):
            raise DataError(f"There are {len(logs)} logs and {len(seeds)} seeds. Give a seed for each log.")
        pairs = list(zip(logs, seeds, strict=True))
        if type(self).fit is not LatentModel.fit or not pairs:
            return [self.fit(data, seed=seed, training=training, device=target) for data, seed in pairs]
        settings = training or Training(), CURRENT_LATENT, torch.device("cpu"), no_progress
        started = [self._selection(data, seed, *settings) for data, seed in pairs]
        for selection, _ in started:
            selection.in_batch = True
        found = in_step([partial(self._fit, selection) for selection, _ in started])
        drafts = [Draft(selection, own, whole) for (selection, whole), own in zip(started, found, strict=True)]
        return [each.to(target) for each in completed(drafts, target)]

    @computing()
    def _fit_log(self, data: LoggedData, *settings: Any) -> Posterior:
        from torchbal.latent.choosing.drafts import completed

        return completed([self._draft(data, *settings)])[0]

    @computing()
    def _draft(
        self,
        data: LoggedData,
        seed: int,
        training: Training,
        tuning: LatentTuning,
        device: torch.device,
        progress: Progress,
        chosen: Posterior | None = None,
    ) -> Draft:
        """`chosen` is the posterior of an earlier draft of the same log, which saves the choice."""
        from torchbal.latent.choosing.drafts import Draft

        selection, whole = self._selection(data, seed, training, tuning, device, progress)
        return Draft(selection, chosen or self._fit(selection), whole)

    def _selection(
        self,
        data: LoggedData,
        seed: int,
        training: Training,
        tuning: LatentTuning,
        device: torch.device,
        progress: Progress,
    ) -> tuple[ModelSelection, Part]:
        """One that has no candidates yet, and all rows of the log."""
        # Pyro is slow to import, and a log without proxies needs none of it.
        from torchbal.latent.choosing.selection import ModelSelection

        self._check_log(data)
        whole = Part(Rows.of(data, device), Sampling.of(data, device))

        def coding(rows: Rows) -> Coding:
            found = self._coding(data.schema, tuning, rows)
            return found.with_key(rows, data.schema) if tuning.symmetric else found

        return ModelSelection.on_sample(whole, data.schema, training, seed, tuning, progress, coding), whole


def _check_flags(**flags: object) -> None:
    for name, flag in flags.items():
        if not isinstance(flag, bool):
            raise DataError(f"{name} must be true or false, not {flag!r}.")


def _check_sizes(least: int, **sizes: int | None) -> None:
    check_counts(least, MOST_DIMENSIONS, **{name: size for name, size in sizes.items() if size is not None})


def _bridge(selection: ModelSelection) -> ProximalBridge:
    """For a dose, the kernel bridge is taken if its first stage predicts held-out rows clearly better."""
    if selection.schema.doses is None:
        return _CurvedBridge()
    linear, bent = (ProximalBridge(kernel)._choose(selection) for kernel in (False, True))
    selection.candidates.clear()
    return ProximalBridge(kernel=True) if bent.clearly_beats(linear) else _CurvedBridge()


def _calibrated(selection: ModelSelection, dimensions: int) -> Posterior:
    """The treatment follows the confounder alone, unless a likelihood ratio shows that it follows the score too."""
    options = ({"dimensions": dimensions, "direct": direct, "balanced": True} for direct in (False, True))
    plain, direct = (selection.finish(selection.solve_candidate(Recipe("verified", each))) for each in options)
    with torch.no_grad():
        gains = direct.likelihood(selection.rows).by_row() - plain.likelihood(selection.rows).by_row()
    freedom = max(1, dimensions - 1) * (TreatmentFeatures(selection.schema).size - 1)
    return direct if chdtrc(freedom, max(2 * float(gains.sum()), 0.0)) < 0.05 else plain


def _first_guess(selection: ModelSelection) -> int:
    return min(selection.axes.of_proxies, _most_factors(selection))


def _most_factors(selection: ModelSelection) -> int:
    return min(spectral.most_factors(len(selection.schema.proxies)), _MOST_SEARCHED)


def _grow(selection: ModelSelection, candidates: Iterator[Candidate], rival: Candidate | None = None) -> Candidate:
    """Try ever larger models, and keep each that clearly beats the best so far.

    The search stops when the steps since the last gain, plus those that the mean gain would need to catch up with the
    `rival`, reach its patience. That is one step, or three while dependence is left and the budget lasts, since a step
    without a gain may have met a poor local maximum.
    """
    best, flat, work = next(candidates), 0, 0
    first = best.score
    for steps, candidate in enumerate(candidates, 1):
        work += candidate.work
        best, flat = (candidate, 0) if selection.is_worth_its_size(candidate, best) else (best, flat + 1)
        leader = rival if rival is not None and rival.score > best.score else best
        behind = (leader.score - best.score) * steps / (best.score - first) if best.score > first else 0
        if flat + behind >= 1 and flat + behind >= _patience(selection, leader, work):
            break
    return best


def _patience(selection: ModelSelection, leader: Candidate, work: int) -> int:
    return _MOST_PATIENCE if work <= _STALLED_WORK and selection.leaves_dependence(leader) else 1


def _ever_longer_steps(counts: range) -> Iterator[int]:
    """The strides grow with the number of classes, where one too many does no harm."""
    count = counts.start
    while count < counts.stop:
        yield count
        count += 1 + count // 10 + (count - counts.start) // 4


def _class_counts(selection: ModelSelection, classes: int | None) -> range:
    """K classes differ in K − 1 directions, so the search starts just above the number of factors."""
    first = classes or min(selection.axes.of_features, _MOST_SEARCHED, max(1, selection.train_rows.size // 10)) + 1
    if first > selection.train_rows.size:
        raise DataError(
            f"{first} classes cannot be fitted to {selection.train_rows.size} training rows. Ask for fewer."
        )
    return range(first, max(first, classes or min(_MOST_CLASSES_SEARCHED, selection.train_rows.size // 10)) + 1)


@dataclass(frozen=True)
class FactorModel(LatentModel):
    """Correlated normal traits: one per named group of proxies, or else unnamed factors.

    In a plain list each factor has one anchor proxy that loads on no other, which fixes the rotation.

    Args:
        factors: How many, for a plain list. With None, parallel analysis gives a first number, and the held-out
            likelihood moves it up or down. It grows to at most 12, and to under half the number of proxies.
        warp: Whether a continuous proxy that is clearly skewed or heavy-tailed, such as an income, is first transformed
            by the inverse hyperbolic sine that brings it closest to normal. One that piles up at a limit is
            then modelled as ordered ranges.
    """

    factors: int | None = None
    warp: bool = True

    supports = _EVERY_ROLE - {"views", "verified"}

    def __post_init__(self) -> None:
        _check_sizes(1, factors=self.factors)

    def _coding(self, schema: Schema, tuning: LatentTuning, rows: Rows) -> Coding:
        return Coding(find_cuts(rows, schema, tuning) if self.warp else ())

    def _fit(self, selection: ModelSelection) -> Posterior:
        return selection.finish(self._choose(selection, alone=True))

    def _of_size(self, count: int) -> Recipe:
        return Recipe("factor", {"dimensions": count, "warp": bool(self.warp)})

    def _recipe(self, schema: Schema) -> Recipe | None:
        named, proxies = len(schema.traits), len(schema.proxies)
        if named and self.factors not in (None, named):
            raise DataError(f"factors={self.factors}, but the proxies come in {named} named groups. Give only one.")
        if (count := named or self.factors) is not None and count > proxies:
            raise DataError(f"{count} factors cannot be fitted to {proxies} proxies. Ask for fewer.")
        return None if count is None else self._of_size(count)

    def _choose(self, selection: ModelSelection, alone: bool = False) -> Candidate:
        if (given := self._recipe(selection.schema)) is not None:
            return (selection.only_candidate if alone else selection.fit_candidate)(given)
        recipe, proxies = self._of_size, len(selection.schema.proxies)
        guess = _first_guess(selection)
        # Beyond Anderson and Rubin's bound, a further factor is barely identified, and fits single proxies.
        most = max(guess, min(_most_factors(selection), (proxies - 1) // 2))
        best = _grow(selection, (selection.fit_candidate(recipe(count)) for count in range(guess, most + 1)))
        while best.module.dimensions == guess > 1:
            guess -= 1
            smaller = selection.fit_candidate(recipe(guess))
            best = smaller if smaller.score > best.score else best
        return best


@dataclass(frozen=True)
class LatentClasses(LatentModel):
    """A hidden class, given which the proxies are independent.

    Args:
        classes: How many. None chooses up to 20.
    """

    classes: int | None = None

    def __post_init__(self) -> None:
        _check_sizes(2, classes=self.classes)

    def _recipe(self, schema: Schema) -> Recipe | None:
        return None if self.classes is None else Recipe("classes", {"dimensions": self.classes})

    def _choose(self, selection: ModelSelection, rival: Candidate | None = None) -> Candidate:
        recipes = (
            Recipe("classes", {"dimensions": count})
            for count in _ever_longer_steps(_class_counts(selection, self.classes))
        )
        return _grow(selection, map(selection.fit_candidate, recipes), rival)


@dataclass(frozen=True)
class GaussianMixture(LatentModel):
    """A hidden class with its own means and variances, in which shared sources of noise correlate the proxies.

    Only the class counts as a confounder. Proxies that are not continuous are independent given it.

    Args:
        classes: How many. None chooses up to 20.
        rank: The number of shared sources of noise.
    """

    classes: int | None = None
    rank: int = 1

    def __post_init__(self) -> None:
        _check_sizes(2, classes=self.classes)
        _check_sizes(0, rank=self.rank)

    def _choose(self, selection: ModelSelection) -> Candidate:
        counts = _class_counts(selection, self.classes)
        first = counts.start if self.classes else max(2, counts.start - self.rank)
        recipes = (Recipe("mixture", {"dimensions": count, "rank": self.rank}) for count in range(first, counts.stop))
        if self.classes:
            return selection.only_candidate(next(recipes))
        return _grow(selection, map(selection.fit_candidate, recipes))


@dataclass(frozen=True)
class FlexibleModel(LatentModel):
    """Up to three traits, with smooth curves in place of the factor model's straight lines and normal laws.

    Each proxy's location and spread, the traits' density and the treatment's log odds are smooth functions. Their
    penalties shrink them toward the linear model, and are chosen by the marginal likelihood. The proxies must be
    independent given the traits, and each trait needs at least three.

    Args:
        traits: How many, for a plain list. With None, each further one must predict rows that are left out better.
    """

    traits: int | None = None

    supports = _EVERY_ROLE - {"reliability", "error_sd", "replicates", "views", "verified"}

    def __post_init__(self) -> None:
        check_counts(1, MOST_TRAITS, traits=1 if self.traits is None else self.traits)

    def _coding(self, schema: Schema, tuning: LatentTuning, rows: Rows) -> Coding:
        return Coding(find_cuts(rows, schema, tuning))

    def _choose(self, selection: ModelSelection) -> Candidate:
        from torchbal.latent.choosing.flexible import FlexibleSearch, search_part, trait_counts

        search = FlexibleSearch(selection, search_part(selection)[0])
        return search.candidate(search.best(trait_counts(selection.schema, self.traits)))


@dataclass(frozen=True)
class DeepVAE(LatentModel):
    """Continuous traits, with networks for the proxies and for the log odds of treatment.

    It is not identified in general (Rissanen and Marttinen, 2021), so its error comes from an ensemble.

    Args:
        dimensions: How many traits. None takes one per named group, or else chooses the number.
        hidden: The decoder's hidden units.
        ensemble: How many copies are trained beside it on reweighted rows. With 0 its error needs the bootstrap.
        encoder, decoder: Your own networks. Each takes the number of inputs d, and returns a module from (n, d) to
            any number of features, which a linear layer completes. The encoder sees a row, and the decoder its traits.
    """

    dimensions: int | None = None
    hidden: int = 32
    ensemble: int = 8
    encoder: Callable[[int], nn.Module] | None = None
    decoder: Callable[[int], nn.Module] | None = None

    @property
    def _networks(self) -> dict[str, Any]:
        return {name: network for name in ("encoder", "decoder") if (network := getattr(self, name)) is not None}

    def __post_init__(self) -> None:
        check_counts(2, 256, ensemble=self.ensemble or 2)
        for name, network in self._networks.items():
            if isinstance(network, nn.Module) or not callable(network):
                raise DataError(f"{name} must make a new module, as in `lambda d: nn.Linear(d, 16)`, and not be one.")
        _check_sizes(1, dimensions=self.dimensions)
        check_counts(1, 4096, hidden=self.hidden)

    def _choose(self, selection: ModelSelection) -> Candidate:
        given, proxies = self.dimensions or len(selection.schema.traits), len(selection.schema.proxies)
        if given > proxies:
            raise DataError(f"{given} dimensions cannot be fitted to {proxies} proxies. Ask for fewer.")
        axes = selection.axes.of_features

        def best_start(count: int) -> Candidate:
            # The strongest linear axis may be the square of a trait, from which training never finds the trait.
            shape = {"dimensions": count, "hidden": self.hidden, "curved_treatment": True}
            options = (shape | {"skip": skip} for skip in range(1 + (count < axes)))
            recipes = [Recipe("vae", each, networks=self._networks, members=self.ensemble) for each in options]
            if given and len(recipes) == 1:
                return selection.only_candidate(recipes[0])
            return max(map(selection.fit_candidate, recipes), key=lambda entry: entry.score)

        return _grow(selection, map(best_start, [given] if given else range(1, _most_factors(selection) + 1)))


@dataclass(frozen=True)
class PyroModel(LatentModel):
    """A model of your own.

    Args:
        build: Takes the log's schema and returns a new `LatentModule`. A subclass will do.
    """

    build: Callable[[Schema], LatentModule]

    supports = _EVERY_ROLE
    """At most. The module's own `supports` decides."""

    def _check(self, data: LoggedData) -> None:
        from torchbal.latent.choosing.module_support import supported_roles

        remedy = "Model that and list the role in the module's `supports`, or use the default latent model"
        check_support(*supported_roles(Recipe("custom", factory=self.build, tuning=CURRENT_LATENT), data), data, remedy)

    def _choose(self, selection: ModelSelection) -> Candidate:
        return selection.only_candidate(Recipe("custom", factory=self.build))


@dataclass(frozen=True)
class ProximalBridge(LatentModel):
    """No model of the confounder: the proxies that the logger did not see are predicted from the rest, and balanced.

    It needs a proxy that does not affect the outcome and another that the logger did not see, and lets every proxy have
    one of the roles `seen_by_logger` and `affects_outcome`. Those with neither are dealt out to the two sides in turn,
    from the most to the least correlated with the rest.

    Args:
        kernel: Whether both stages may bend. If not, the means are balanced exactly, as by two-stage least squares.
    """

    kernel: bool = False

    supports = _EVERY_ROLE - {"propensity", "reliability", "error_sd", "replicates", "verified"}

    def __post_init__(self) -> None:
        _check_flags(kernel=self.kernel)

    def _coding(self, schema: Schema, tuning: LatentTuning, rows: Rows) -> Coding:
        return Coding(sides=find_sides(rows, schema) if tuning.symmetric else ())

    def _choose(self, selection: ModelSelection) -> Candidate:
        Sides.of(selection.schema).check()
        rank = first_stage(selection.schema, selection.rows, selection.tuning).rank
        return selection.solve_candidate(Recipe("bridge", {"dimensions": rank, **self._options}))

    @property
    def _options(self) -> dict[str, bool]:
        return {"kernel": self.kernel}

    def _fit(self, selection: ModelSelection) -> Posterior:
        from torchbal.latent.choosing.rivals import finish_bridge

        return finish_bridge(selection, self._choose(selection))


class _CurvedBridge(ProximalBridge):
    """The default's. Each stage is a line, plus as much of a curve as the data show."""

    @property
    def _options(self) -> dict[str, bool]:
        return {"kernel": False, "curved": True}


@dataclass(frozen=True)
class AutoModel(LatentModel):
    """The default: a trait per named group, or else factors or classes, whichever predicts held-out rows better.

    Where the proxies' roles leave too few without any, and for views, it is a proximal bridge whose second stage may
    be curved. Verified rows calibrate a prediction of the confounder. A score that identifies no trait is taken as it
    stands.

    A larger model is taken if it raises the held-out marginal likelihood by two standard errors. With hundreds of
    parameters, the training rows must show that gain too. While the proxies stay correlated beyond chance, the search
    goes on through up to three sizes that gain less. Where the held-out rows leave a doubt between factors and classes,
    a leave-one-out likelihood over all rows decides. Classes must lead by a standard error and leave no more dependence
    between the proxies, since a model can gain likelihood from a pile of zeros that says nothing about a confounder.
    Fits with one seed on one log hold out the same rows.

    Each repair has a score test at a level of 0.4%, divided among its candidates, which allows for sampling weights and
    clusters. The strongest few are fitted, and the one that gains the most is kept if it passes a likelihood-ratio
    test. That repeats up to eight times, on at most 4,000 rows. A large model spends the search's budget of work in a
    round or two, and then adds several repairs at once. Where the sample has as many rows again, those decide which
    close losers remain rivals.

    If the repairs or further score tests suggest curves, a `FlexibleModel` is fitted too. It is taken if it predicts
    left-out rows better, and leaves the proxies independent. Otherwise it may stay as a rival.

    Args:
        repairs: Whether to test that model, and to grow what the data call for.
    """

    repairs: bool = True

    supports = _EVERY_ROLE

    def __post_init__(self) -> None:
        _check_flags(repairs=self.repairs)

    def without_repairs(self) -> LatentModel:
        return replace(self, repairs=False)

    def _check(self, data: LoggedData) -> None:
        super()._check(data)
        if needs_bridge(data.schema) and not any(column.verified for column in data.schema.proxies):
            part = "The proximal bridge, which this log's other roles need,"
            check_support(part, _EVERY_ROLE - {"replicates"}, data, "Give the readings as plain proxies")

    def _coding(self, schema: Schema, tuning: LatentTuning, rows: Rows) -> Coding:
        if any(column.verified for column in schema.proxies):
            return Coding()
        if needs_bridge(schema):
            return Coding(sides=find_sides(rows, schema))
        assumed = find_unidentified(rows, schema, tuning)
        return Coding(find_cuts(rows, Coding((), assumed).schema(schema), tuning), assumed)

    def _fit(self, selection: ModelSelection) -> Posterior:
        from torchbal.latent.choosing.rivals import finish_with_repairs

        if verified := [column for column in selection.schema.proxies if column.verified]:
            return _calibrated(selection, len(verified[0].levels) or 1)
        if needs_bridge(selection.schema):
            return _bridge(selection)._fit(selection)
        return finish_with_repairs(selection, self._choose(selection)) if self.repairs else super()._fit(selection)

    def _choose(self, selection: ModelSelection) -> Candidate:
        # Amounts would get ever more classes, each standing for a slice of a trait.
        if selection.schema.traits or len(selection.schema.proxies) < max(3, 2 * len(selection.coding.cuts)):
            return FactorModel()._choose(selection)
        # Where the first guess at classes is far ahead of the first at factors, other numbers of factors are not tried.
        factors = FactorModel(_first_guess(selection))._choose(selection)
        classes = LatentClasses(_class_counts(selection, None).start)._choose(selection)
        if classes.lead(factors) < _FAR_AHEAD or selection.better(factors, classes) is factors:
            factors = FactorModel()._choose(selection)
        return selection.better(factors, LatentClasses()._choose(selection, rival=factors))
