"""Which roles a user's latent module supports, if it does not say."""

from collections.abc import Collection
from copy import deepcopy
from dataclasses import replace

import torch
from torch import Tensor

from torchbal._internal.seeding import seeded
from torchbal.data import LoggedData, Schema
from torchbal.data.support import roles_in_use
from torchbal.latent.defining.base import LatentModule
from torchbal.latent.posteriors.recipe import Recipe
from torchbal.latent.rows import Rows
from torchbal.roles import AROUND_THE_MODEL

_CPU = torch.device("cpu")
_TRIAL_ROWS = 200
_UNMARKED: dict[str, dict] = {
    "seen_by_logger": {"seen": False},
    "reliability": {"noise": None, "noise_column": None},
    "error_sd": {"noise": None, "noise_column": None},
    "replicates": {"replicate": False},
    "verified": {"verified": False},
    "views": {"seen": False, "affects_outcome": False},
}
"""For each role that describes the proxies, the fields of a column without it."""


def supported_roles(recipe: Recipe, data: LoggedData) -> tuple[str, Collection[str]]:
    """The name of a user's module, and the roles that it supports.

    A module that declares none is taken to support each role that changes its likelihood.
    """
    with seeded(0):
        module = recipe.build(data.schema, _CPU)
    if (declared := module.supports) is None:
        described = (role for role in roles_in_use(data) if role in _UNMARKED)
        declared = ["covariates", "dose", *(role for role in described if _responds(recipe, data, role))]
    return type(module).__name__, declared if isinstance(declared, str) else {*AROUND_THE_MODEL, *declared}


@torch.no_grad()
def _responds(recipe: Recipe, data: LoggedData, role: str) -> bool:
    schema, rows = data.schema, Rows.of(data, _CPU).take(slice(_TRIAL_ROWS))
    module = _at_random(recipe, schema)
    terms = module._log_terms(rows, z := module.likelihood_nodes(rows).z)
    if role == "seen_by_logger":
        # The model may let the treatment depend on these proxies without asking the schema which they are.
        seen = torch.tensor([column.seen for column in schema.proxies], device=_CPU)
        moved = module._log_terms(rows._replace(proxies=rows.proxies.roll(1, 0).where(seen, rows.proxies)), z)
        return any(not _equal(moved.get(name), term) for name, term in terms.items() if not name.startswith("proxies"))
    proxies = tuple(replace(column, **_UNMARKED[role]) for column in schema.proxies)
    try:
        module = _at_random(recipe, replace(schema, proxies=proxies, views=schema.views * (role != "views")))
        unmarked = module._log_terms(rows, z)
    except Exception:  # A model that does not even run without the role depends on it.
        return True
    return any(not _equal(unmarked.get(name), term) for name, term in terms.items())


def _at_random(recipe: Recipe, schema: Schema) -> LatentModule:
    """The module with its parameters shaken, since a slope that starts at zero would hide what it multiplies."""
    with seeded(0):
        module = deepcopy(recipe.build(schema, _CPU)).eval()
        for value in module.parameters():
            value.mul_(1 + 0.1 * torch.rand_like(value)).add_(0.01 * torch.rand_like(value) * (value == 0))
    return module


def _equal(first: Tensor | None, second: Tensor) -> bool:
    return first is not None and torch.equal(first.nan_to_num(), second.nan_to_num())
