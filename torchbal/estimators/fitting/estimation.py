"""From fits and their estimands to estimates, with their errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, NoReturn

import torch
from torch import Tensor

from torchbal._internal.collecting import collected_warnings
from torchbal.balance.sums import PolicyMoments
from torchbal.errors import DataError, SolverError
from torchbal.estimators.fitting.first_stage import first_stage_parts, imputation_parts, with_row_influence
from torchbal.estimators.fitting.fit import Family, Fit, weigh
from torchbal.estimators.fitting.logs import Estimand, Sums
from torchbal.estimators.fitting.passes import SeriesPass, WeightSums
from torchbal.estimators.fitting.solved import Solved
from torchbal.estimators.fitting.streaming import staged
from torchbal.estimators.results.doubt import doubt_findings
from torchbal.estimators.results.estimate import Estimate
from torchbal.estimators.results.trace import Cause, Trace, VariancePart
from torchbal.findings import Finding, findings_of


@dataclass(frozen=True, eq=False)
class Workings:
    """What an estimate keeps for a later look at it. It holds no features, so that many can be kept."""

    balanced: PolicyMoments
    observed: bool
    policy: Tensor
    """What the estimand wants of each of the fit's sampled rows at each level of the treatment."""
    weights: Tensor
    """The weights of those rows."""
    baselines: dict[str, Estimate]


class Estimated(NamedTuple):
    """An estimate that is not yet checked, with all that the checks of its weights need."""

    estimate: Estimate
    workings: Workings
    fit: Fit
    solved: Solved
    sums: WeightSums
    imbalance_matters: bool


def estimated(family: Family, asked: Sequence[tuple[Fit, Estimand]], folder: Path | None = None) -> list[Estimated]:
    """Two passes serve all the estimands. Only on a streamed log may their fits differ, or weights go to a `folder`."""
    groups: list[tuple[Fit, dict[int, Solved]]] = []
    parts: dict[int, list[VariancePart]] = {}
    with staged(folder) as staging:
        with collected_warnings() as raised:
            for fit in dict.fromkeys(fit for fit, _ in asked):
                keys = [key for key, (asked_of, _) in enumerate(asked) if asked_of is fit]
                groups.append((fit, {}))
                for key, each in zip(keys, fit.solve([asked[key][1] for key in keys]), strict=True):
                    groups[-1][1][key], parts[key] = with_row_influence(family, fit, each)
        sums, rule = weigh(groups, staging)
    order, results, traces = sums["order"].value, {}, {}
    for pair, terms, freedom in zip(
        order, rule.terms(sums), rule.freedom(sums) or [math.inf] * len(order), strict=True
    ):
        rows = VariancePart(Cause.ROWS, None, terms)
        traces[pair] = Trace(family.identity, rule.pairing, asked[pair[0]][0].embedding.unit, (rows,), freedom)
    for fit, solved in groups:
        for key, each in solved.items():
            trace = traces[key, None].plus(*parts[key])
            results[key] = found = _finished(family, fit, each, trace, sums, key, findings_of(raised))
            for name in (name for owner, name in order if owner == key and name is not None):
                value = fit.embedding.in_units(sums["baseline", key, name] / fit.size)
                found.workings.baselines[name] = baseline(each.estimand.name, value, traces[key, name])
    return [results[key] for key in range(len(asked))]


def _finished(
    family: Family, fit: Fit, solved: Solved, trace: Trace, sums: Sums, key: int, raised: list[Finding]
) -> Estimated:
    estimand, weight_sums, embedding, sample = solved.estimand, sums["sums", key], fit.embedding, fit.sample
    policy, weights, owner = estimand.on(sample), solved.rule(sample, fit.embedded), family.owner(fit)
    if (bias := fit.weighting.bias(solved.balanced, fit.ridge)) is not None:
        trace = trace.plus(VariancePart.of_square(Cause.IMBALANCE, owner, bias / fit.size))
    trace = trace.plus(*first_stage_parts(family, fit, solved, weights))
    if not solved.observed and policy.any():
        trace = trace.plus(*imputation_parts(fit, policy, weights))
        if (other_fit := embedding.basis.other_fit) is not None:
            gap = (policy * other_fit).sum() / policy.sum()
            trace = trace.plus(VariancePart.of_square(Cause.NETWORKS, owner, gap[None]))
        doubt = sample.cached(
            "doubt", lambda: fit.source.model_error(sample.batch, fit.tuning.misfit, fit.error_stride)
        )
        for cause, error in doubt(fit.embedded.basis.by_arm(policy) / policy.sum(1).mean()).items():
            trace = trace.plus(VariancePart.of_square(cause, owner, error / embedding.unit))
    if not (weight_sums.outcomes.isfinite().all() and math.isfinite(trace.variance())):
        raise SolverError(f"The estimate of {estimand.title} is not finite. Look for extreme outcomes or proxies.")
    value, unadjusted = embedding.in_units(weight_sums.outcomes.sum() / fit.size), embedding.in_units(solved.unadjusted)
    series = fit.log.series(sums, ("weights", key), SeriesPass(embedding, solved.rule))
    found = Estimate(estimand.name, value, unadjusted, [], None, trace, series, estimand.among)
    found = found._with_findings([*raised, *fit.weighting.findings, *doubt_findings(found.title, trace)])
    matters = bias is None or trace.variance(Cause.IMBALANCE) > 0.25 * trace.variance()
    workings = Workings(solved.balanced, solved.observed, policy, weights, {})
    return Estimated(
        _as_risk(found, weight_sums, fit) if fit.counts_events else found, workings, fit, solved, weight_sums, matters
    )


def _as_risk(found: Estimate, sums: WeightSums, fit: Fit) -> Estimate:
    """Count one more event in each arm, at a typical weight. With few events, their own spread says too little."""
    size = (sums.total + 2 * sums.negative_mass).clamp(min=1e-300)
    event = torch.where(sums.total > 0, sums.squares / size, 0) / fit.size
    event = event if (units := fit.log.kept.sampling.units) is None else event / units.mean()
    value = min(max(found.value, 0.0), 1.0)
    if abs(value - found.value) > 0.01 * float(event.norm()):
        text = (
            f"Policy {found.title!r}: the weighted mean is {found.value:.3g}, which no risk is, so {value:g} is given."
        )
        found = found._with_findings(
            [*found.findings, Finding("clipped_risk", text, found.title, {"mean": found.value})]
        )
    trace = found._trace.plus(VariancePart.of_square(Cause.EVENTS, fit.schema.outcome, event / fit.embedding.unit))
    # An arm without events has a mean of exactly zero, but for rounding.
    value, unadjusted = (each if each > 1e-12 else 0.0 for each in (value, found.unadjusted))
    return replace(
        found, value=value, unadjusted=unadjusted, _trace=trace, _event=float(event.norm()), _limits=(0.0, 1.0)
    )


def baseline(name: str, value: float, trace: Trace) -> Estimate:
    return Estimate(name, value, value, [], None, trace, _no_weights)


def _no_weights() -> NoReturn:
    raise DataError("A baseline keeps no weights.")
