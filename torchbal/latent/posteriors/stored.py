"""A posterior as JSON beside tensors, and back."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

import torch
from torch import Tensor

from torchbal._internal.seeding import seeded
from torchbal.data import Schema
from torchbal.errors import DataError
from torchbal.latent.defining.coding import Coding
from torchbal.latent.fitting.information import Information
from torchbal.latent.posteriors.posterior import Posterior
from torchbal.latent.posteriors.recipe import BUILT_IN, Recipe
from torchbal.latent.settings import LatentTuning, Training

_FIELDS = ("seed", "rows", "fingerprint", "converged", "comparison", "tested", "misfit", "confounding")


def pack_posterior(posterior: Posterior, tensors: dict[str, Tensor], prefix: str = "") -> dict[str, Any]:
    """Describe a posterior, and add its tensors to `tensors` under names that start with `prefix`."""
    recipe = posterior.recipe
    tensors |= {f"{prefix}latent.{name}": value for name, value in posterior.module.state_dict().items()}
    if isinstance(information := posterior.information, Information):
        for k, (places, blocks) in enumerate(zip(information.places, information.blocks, strict=True)):
            tensors |= {f"{prefix}places.{k}": places, f"{prefix}information.{k}": blocks}
    elif information is not None:
        tensors[f"{prefix}information"] = information
    rivals = [
        [odds, pack_posterior(rival, tensors, f"{prefix}rival{k}.")] for k, (odds, rival) in enumerate(posterior.rivals)
    ]
    return {
        **{name: getattr(posterior, name) for name in _FIELDS},
        **{name: getattr(recipe, name) for name in ("kind", "options", "repairs", "version", "members", "coding")},
        "networks": sorted(recipe.networks),
        "history": posterior._history,
        "ensemble": [pack_posterior(each, tensors, f"{prefix}member{k}.") for k, each in enumerate(posterior.ensemble)],
        "training": {each.name: getattr(posterior.training, each.name) for each in fields(Training) if each.compare},
        "tuning": asdict(recipe.tuning),
        "rivals": rivals,
    }


def unpack_posterior(
    entry: dict[str, Any],
    tensors: Mapping[str, Tensor],
    schema: Schema,
    device: torch.device,
    custom: Any,
    prefix: str = "",
) -> Posterior:
    """What an earlier format lacks takes its default. Damage raises a built-in error.

    `custom` is the user's latent model, if the file needs its code.
    """
    recipe, start = _recipe(entry, custom), f"{prefix}latent."
    with seeded(0):
        module = recipe.build(schema, device)
    state = {name.removeprefix(start): value for name, value in tensors.items() if name.startswith(start)}
    if any(name in state and state[name].dtype != value.dtype for name, value in module.state_dict().items()):
        raise ValueError("a tensor has the wrong type")
    module.load_state_dict(state)
    information: Tensor | Information | None = tensors.get(f"{prefix}information")
    if count := sum(name.startswith(f"{prefix}places.") for name in tensors):
        information = Information(
            *(tuple(tensors[f"{prefix}{part}.{k}"] for k in range(count)) for part in ("places", "information"))
        )
    return Posterior(
        module=module.eval(),
        recipe=recipe,
        schema=schema,
        training=Training(**entry["training"]),
        information=None if information is None else information.to(device),
        rivals=tuple(
            (float(odds), unpack_posterior(rival, tensors, schema, device, None, f"{prefix}rival{k}."))
            for k, (odds, rival) in enumerate(entry.get("rivals", ()))
        ),
        ensemble=tuple(
            unpack_posterior(member, tensors, schema, device, custom, f"{prefix}member{k}.")
            for k, member in enumerate(entry.get("ensemble", ()))
        ),
        _history=tuple(tuple(map(float, row)) for row in entry.get("history", ())),
        **{name: entry[name] for name in _FIELDS if name in entry},
    )


def _recipe(entry: dict[str, Any], custom: Any) -> Recipe:
    saved = entry.get("tuning", {}).items()
    tuning = LatentTuning(**{name: tuple(own) if isinstance(own, list) else own for name, own in saved})  # type: ignore[arg-type]
    coding = _coding(*entry.get("coding", ()))
    if entry["kind"] == "custom":
        if not hasattr(custom, "build"):
            raise DataError(
                "The file holds the parameters of a custom Pyro model, but never its code. "
                "Pass it again: PolicyEvaluator.load(path, latent=PyroModel(YourModule))."
            )
        return Recipe("custom", factory=custom.build, tuning=tuning, coding=coding)
    networks, needed = getattr(custom, "_networks", {}), entry.get("networks", [])
    if needed and sorted(networks) != needed:
        raise DataError(
            f"The file holds the parameters of your own {' and '.join(needed)}, but never code. "
            f"Pass it again: PolicyEvaluator.load(path, latent=DeepVAE({needed[0]}=...))."
        )
    if not needed and (networks or hasattr(custom, "build")):
        raise DataError("The file holds a built-in latent model. Load it without latent=.")
    if entry["kind"] not in BUILT_IN or not all(
        isinstance(size, int) and 0 <= size <= 4096 for size in entry["options"].values()
    ):
        raise ValueError(f"no such latent model: {entry['kind']}")
    repairs, version = tuple(entry.get("repairs", ())), int(entry.get("version", 1))
    members = int(entry.get("members", 0))
    return Recipe(entry["kind"], entry["options"], None, repairs, version, tuning, networks, members, coding)


def _coding(cuts: Any = (), assumed: Any = (), sides: Any = (), key: Any = ((), ())) -> Coding:
    return Coding(
        tuple((int(j), tuple(own)) for j, own in cuts),
        tuple((int(j), float(own)) for j, own in assumed),
        tuple((int(j), bool(seen)) for j, seen in sides),
        tuple(tuple(map(float, part)) for part in key),
    )
