"""A forward search for the bends and interactions of covariates that predict the outcome or the treatment."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import compress
from typing import TypeVar

import torch
from torch import Tensor

from torchbal._internal.cores import mapped
from torchbal._internal.symmetry import canonical_order, skew_signs
from torchbal.estimators.fitting.specification import Specification
from torchbal.estimators.specify.log_odds import log_odds
from torchbal.estimators.specify.score_tests import Regression, regressions
from torchbal.estimators.weighting.embedded import Embedded
from torchbal.estimators.weighting.embedding import Standardized, variable_names
from torchbal.estimators.weighting.kernel_class import with_evidence
from torchbal.estimators.weighting.points import Points
from torchbal.estimators.weighting.terms import ChosenTerms, Factor, Term, bends, columns_of, term_values
from torchbal.estimators.weighting.tuning import TermTuning
from torchbal.latent.rows import Part

Result = TypeVar("Result")

# Places in the tuning's `knots`.
_COARSE, _FINE, _FINEST, _SPLINE, _TENSOR_SPLINE = range(5)
_WORTH_NAMING = 1e-3
_TREATMENT = "the treatment"


class _Response:
    """The outcome or the treatment, with its regressions on the `columns` (n, d) and the terms found so far."""

    def __init__(self, name: str, fits: list[Regression], columns: Tensor, traits: int) -> None:
        self.name, self.fits, self.columns = name, fits, columns
        self.design = torch.cat([columns.new_ones(len(columns), 1), columns, columns[:, :traits] ** 2], 1)
        self.add([])

    def add(self, terms: Sequence[Term]) -> None:
        self.design = torch.cat([self.design, term_values(terms, self.columns)], 1)
        self._each(lambda fit: fit.fit(self.design))

    def test(self, terms: Sequence[Term]) -> tuple[Tensor, Tensor]:
        """Each term's gain in χ², and its cautious p-value, over all the regressions."""
        values = term_values(terms, self.columns)
        gains, cautious = map(torch.stack, zip(*self._each(lambda fit: fit.test(values)), strict=True))
        if self.name == _TREATMENT:
            # These regressions share the rows of one arm, so their sum would exceed a χ² far too often.
            return gains.sum(0), len(gains) * torch.special.erfc((cautious.amax(0) / 2).sqrt())
        return gains.sum(0), torch.special.gammaincc(torch.full_like(gains[0], len(gains) / 2), cautious.sum(0) / 2)

    def gains(self, terms: Sequence[Term]) -> Tensor:
        values = term_values(terms, self.columns)
        return torch.stack(self._each(lambda fit: fit.gains(values))).sum(0)

    def _each(self, function: Callable[[Regression], Result]) -> list[Result]:
        return list(mapped(function, self.fits, self.columns.device))

    def scores(self) -> tuple[Tensor, Tensor]:
        """The rows' scores and their variances, (regressions, n) each.

        A variance is halfway between the model's and the squared score, so that one outlier fills no place in a screen.
        """
        scores, variances = self.columns.new_zeros(2, len(self.fits), len(self.columns))
        for place, fit in enumerate(self.fits):
            scores[place, fit.index], variances[place, fit.index] = fit.scores, (fit.variances + fit.scores**2) / 2
        return scores, variances


class _Candidates:
    """All bends of a column, and all products of two among the columns and the terms that were found.

    There are too many to test at each step, so their plain correlations with the residuals pick a few.
    """

    def __init__(self, columns: Tensor, traits: int, tuning: TermTuning, symmetric: bool) -> None:
        self.columns, self.traits, self.tuning = columns, traits, tuning
        self.mirrored = ((skew_signs(columns) < 0) & symmetric).tolist()
        center, scale = columns.mean(0), columns.std(0, correction=0).clamp(min=1e-9)
        self.standardized = (columns - center) / scale
        moments = torch.stack([center, scale], 1).tolist()
        self.linear = [Factor(column, "linear", 0.0, *each) for column, each in enumerate(moments)]
        blocks = [self._beyond_linear(column) for column in range(len(center))]
        self.owners = torch.cat([torch.full_like(block[0], place).long() for place, block in enumerate(blocks)])
        self.coarse, self.fine = torch.cat(blocks, 1), dict[tuple[int, ...], list[Term]]()
        self.bendable = len(self.owners.unique())

    def _bends(self, column: int, level: int) -> tuple[list[Term], Tensor]:
        hinges, sigmoids, steps = self.tuning.knots[level]
        return bends(self.columns, column, hinges, sigmoids, steps, self.mirrored[column])

    def _beyond_linear(self, column: int) -> Tensor:
        values, own = self._bends(column, _COARSE)[1], self.standardized[:, column]
        values = values - own.outer(own @ values / len(own))
        return (values / values.square().mean(0).sqrt().clamp(min=1e-3)).float()

    def count(self, columns: int) -> int:
        """How many bends and products so many columns have."""
        return min(columns, self.bendable) * (1 + sum(self.tuning.knots[_FINE])) + math.comb(columns, 2)

    def bends_of(self, column: int, level: int = _FINE) -> list[Term]:
        if (column, level) not in self.fine:
            self.fine[column, level] = self._bends(column, level)[0]
        return self.fine[column, level]

    def variants(self, term: Term, place: int) -> list[Term]:
        """The term, and what it becomes with another shape or knot in one factor."""
        others = (*term[:place], *term[place + 1 :])
        shapes = self.bends_of(term[place].column, _FINEST)
        return [term, *filter(self._allowed, ((*others[:place], *own, *others[place:]) for own in shapes))]

    def spline(self, columns: tuple[int, ...]) -> list[Term]:
        """A linear spline in one column, or the products of two."""
        if len(columns) == 1:
            return self.bends_of(columns[0], _SPLINE)[1:]
        first, second, *rest = ([(self.linear[own],), *self.bends_of(own, _TENSOR_SPLINE)[1:]] for own in columns)
        return [] if rest else [term for one in first for other in second if self._allowed(term := (*one, *other))]

    def screen(self, scores: Tensor, variances: Tensor, found: Sequence[Term]) -> list[Term]:
        strength = torch.zeros_like(self.columns[0], dtype=self.coarse.dtype)
        squares = (scores.float() @ self.coarse).square() / (variances.float() @ self.coarse.square()).clamp(min=1e-30)
        strength.scatter_reduce_(0, self.owners, squares.sum(0), "amax")
        best = strength.topk(min(self.tuning.screened_columns, len(strength))).indices.tolist()
        parents = [term for term in found if len(term) < self.tuning.most_factors]
        values = torch.cat([self.standardized, term_values(parents, self.columns)], 1)
        parents = [*((factor,) for factor in self.linear), *parents]

        def of_regression(place: int) -> Tensor:
            index = variances[place].nonzero()[:, 0]
            own, variance, rows = (
                each.float() for each in (scores[place, index], variances[place, index], values[index])
            )
            squares = rows.square()
            return (rows.T * own @ rows).square() / (squares.T * variance @ squares).clamp(min=1e-30)

        products = reduce(torch.add, mapped(of_regression, range(len(scores)), values.device)).tril(-1)
        sizes, places = products.flatten().topk(min(self.tuning.screened_products, products.numel()))
        pairs = (divmod(place, len(parents)) for place in places[sizes > 0].tolist())
        terms: list[Term] = [(*parents[first], *parents[second]) for first, second in pairs]
        return [*(term for column in best for term in self.bends_of(column)), *filter(self._allowed, terms)]

    def of_traits(self, term: Term) -> bool:
        return max(columns_of(term)) < self.traits

    def _allowed(self, term: Term) -> bool:
        """A term with a covariate is linear in the traits, so its posterior mean is its value at theirs."""
        shapes = [factor.shape for factor in term if factor.column < self.traits]
        return len(term) <= self.tuning.most_factors and (len(shapes) == len(term) or shapes in ([], ["linear"]))


def chosen_terms(specification: Specification, sample: Standardized) -> ChosenTerms:
    """The curves of the latent model's logging policy, and what the search finds."""
    kernels, tuning, batch, points = specification.kernels, specification.tuning, sample.batch, sample.points
    if kernels.kernel is not None or not kernels.linear:
        return ChosenTerms()
    arms = len(specification.schema.treatments)
    means = with_evidence(points.mean(), batch.rows.treatment, sample.outcome, batch.sampling, arms, tuning)[0]
    order = None
    if tuning.symmetric:
        # The data order the rows, since the least change in the posterior means would shuffle them.
        order = Part(batch.rows, batch.sampling).order(means.outcome, symmetric=True)
    elif tuning.canonical:
        order = canonical_order(means.features, means.outcome[:, None], symmetric=False)
    found = search_terms(points, means, arms, tuning.terms, order, tuning.symmetric)
    terms = [*sample.source.curves, *(term for term, _ in found)]
    sentences = _described(found, variable_names(sample.source, batch))
    return ChosenTerms(terms, sentences, log_odds(sample, specification.schema, tuning.terms))


def search_terms(
    points: Points, means: Embedded, arms: int, tuning: TermTuning, order: Tensor | None = None, symmetric: bool = True
) -> list[tuple[Term, str]]:
    """The terms to balance, each with what it predicts. `means` has the posterior means and covariates as features.

    Terms in the traits alone are left to the kernels. They enter the search first, so that no covariate that is
    correlated with a trait gets the credit for its bend. Each row's place in the `order` picks one of its draws.
    If the search is `symmetric`, hinges and steps face each column's longer tail.
    """
    traits, size = points.z.shape[-1], points.dimensions
    if not tuning.most_terms or size == traits:
        return []
    counted = (means.evidence > 0).nonzero()[:, 0] if order is None else order[means.evidence[order] > 0]
    rows = means.take(counted)
    outcome, treatment = regressions(rows, arms, tuning.rows_per_coefficient * (size + traits + 10), tuning)
    # A posterior mean depends on the treatment. A draw and its treatment are a sample of their joint law.
    draws = points.take(counted).resampled(1)[:, 0]
    kinds = ("the outcome", outcome, rows.features, traits), (_TREATMENT, treatment, draws, traits)
    if not (responses := [_Response(*kind) for kind in kinds if kind[1]]):
        return []
    candidates, found, controls = _Candidates(rows.features, traits, tuning, symmetric), list[tuple[Term, str]](), 0
    room = int(max(fit.evidence.sum() for fit in responses[0].fits)) // tuning.rows_per_term
    while len(found) < min(tuning.most_terms, room):
        known = [term for term, _ in found]
        may_control = controls < min(tuning.most_controls, room)
        if (best := _next_term(candidates, responses, known, may_control, tuning)) is None:
            break
        if candidates.of_traits(best[0]):
            controls += 1
        else:
            found.append(best)
        for response in responses:
            response.add([best[0]])
    # What the search leaves of a shape is too small to detect, but it is the same in the treatment and the outcome, so
    # it adds up to a bias. A spline in the same columns takes it out.
    sets = {columns_of(term): response for term, response in found}
    splines = [(term, response) for columns, response in sets.items() for term in candidates.spline(columns)]
    return [*found, *splines][: min(tuning.spline_allowance * tuning.most_terms, room)]


def _next_term(
    candidates: _Candidates, responses: Sequence[_Response], known: Sequence[Term], controls: bool, tuning: TermTuning
) -> tuple[Term, str] | None:
    """The term with the largest gain, among those that pass Bonferroni's threshold for either response."""
    terms = [term for response in responses for term in candidates.screen(*response.scores(), known)]
    terms += [term for column in range(candidates.traits) for term in candidates.bends_of(column, _COARSE)]
    if not (terms := [term for term in dict.fromkeys(terms) if controls or not candidates.of_traits(term)]):
        return None
    gains, chances = map(torch.stack, zip(*(response.test(terms) for response in responses), strict=True))
    # Columns that are known to matter are few, so a further term in them needs less evidence.
    involved = {column for term in known for column in columns_of(term)}
    first = tuning.term_level / max(1, candidates.count(len(candidates.linear)))
    further = max(first, tuning.further_term_level / max(1, candidates.count(len(involved))))
    levels = gains.new_tensor([further if involved.issuperset(columns_of(term)) else first for term in terms])
    if not (passed := (chances < levels / len(responses)).any(0)).any():
        return None
    of_traits = passed & passed.new_tensor(list(map(candidates.of_traits, terms)))
    best = int((gains.sum(0) * (of_traits if of_traits.any() else passed)).argmax())
    term, own = terms[best], chances[:, best]
    for place in range(0 if of_traits.any() else len(term)):
        variants = candidates.variants(term, place)
        gain = torch.stack([response.gains(variants) for response in responses]).sum(0)
        term = variants[int(gain.argmax())] if gain.max() > gain[0] + tuning.clearly_better else term
    predicted = (own < _WORTH_NAMING) | (own == own.min())
    return term, " and ".join(response.name for response in compress(responses, predicted.tolist()))


def _described(found: Sequence[tuple[Term, str]], names: Sequence[str]) -> tuple[str, ...]:
    """One sentence for each set of columns, from the terms and what each was found to predict."""
    responses: dict[tuple[int, ...], set[str]] = {}
    for term, response in found:
        responses.setdefault(columns_of(term), set()).update(response.split(" and "))
    sentences = []
    for columns, own in responses.items():
        *first, last = (repr(names[column]) for column in columns)
        subject = f"the interaction of {', '.join(first)} and {last}" if first else f"a bend in {last}"
        sentences.append(f"The weights also balance {subject}, because it predicts {' and '.join(sorted(own))}.")
    return tuple(sentences)
