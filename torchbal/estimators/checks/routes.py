"""Warnings that the proxies need another route: a reliability, replicates, views, or a fair verified sample."""

import shlex
from collections.abc import Iterator
from itertools import combinations

import torch
from scipy.special import ndtr

from torchbal.data.labels import show, show_all
from torchbal.data.schema import Schema
from torchbal.estimators.fitting.fit import Fit
from torchbal.estimators.weighting.axes import Axes
from torchbal.findings import Finding
from torchbal.latent.defining.sides import proxy_columns
from torchbal.latent.defining.spectral import count_factors, standardized
from torchbal.latent.defining.treatment import treatment_columns
from torchbal.latent.posteriors.posterior import Posterior
from torchbal.latent.rows import Rows

_MOST_TRAITS, _FEWEST_IN_VECTOR, _FEWEST_AXES = 12, 48, 7
_FEWEST_PAIRS = 10
_LEVEL = 1e-3


def route_findings(posterior: Posterior, rows: Rows) -> Iterator[Finding]:
    schema = posterior.schema
    if assumed := [j for j, _ in posterior.recipe.coding.assumed]:
        names = [schema.proxies[j].name for j in assumed]
        text = f"The log cannot tell how much of {show_all(names)} is noise, so none is assumed and bias may remain."
        yield Finding("unidentified_trait", f"{text} {_ways_to_identify(schema, rows, assumed)}")
    at_cap = posterior.recipe.kind == "factor" and not schema.traits and len(posterior.traits) >= _MOST_TRAITS
    if (at_cap and len(posterior.comparison) > 1) or any(
        _is_vector(schema, trait, rows) for trait in schema.traits or (None,)
    ):
        text = (
            "The proxies look like an embedding or pixels, or have more dimensions than the search tries. Such columns "
            "share their noise, so the estimate may be far outside its interval. Give two --view blocks, or one with "
            "--verified rows (views= and verified= in Python)."
        )
        yield Finding("vector_proxies", text)


def _ways_to_identify(schema: Schema, rows: Rows, assumed: list[int]) -> str:
    pairs = [pair for pair in combinations(assumed, 2) if len({schema.proxies[j].trait for j in pair}) == 1]
    if alike := next((pair for pair in pairs if _look_like_replicates(schema, rows, pair)), None):
        first, second = (schema.proxies[j] for j in alike)
        flag = shlex.quote(f"{first.trait or 'trait'}={first.name},{second.name}")
        return (
            f"{show(first.name)} and {show(second.name)} have about the same mean and spread. If they are two readings "
            f"of one thing, pass --replicates {flag} (replicates= in Python), which estimates their noise."
        )
    text = (
        "Give a reliability with --reliability, at least three items, a second reading of some rows with --replicates, "
        "or the confounder itself in some rows with --verified (reliability=, replicates= and verified= in Python)."
    )
    bridge = (
        " Two proxies also suffice if one cannot affect the outcome and the other did not affect the treatment: mark "
        "the first with --seen-by-logger and the second with --affects-outcome."
    )
    return text + bridge * bool(pairs)


def _look_like_replicates(schema: Schema, rows: Rows, pair: tuple[int, int]) -> bool:
    """Whether two proxies agree in their own units, in the rows that have both."""
    columns, values = [schema.proxies[j] for j in pair], rows.proxies[:, list(pair)]
    values = values[~values.isnan().any(1)]
    if len(values) < _FEWEST_PAIRS or any(column.kind == "binary" for column in columns):
        return False
    if columns[0].levels or columns[1].levels:
        if columns[0].levels != columns[1].levels:
            return False
    else:
        values = values * values.new_tensor([each.scale for each in columns])
        values = values + values.new_tensor([each.center for each in columns])
    (spreads, means), chance = torch.std_mean(values, 0), 2 / len(values) ** 0.5
    close = (means.diff().abs() / spreads.mean() < 0.3 + chance) & (spreads.log().diff().abs() < 0.15 + chance)
    return bool(close & (torch.corrcoef(values.T)[0, 1] > 0.3))


def _is_vector(schema: Schema, trait: str | None, rows: Rows) -> bool:
    own = [
        j
        for j, each in enumerate(schema.proxies)
        if each.trait == trait and not each.seen and (each.kind == "continuous" or len(each.levels) > 11)
    ]
    if len(own) < _FEWEST_IN_VECTOR:
        return False
    values = standardized(rows.proxies[:, own])
    return count_factors(values.T @ values / rows.size, rows.size) >= _FEWEST_AXES


def verification_findings(fit: Fit) -> Iterator[Finding]:
    batch, schema = fit.sample.batch, fit.schema
    place = next(j for j, column in enumerate(schema.proxies) if column.verified)
    others = proxy_columns(schema, [j for j in range(len(schema.proxies)) if j != place], batch.rows)
    # The axes of a view come in the order of their variance.
    parts = others[:, :8] if schema.views else Axes.of(others, 8)(others), Axes.of(batch.balanced, 8)(batch.balanced)
    columns = standardized(torch.cat([*parts, treatment_columns(schema, batch.rows)[:, 1:], batch.outcome[:, None]], 1))
    verified = (~batch.rows.proxies[:, place].isnan()).to(columns)
    statistics = batch.sampling.z_scores(columns * (verified - batch.sampling.mean(verified))[:, None])
    if 2 * len(statistics) * float(ndtr(-float(statistics.abs().max()))) < _LEVEL:
        name = schema.proxies[place].name
        text = (
            f"The rows that have {show(name)} differ from the others, so they do not look like a random subset. If "
            "the confounder or the outcome decided which were verified, the estimate is biased."
        )
        yield Finding("verified_not_random", text, name)
