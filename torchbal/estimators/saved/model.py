"""What a saved evaluator holds, and how it is rebuilt."""

from collections.abc import Mapping
from contextlib import suppress
from copy import copy, deepcopy
from dataclasses import fields, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchbal.balance import FunctionClass
from torchbal.data import LoggedData, Schema
from torchbal.errors import DataError
from torchbal.estimators.fitting.fit import StoredFit
from torchbal.estimators.fitting.specification import Specification
from torchbal.estimators.saved import archive
from torchbal.estimators.saved.records import RECORDS, custom_names, pack, unpack
from torchbal.estimators.saved.tunings import saved_tuning
from torchbal.estimators.weighting.deep.neural_class import NeuralClass
from torchbal.estimators.weighting.kernel_class import KernelClass
from torchbal.estimators.weighting.layer_class import LayerClass, class_name
from torchbal.estimators.weighting.tuning import CURRENT
from torchbal.findings import Finding, warn
from torchbal.latent import Draws, Posterior, Training
from torchbal.latent.choosing.families import LatentModel
from torchbal.latent.posteriors.stored import pack_posterior, unpack_posterior

FORMAT = 2
_KIND = "model"


class Saved(NamedTuple):
    """The specification's direct effects and terms are kept with the fit of the rows that they were found in."""

    specification: Specification
    data: LoggedData | None = None
    fit: StoredFit | None = None


def write(path: archive.Location, saved: Saved) -> None:
    own, tensors = saved.specification, dict[str, Tensor]()
    latent: dict[str, Any] | None = None
    if isinstance(posterior := own.latent, Posterior):
        latent = pack_posterior(posterior, tensors)
    elif isinstance(posterior, Draws):
        tensors |= {f"draws.{name}": value for name, value in posterior._asdict().items() if value is not None}
    if saved.data is not None:
        tensors["rows"] = torch.frombuffer(bytearray(saved.data.to_bytes()), dtype=torch.uint8)
    description = {"seed": own.seed, "schema": own.schema.to_json(), "latent": latent}
    description |= {"balance": pack(own.balance, tensors), "tuning": pack(own.tuning, tensors)}
    if saved.fit is not None:
        parts = saved.fit._asdict()
        tensors |= {f"trained.{name}": value for name, value in parts.pop("trained").items()}
        description["fit"] = {name: pack(part, tensors) for name, part in parts.items()}
    if (kernel := _custom_kernel(own.balance)) is not None:
        tensors |= {f"kernel.{name}": value for name, value in kernel.state_dict().items()}
    archive.write(path, _KIND, FORMAT, description, tensors)


def read(
    path: archive.Location, device: torch.device, latent: LatentModel | None, balance: FunctionClass | None
) -> Saved:
    """A file of format 1 has no fit and no record of its tuning, which was version 1."""
    with archive.reading(path, _KIND, FORMAT) as (description, tensors):
        schema, entry = Schema.from_json(description["schema"]), description["balance"]
        if type(balance) is KernelClass and isinstance(entry, dict) and entry["kind"] == "auto" and entry["kernel"]:
            entry = entry | {"kind": "kernel"}  # With a kernel of the user's, the two classes are the same.
        if balance is None and (names := [entry] if isinstance(entry, str) else custom_names(entry)):
            raise DataError(
                f"{path} was fitted with a custom kernel or function class ({names[0]}), and a saved "
                "file holds no code. Pass it again: PolicyEvaluator.load(path, balance=...)."
            )
        if description.get("tuning", {}).get("version", 1) > CURRENT.version:
            raise DataError(f"{path} was tuned by a newer torchbal. Upgrade torchbal.")
        if any(
            value.dtype != torch.float64
            for name, value in tensors.items()
            if name.startswith(("draws.", "information"))
        ):
            raise ValueError("a tensor has the wrong type")
        fitted: Posterior | Draws | None = None
        if description["latent"] is None:
            if (draws := archive.section(tensors, "draws.")) or schema.proxies:
                fitted = Draws(**draws)
        else:
            fitted = unpack_posterior(description["latent"], tensors, schema, device, latent)
        data = LoggedData.from_bytes(tensors.pop("rows").numpy().tobytes(), schema) if "rows" in tensors else None
        tensors = {name: value.to(device) for name, value in tensors.items()}
        tuning = unpack(description["tuning"], tensors, {}) if "tuning" in description else saved_tuning()
        balance, fit = unpack(entry, tensors, {}) if balance is None else _completed(balance, entry, tensors), None
        if "fit" in description and _same(pack(balance, {}), entry):
            custom = {"kernel": _custom_kernel(balance)}
            parts = {name: unpack(part, tensors, custom) for name, part in description["fit"].items()}
            fit = StoredFit(**parts, trained=archive.section(tensors, "trained."))
        if "fit" in description and (text := _why_trained_again(balance, entry, restored=fit is not None)):
            warn(Finding("tuned_again", text), stacklevel=4)
        settings: dict[str, Any] = {"seed": int(description["seed"]), "training": Training(), "device": device}
        return Saved(Specification(schema=schema, latent=fitted, balance=balance, tuning=tuning, **settings), data, fit)


def _why_trained_again(balance: FunctionClass, entry: Any, *, restored: bool) -> str | None:
    if isinstance(balance, NeuralClass) and not restored:
        return f"This {class_name(balance)} differs from the saved function class, so its networks are trained anew."
    if restored and entry["kind"] == "custom" and not (balance._from_sums or isinstance(balance, LayerClass)):
        return (
            f"A file holds nothing that {class_name(balance)} has learned, so it is fitted again from the same seed. A "
            "class that derives from NeuralClass has its networks saved."
        )
    return None


def _same(given: dict[str, Any], saved: dict[str, Any]) -> bool:
    """Whether two descriptions agree, apart from settings that are newer than the saved one."""
    return all(given.get(name) == value for name, value in saved.items())


def _custom_kernel(balance: FunctionClass) -> nn.Module | None:
    kernel = balance.kernel if isinstance(balance, KernelClass | NeuralClass) else None
    return kernel if custom_names(pack(kernel, {})) else None


def _is_of(given: FunctionClass, entry: dict[str, Any]) -> bool:
    """Whether it is of the saved class: a built-in one, or a neural class of the same name."""
    if entry["kind"] == "custom":
        return isinstance(given, NeuralClass) and entry["name"] == type(given).__name__
    return type(given) is RECORDS.get(entry["kind"])


def _completed(given: Any, entry: Any, tensors: Mapping[str, Tensor]) -> FunctionClass:
    """A class that is passed for its kernel or network takes the file's settings in place of its defaults."""
    has_code = isinstance(given, NeuralClass) or getattr(given, "kernel", None) is not None
    if has_code and isinstance(entry, dict) and _is_of(given, entry):
        unset = [field.name for field in fields(given) if getattr(given, field.name) == field.default]
        kept = [name for name in unset if name in entry and not custom_names(entry[name])]
        given = copy(given)  # A subclass may have a constructor of its own.
        vars(given).update({name: unpack(entry[name], tensors, {}) for name in kept})
    if (state := archive.section(tensors, "kernel.")) and pack(kernel := _custom_kernel(given), {}) == entry["kernel"]:
        # A kernel with other tensors than the saved one stays as it is, and the fit then notices the difference.
        with suppress(RuntimeError):
            (twin := deepcopy(kernel)).load_state_dict(state)  # type: ignore[union-attr]
            given = replace(given, kernel=twin)
    return given
