"""A proximal bridge on a fit's sample, as a check that needs no latent model."""

from collections import Counter
from dataclasses import replace

from torchbal.data import LoggedData
from torchbal.data.logged import subset
from torchbal.errors import DataError, SolverError, collected_warnings
from torchbal.estimators.fitting.estimation import Workings, estimate
from torchbal.estimators.fitting.fit import Fit
from torchbal.estimators.fitting.logs import Estimand, Listed, MemoryLog
from torchbal.estimators.results.estimate import Estimate
from torchbal.estimators.weighting.kernel_class import KernelClass
from torchbal.estimators.weighting.sources import LatentSource
from torchbal.latent import ProximalBridge

_FEWEST_PROXIES = 4


def bridge_fit(fit: Fit, table: LoggedData) -> Fit | None:
    """For a fit whose kept rows are `table`. None unless each trait has enough proxies to split in two."""
    source, schema = fit.source, table.schema
    if not isinstance(source, LatentSource) or source.posterior.module.observes_z:
        return None
    if min(Counter(column.trait for column in schema.proxies).values()) < _FEWEST_PROXIES:
        return None
    seen = {each["settings"]["proxy"] for each in source.posterior.recipe.repairs if each["kind"] == "seen"}
    proxies = tuple(
        replace(each, seen=each.seen or j in seen, affects_outcome=each.affects_outcome or j in source.effects.proxies)
        for j, each in enumerate(schema.proxies)
    )
    sample = replace(subset(table, fit.positions), schema=replace(schema, proxies=proxies))
    try:
        with collected_warnings():
            posterior = ProximalBridge().fit(sample, seed=fit.seed, device=fit.positions.device)
            log = MemoryLog(fit.sample.batch)
            return Fit(sample.schema, log, LatentSource(posterior, True), KernelClass(), fit.tuning, fit.seed)
    except (DataError, SolverError):
        return None


def by_bridge(bridge: Fit, name: str, workings: Workings) -> Estimate:
    shares, sampled = workings.policy.sum(1), bridge.log.kept.sampling.relative(workings.weights)
    policy, population = (workings.policy / shares[:, None]).nan_to_num(), (shares / sampled).nan_to_num()
    return estimate(bridge, [Estimand(name, Listed(policy), Listed(population))])[0]
