"""From fits and their estimands to estimates, with their errors and diagnostics."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NoReturn

import torch
from torch import Tensor

from torchbal.balance.sums import PolicyMoments
from torchbal.errors import DataError, SolverError, collected_warnings
from torchbal.estimators.fitting.fit import Fit, weigh
from torchbal.estimators.fitting.logs import Estimand, Sums
from torchbal.estimators.fitting.passes import SeriesPass, WeightSums
from torchbal.estimators.fitting.solved import Solved, fitted_of
from torchbal.estimators.fitting.streaming import staged
from torchbal.estimators.fitting.weight_checks import WeightChecks
from torchbal.estimators.results.doubt import doubt_warnings
from torchbal.estimators.results.estimate import Estimate
from torchbal.estimators.results.trace import Trace, VarianceTerms

Parts = dict[str, VarianceTerms]


@dataclass(frozen=True, eq=False)
class Workings:
    """What an estimate keeps for a later look at it. It holds no features, so that many can be kept."""

    balanced: PolicyMoments
    observed: bool
    policy: Tensor
    """What the estimand wants of each of the fit's sampled rows in each arm."""
    weights: Tensor
    """Of those rows."""
    baselines: dict[str, Estimate]


@dataclass(frozen=True, eq=False)
class Family:
    """Fits of the same rows, whose estimates can be paired. The `first` is the one that the evaluator was fitted to."""

    first: Fit
    inherited: str | None = None
    """The identity of the evaluator that this one was made from, for another outcome."""

    @property
    def identity(self) -> str:
        return self.inherited or self.first.identity

    def shares_source(self, fit: Fit) -> bool:
        """Whether a fit has the first one's latent model. The two may balance other proxies beside it."""
        return getattr(fit.source, "posterior", None) is getattr(self.first.source, "posterior", None)

    def own_name(self, part: str, fit: Fit) -> str:
        """The name of a part of the variance that no other fit shares."""
        return part if fit is self.first and self.inherited is None else f"{part} of {fit.identity}"


def estimate(
    fit: Fit, estimands: Sequence[Estimand], folder: Path | None = None, *, checked: bool = True
) -> list[Estimate]:
    """Two passes serve all the estimands. A streamed log's weights are written to `folder`, if there is one.

    Unless the weights are `checked`, the estimates have no diagnostics and lack their warnings.
    """
    return [each for each, _ in estimate_together(Family(fit), [(fit, each) for each in estimands], folder, checked)]


def estimate_together(
    family: Family, asked: Sequence[tuple[Fit, Estimand]], folder: Path | None = None, checked: bool = True
) -> list[tuple[Estimate, Workings]]:
    """As `estimate`, where each estimand has its own fit. Only those of a streamed log may differ."""
    groups: list[tuple[Fit, dict[int, Solved]]] = []
    parts: dict[int, Parts] = {}
    with staged(folder) as staging:
        with collected_warnings() as raised:
            for fit in dict.fromkeys(fit for fit, _ in asked):
                keys = [key for key, (own, _) in enumerate(asked) if own is fit]
                groups.append((fit, {}))
                for key, each in zip(keys, fit.solve([asked[key][1] for key in keys]), strict=True):
                    groups[-1][1][key], parts[key] = _with_source_in_rows(family, fit, each)
        sums, rule = weigh(groups, staging)
    order, results = sums["order"].value, {}
    freedoms = rule.freedom(sums) or [math.inf] * len(order)
    rows = {
        pair: Trace(family.identity, rule.pairing, asked[pair[0]][0].embedding.unit, {"rows": terms}, freedom)
        for pair, terms, freedom in zip(order, rule.terms(sums), freedoms, strict=True)
    }
    for fit, solved in groups:
        checks = WeightChecks.of(fit) if checked else None
        for key, each in solved.items():
            trace = replace(rows[key, None], parts=rows[key, None].parts | parts[key])
            found, workings = _finished(family, fit, each, trace, sums, key, checks)
            for name in (name for own, name in order if own == key and name is not None):
                value = fit.embedding.in_units(sums["baseline", key, name] / fit.size)
                workings.baselines[name] = Estimate(found.name, value, value, [], None, rows[key, name], _no_weights)
            results[key] = replace(found, warnings=list(dict.fromkeys([*raised, *found.warnings]))), workings
    return [results[key] for key in range(len(asked))]


def _finished(
    family: Family, fit: Fit, solved: Solved, trace: Trace, sums: Sums, key: int, checks: WeightChecks | None
) -> tuple[Estimate, Workings]:
    estimand, own, embedding = solved.estimand, sums["sums", key], fit.embedding
    policy, weights = estimand.on(fit.sample), solved.rule(fit.sample, fit.embedded)
    bias, parts = fit.weighting.bias(solved.balanced, fit.ridge), dict(trace.parts)
    if bias is not None:
        parts[family.own_name("bias", fit)] = VarianceTerms(bias / fit.size, bias / fit.size)
    parts |= _source_error(family, fit, solved, weights)
    if not solved.observed and policy.any():
        doubt = fit.sample.cached("model error", lambda: fit.source.model_error(fit.sample.batch, fit.error_stride))
        for cause, error in doubt(policy / policy.sum(1).mean()).items():
            parts[family.own_name(cause, fit)] = VarianceTerms(error, error) * (1 / embedding.unit)
    variance = sum(part.variance for part in parts.values())
    if not (own.outcomes.isfinite().all() and math.isfinite(variance)):
        raise SolverError(f"The estimate of {estimand.title} is not finite. Look for extreme outcomes or proxies.")
    bias_matters = bias is None or float(bias @ bias) / fit.size**2 > 0.25 * variance
    diagnostics, warnings = checks(solved, own, policy, weights, bias_matters) if checks else (None, [])
    found = Estimate(
        estimand.name,
        embedding.in_units(own.outcomes.sum() / fit.size),
        embedding.in_units(solved.unadjusted),
        [*fit.weighting.warnings, *warnings],
        diagnostics,
        replace(trace, parts=parts),
        fit.log.series(sums, ("weights", key), SeriesPass(embedding, solved.rule)),
        estimand.among,
    )
    found.warnings.extend(doubt_warnings(found.title, found._trace))
    if fit.counts_events:
        found = _as_risk(found, own, fit, f"events of {fit.schema.outcome}")
    return found, Workings(solved.balanced, solved.observed, policy, weights, {})


def _as_risk(found: Estimate, sums: WeightSums, fit: Fit, part: str) -> Estimate:
    """Count one more event in each arm, at a typical weight. With few events, their own spread says too little."""
    size = (sums.total + 2 * sums.negative_mass).clamp(min=1e-300)
    event = torch.where(sums.total > 0, sums.squares / size, 0) / fit.size
    terms = VarianceTerms(event, event) * (1 / fit.embedding.unit)
    value, warnings = min(max(found.value, 0.0), 1.0), list(found.warnings)
    if abs(value - found.value) > 0.01 * float(event.norm()):
        warnings.append(
            f"Policy {found.title!r}: the weighted mean is {found.value:.3g}, which no risk is, so {value:g} is given."
        )
    trace = replace(found._trace, parts=found._trace.parts | {part: terms})
    # An arm without events has a mean of exactly zero, but for rounding.
    value, unadjusted = (each if each > 1e-12 else 0.0 for each in (value, found.unadjusted))
    changes = {"_trace": trace, "_event": float(event.norm()), "_limits": (0.0, 1.0)}
    return replace(found, value=value, unadjusted=unadjusted, warnings=warnings, **changes)  # type: ignore[arg-type]


def _no_weights() -> NoReturn:
    raise DataError("A baseline keeps no weights.")


def _draw_slopes(fit: Fit, solved: Solved) -> Tensor:
    """The estimate's gradient in some sampled rows' log weights: through the imbalance, and each row's own weight."""
    rows, ridge = fit.embedded, fit.ridge
    solution, own = ridge.problem.solve(solved.balanced), torch.nn.functional.one_hot(rows.treatment, fit.arms)
    plain = solved.balanced is solved.target
    weights = solution(rows.features, rows.treatment, rows.precision) if plain else solved.rule(fit.sample, rows)
    through_weight = rows.precision * (rows.outcome - (fitted_of(fit.sample, rows, ridge) * own).sum(-1))
    imbalance, some = solved.estimand.on(fit.sample) - own * weights[:, None], _for_error(fit)
    factors = torch.cat([imbalance, own * through_weight[:, None]], -1)[some]
    slopes = torch.cat([ridge.slopes, solution.directions]) / len(factors)
    return fit.embedding.basis.draw_slopes(fit.points.take(some), factors, slopes)


def _for_error(fit: Fit) -> slice:
    return slice(None, None, fit.error_stride)


def _is_plain(fit: Fit) -> bool:
    return fit.log.kept.sampling.is_plain


def _with_source_in_rows(family: Family, fit: Fit, solved: Solved) -> tuple[Solved, Parts]:
    """The source's error joins the rows' influence where they are weighted or clustered, or it is a second source."""
    if solved.observed or (_is_plain(fit) and family.shares_source(fit)):
        return solved, {}
    found = fit.source.influence(fit.sample.batch.rows.take(_for_error(fit)), partial(_draw_slopes, fit, solved))
    if found is None:
        return solved, {}
    scale = fit.size / float(solved.estimand.sampled(fit.log.whole).mean())
    rest = {family.own_name("source's prior", fit): VarianceTerms(found.rest, found.rest)}
    return replace(solved, through_source=found, source_scale=scale), rest


def _source_error(family: Family, fit: Fit, solved: Solved, weights: Tensor) -> Parts:
    """The delta method on the source's parameters, through the draws' importance weights, on the sample.

    An estimate that the first source does not move still gets that source's part, with no variance of its own. It holds
    the covariance between the source's error and this estimate's rows, which a difference needs.
    """
    first, rows, parts = family.first, fit.embedded, Parts()
    moved, shared = not solved.observed and solved.through_source is None, family.shares_source(fit)
    if not (moved or _is_plain(fit)):
        return parts
    influence = solved.influence(fit.sample, rows, fit.ridge, weights, fitted_of(fit.sample, rows, fit.ridge))

    def error(of: Fit, slopes: Callable[[], Tensor]) -> tuple[Tensor, Tensor] | None:
        own = influence[_for_error(of)]
        return of.source.error(of.sample.batch.rows.take(_for_error(of)), slopes, (own - own.mean()) / len(own))

    if moved and (terms := error(fit, partial(_draw_slopes, fit, solved))):
        parts["source" if shared else family.own_name("source", fit)] = VarianceTerms(*terms)
    if _is_plain(fit) and not (moved and shared) and torch.equal(fit.positions, first.positions):
        still = partial(torch.zeros_like, first.points.log_weights[_for_error(first)])
        if terms := error(first, still):
            parts["source"] = VarianceTerms(*terms)
    return parts
