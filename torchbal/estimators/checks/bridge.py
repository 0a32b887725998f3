"""A proximal bridge on a fit's sample, as a check that needs no latent model."""

from collections import Counter
from dataclasses import replace

import torch

from torchbal._internal.collecting import collected_warnings
from torchbal._internal.progress import no_progress
from torchbal.data import Column, LoggedData, Schema
from torchbal.data.logged import subset
from torchbal.errors import DataError, SolverError
from torchbal.estimators import pipeline
from torchbal.estimators.fitting.estimation import Workings, estimated
from torchbal.estimators.fitting.fit import Family, Fit
from torchbal.estimators.fitting.logs import Estimand, Listed, MemoryLog
from torchbal.estimators.results.estimate import Estimate
from torchbal.estimators.weighting.axes import Axes
from torchbal.estimators.weighting.kernel_class import KernelClass
from torchbal.estimators.weighting.sources import LatentSource
from torchbal.estimators.weighting.tuning import CheckTuning
from torchbal.latent import ProximalBridge, Rows, Training
from torchbal.latent.defining.sides import Sides


def bridge_fit(fit: Fit, table: LoggedData) -> Fit | None:
    """For a fit whose kept rows are `table`. None unless each trait has enough proxies to split in two."""
    source, schema = fit.source, table.schema
    if not isinstance(source, LatentSource) or source.posterior.recipe.solved:
        return None
    if min(Counter(column.trait for column in schema.proxies).values()) < fit.tuning.checks.fewest_for_bridge:
        return None
    seen = {each["settings"]["proxy"] for each in source.posterior.recipe.repairs if each["kind"] == "seen"}
    # With so many proxies for each trait, a bridge needs no knowledge of their noise.
    proxies = tuple(
        replace(each, seen=each.seen or j in seen, affects_outcome=each.affects_outcome or j in source.effects.proxies)
        for j, each in enumerate(replace(column, noise=None, noise_column=None) for column in schema.proxies)
    )
    sample, batch = subset(table, fit.positions), fit.sample.batch
    schema, rows = _condensed(
        replace(schema, proxies=proxies), batch.rows, 2 * len(source.traits) + 2, fit.tuning.checks
    )
    sample, batch = replace(sample, schema=schema, proxies=rows.proxies), batch._replace(rows=rows)
    specification, tuning = fit.specification, source.posterior.recipe.tuning
    try:
        with collected_warnings():
            posterior = ProximalBridge()._fit_log(
                sample, specification.seed, Training(), tuning, specification.device, no_progress
            )
            return pipeline.fit(
                specification.changed(schema=schema, latent=posterior, balance=KernelClass()), MemoryLog(batch)
            )
    except (DataError, SolverError):
        return None


def _condensed(schema: Schema, rows: Rows, count: int, tuning: CheckTuning) -> tuple[Schema, Rows]:
    """Each side as `count` principal components, if a first stage on all its proxies would be slow or fit noise."""
    sides = Sides.of(schema)
    first, second, _ = sides.columns(schema, rows)
    if first.shape[1] + second.shape[1] <= min(tuning.most_bridge_features, rows.size / tuning.rows_per_bridge_feature):
        return schema, rows
    first, second = (Axes.of(side, count)(side) for side in (first, second))
    columns = [Column(f"seen {k}", "continuous", seen=True) for k in range(first.shape[1])]
    columns += [Column(f"unseen {k}", "continuous", affects_outcome=True) for k in range(second.shape[1])]
    schema = replace(schema, proxies=(*columns, *(schema.proxies[j] for j in sides.both)))
    return schema, rows._replace(proxies=torch.cat([first, second, rows.proxies[:, sides.both]], -1))


def restated(family: Family, fit: Fit, name: str, workings: Workings) -> Estimate:
    """An estimate's question, put to another fit of its sample."""
    shares, sampled = workings.policy.sum(1), fit.log.kept.sampling.relative(workings.weights)
    policy, population = (workings.policy / shares[:, None]).nan_to_num(), (shares / sampled).nan_to_num()
    return estimated(family, [(fit, Estimand(name, Listed(policy), Listed(population)))])[0].estimate
