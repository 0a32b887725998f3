"""Warnings that the proxies need another route: a reliability, views, or verified rows that are a fair sample."""

from collections.abc import Iterator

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
_LEVEL = 1e-3


def route_findings(posterior: Posterior, rows: Rows) -> Iterator[Finding]:
    schema = posterior.schema
    if names := [schema.proxies[j].name for j, _ in posterior.recipe.coding.assumed]:
        text = (
            f"The log cannot tell how much of {show_all(names)} is noise, so none is assumed and bias may remain. "
            "Give a reliability with --reliability (reliability= in Python), or at least three items."
        )
        yield Finding("unidentified_trait", text)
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
