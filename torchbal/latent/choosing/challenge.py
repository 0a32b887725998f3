"""The default's comparison of its repaired model with the flexible one, on rows that each fit leaves out."""

from itertools import takewhile
from typing import NamedTuple

import torch
from scipy.special import chdtri
from torch import Tensor

from torchbal.data import Schema
from torchbal.latent.choosing.flexible import FlexibleFit, FlexibleSearch, search_part, trait_counts
from torchbal.latent.choosing.repair_search import LEAST_ODDS, Repaired, odds, overdispersion
from torchbal.latent.choosing.selection import ModelSelection
from torchbal.latent.defining.flexible.basis import MOST_TRAITS
from torchbal.latent.defining.measured import MeasuredModule
from torchbal.latent.defining.treatment import treatment_columns
from torchbal.latent.fitting.careless import analytic_likelihood
from torchbal.latent.fitting.lattice import LatticeLikelihood
from torchbal.latent.fitting.likelihood import few_draws
from torchbal.latent.repairs.evidence import LEVEL
from torchbal.latent.rows import Part, Sampling, slices

_FEWEST_ROWS, _FEWEST_PROXIES, _MOST_PROXIES = 300, 3, 40
_MOST_PARAMETERS = 2400
# With more effective parameters per row, neither the first-order comparison nor the tests can be trusted.
_MOST_LEVERAGE = 0.4
_MOST_UNSEEN_ROWS = 16_000
_BEARING_LEVEL, _BEARING_AXES = 0.01, 6
# The flexible model has no counterpart of these repairs, and the first adds data to the likelihood.
_UNMATCHED = {"missingness", "careless"}
_ROWS_AT_ONCE = 512
_LEAST_LEAD = 1.0
# That of a typical residual correlation of 0.015.
_SLIGHT_MISFIT = 0.015**2
_CLEAR_RATIO = 3


class Challenger(NamedTuple):
    search: FlexibleSearch
    fit: FlexibleFit
    lead: float
    """Over the repaired model, in standard errors."""
    tests: tuple[Tensor, Tensor]
    """Of the dependence that it leaves."""

    @property
    def misfit(self) -> float:
        """As in `Repaired`: only what is beyond chance."""
        return overdispersion(*self.tests) / self.fit.likelihood.size

    def allowed_misfit(self, repaired: Repaired) -> float:
        """For the interval. Curves soak up some dependence that is really there, so the repaired model's counts too.

        It counts only as far as the tests' own excess, whether that is chance or not.
        """
        return max(self.misfit, min(overdispersion(*self.tests, margin=0) / self.fit.likelihood.size, repaired.misfit))

    @property
    def is_sound(self) -> bool:
        """Whether the proxies are as good as independent given its traits, which is all that it assumes."""
        return self.misfit <= _SLIGHT_MISFIT

    @property
    def wins(self) -> bool:
        """Curves gain likelihood from the shapes of single columns, but only their dependence reveals a confounder."""
        return self.lead > _LEAST_LEAD and self.is_sound


def may_be_flexible(schema: Schema, rows: int) -> bool:
    """Whether the flexible model is identified for such a log, and small enough to fit."""
    unseen = [column.trait for column in schema.proxies if not column.seen]
    identified = all(unseen.count(trait) >= _FEWEST_PROXIES for trait in schema.traits or (None,))
    small = len(schema.traits) <= MOST_TRAITS and len(schema.proxies) <= _MOST_PROXIES
    return identified and small and rows >= _FEWEST_ROWS and not any(each.is_calibrated for each in schema.proxies)


def challenger(selection: ModelSelection, found: Repaired, fitted: Tensor) -> Challenger | None:
    """The flexible model, if the repairs or tests suggest curves and it could change an estimate, and it is close.

    The `found` model was fitted to the rows at the positions `fitted`.
    """
    if not found.curved or _UNMATCHED.intersection(each.kind for each in found.module.repairs):
        return None
    part, searched = search_part(selection)
    search, possible = FlexibleSearch(selection, part), trait_counts(selection.schema)
    counts = list(takewhile(lambda count: search.size(count) <= _MOST_PARAMETERS, possible))
    if not counts or counts[-1] < min(possible[-1], selection.axes.of_proxies):
        return None
    treatment = treatment_columns(selection.schema, part.rows)[:, 1:]
    if not found.confounding and (search.association.p_of_no_bearing(treatment, _BEARING_AXES) > _BEARING_LEVEL):
        return None
    fit = search.best(counts)
    if (clustering := search.association.cluster_effect) * fit.leverages.mean() > _MOST_LEVERAGE:
        return None
    whole, used = Part(selection.rows, selection.sampling), torch.zeros_like(selection.weights, dtype=torch.bool)
    unseen = (~used.index_fill(0, torch.cat([fitted, searched]), True)).nonzero()[:_MOST_UNSEEN_ROWS, 0]
    rows, sampling = whole.take(judged := torch.cat([searched, unseen]))
    first = torch.arange(len(searched), device=used.device)
    flexible = _on_all_rows(LatticeLikelihood(fit.module, rows).by_row(), fit.optimism, first, whole.rows.size)
    repaired = _left_out(found.module, whole, fitted, judged, selection.seed, clustering)
    lead = float(sampling.z_scores(flexible - repaired))
    if odds(lead) <= LEAST_ODDS:
        return None
    result = Challenger(search, fit, lead, _dependence_tests(fit, part.sampling))
    if _confirms_a_path(result, found):
        return None
    return result if result.is_sound or result.misfit < _CLEAR_RATIO * found.misfit else None


def _confirms_a_path(flexible: Challenger, found: Repaired) -> bool:
    """Whether a proxy that the repaired model lets move the treatment still predicts it under the flexible one."""
    owner, with_arms = flexible.fit.module.proxies.leading_owner, flexible.tests[1]
    failed = (with_arms.square() > chdtri(1, LEVEL / len(with_arms))).view(len(owner), -1).any(1)
    return any(each.kind == "seen" and each.settings["proxy"] in owner[failed] for each in found.module.repairs)


def _on_all_rows(by_row: Tensor, optimism: Tensor, fitted: Tensor, size: int) -> Tensor:
    """What a model's log-likelihoods would be if it were fitted to all `size` rows but the one in question.

    The rows at `fitted` have gained their `optimism` from being in the fit. Half of its mean is what the fit's own
    error costs any new row, and that shrinks as the rows grow.
    """
    return by_row.index_add(0, fitted, -optimism) + optimism.mean() / 2 * (1 - len(optimism) / size)


def _left_out(
    module: MeasuredModule, whole: Part, fitted: Tensor, judged: Tensor, seed: int, cluster_effect: float
) -> Tensor:
    """`_on_all_rows` for the repaired model, at the positions `judged`."""
    rows, sampling = whole.take(fitted)
    own = analytic_likelihood(module, rows, few_draws(module), seed, weights=sampling.relative(rows.proxies))
    by_row = rows.proxies.new_zeros(whole.rows.size)
    by_row[judged] = analytic_likelihood(module, whole.rows.take(judged), few_draws(module), seed).by_row()
    optimism = cluster_effect * (own.by_row() - own.leave_one_out(own.information()))
    return _on_all_rows(by_row, optimism, fitted, len(by_row))[judged]


@torch.no_grad()
def _dependence_tests(fit: FlexibleFit, sampling: Sampling) -> tuple[Tensor, Tensor]:
    """Score tests of whether the proxies share more than the traits, with each other or the treatment."""
    likelihood, owner = fit.likelihood, fit.module.proxies.leading_owner
    (rows,), (z, log_weights) = likelihood.chunks, likelihood.weighted_draws()
    assert log_weights is not None

    def products(part: slice) -> Tensor:
        residuals = likelihood.residuals(rows.take(part), z[part].transpose(0, 1)).transpose(0, 1)
        return (residuals * log_weights[part, :, None].exp()).mT @ residuals

    found, count = torch.cat(list(map(products, slices(rows.size, _ROWS_AT_ONCE)))), len(owner)
    scores, shrinkage = fit.scores, (1 - fit.leverages.mean()).sqrt()

    def tests(own: Tensor) -> Tensor:
        return shrinkage * sampling.z_scores(own - scores @ (scores.T @ (likelihood.all_weights[:, None] * own)))

    among_proxies, with_arms = found[:, :count, :count][:, owner[:, None] < owner], found[:, :count, count + 1 :]
    return tests(among_proxies), tests(with_arms.flatten(1))
