"""Settings and fitted records as JSON beside tensors. A file names one of the keys here, and never a class."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from numbers import Integral, Real
from typing import Any

from torch import Tensor, nn

from torchbal import balance
from torchbal.balance.sums import Moments
from torchbal.balance.value.records import SettingsGrid
from torchbal.estimators.fitting.fit import SettingsPosterior
from torchbal.estimators.saved.tunings import constants_of, saved_tuning
from torchbal.estimators.weighting.adversarial import AdversarialClass
from torchbal.estimators.weighting.deep.auto_class import AutoClass
from torchbal.estimators.weighting.deep.deep_kernel import DeepKernelClass
from torchbal.estimators.weighting.deep.neural_class import NeuralClass
from torchbal.estimators.weighting.dose_axis import DoseAxis
from torchbal.estimators.weighting.embedding import Scaling
from torchbal.estimators.weighting.kernel_class import Basis, KernelClass
from torchbal.estimators.weighting.terms import LogOdds
from torchbal.estimators.weighting.treatment_basis import Products
from torchbal.estimators.weighting.tuning import Tuning

# A record's fields are part of the format: add one with a default, and never rename one. A subclass precedes its base.
RECORDS: dict[str, Any] = {
    "auto": AutoClass,
    "kernel": KernelClass,
    "deep_kernel": DeepKernelClass,
    "neural": NeuralClass,
    "adversarial": AdversarialClass,
    "mlp_critic": balance.MLPCritic,
    "linear_critic": balance.LinearCritic,
    "scaling": Scaling,
    "basis": Basis,
    "log_odds": LogOdds,
    "feature_map": balance.FeatureMap,
    "grid": SettingsGrid,
    "moments": Moments,
    "dose_axis": DoseAxis,
    "dose_products": Products,
    "settings_posterior": SettingsPosterior,
}
_KERNELS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "rbf": (balance.RBF, ("lengthscale",)),
    "matern": (balance.Matern, ("lengthscale", "nu")),
    "linear": (balance.Linear, ("variance",)),
    "polynomial": (balance.Polynomial, ("degree", "offset")),
    "scaled": (balance.Scaled, ("kernel", "variance")),
    "sum": (balance.Sum, ("kernels",)),
    "product": (balance.Product, ("kernels",)),
}


def pack(value: Any, tensors: dict[str, Tensor]) -> Any:
    """Describe `value`, and add its tensors to `tensors`. A part that is not built in is "custom", with its name."""
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, Tensor):
        tensors[name := f"fit.{len(tensors)}"] = value
        return {"kind": "tensor", "name": name}
    if isinstance(value, Tuning):
        return {"kind": "tuning", **{name: pack(each, tensors) for name, each in constants_of(value).items()}}
    custom = {"kind": "custom", "name": type(value).__name__}
    for kind, cls in RECORDS.items():
        if isinstance(value, cls):
            names = (
                [field.name for field in fields(cls) if field.compare]
                if is_dataclass(cls)
                else getattr(cls, "_fields", None) or vars(value)
            )
            parts = {name: pack(getattr(value, name), tensors) for name in names}
            return {**({"kind": kind} if type(value) is cls else custom), **parts}
    if isinstance(value, tuple | list):
        return [pack(part, tensors) for part in value]
    try:
        return _pack_kernel(value) if isinstance(value, nn.Module) else custom
    except LookupError:
        return custom


def _pack_kernel(value: Any) -> Any:
    if isinstance(value, nn.ModuleList):
        return list(map(_pack_kernel, value))
    if not isinstance(value, nn.Module):
        return value.tolist() if isinstance(value, Tensor) else value
    kind = {cls: kind for kind, (cls, _) in _KERNELS.items()}[type(value)]
    entry = {"kind": kind, **{name: _pack_kernel(getattr(value, name)) for name in _KERNELS[kind][1]}}
    return entry | {"learn": True} if any(getattr(part, "learn", False) for part in value.children()) else entry


def unpack(entry: Any, tensors: Mapping[str, Tensor], custom: Mapping[str, Any], field: str = "") -> Any:
    """Rebuild what `pack` described. `custom` gives the parts that are not built in, by the name of their field."""
    if isinstance(entry, list):
        return tuple(unpack(part, tensors, custom, field) for part in entry)
    if not isinstance(entry, dict):
        return entry
    if (kind := entry["kind"]) in ("tensor", "custom"):
        return tensors[entry["name"]] if kind == "tensor" else custom[field]
    parts = {name: unpack(part, tensors, custom, name) for name, part in entry.items() if name != "kind"}
    if kind == "tuning":
        return saved_tuning(**parts)
    return RECORDS[kind](**parts) if kind in RECORDS else _KERNELS[kind][0](*parts.pop("kernels", ()), **parts)


def custom_names(entry: Any) -> list[str]:
    """The types of the parts that a description cannot rebuild."""
    if not isinstance(entry, dict):
        return []
    return (
        [entry["name"]]
        if entry["kind"] == "custom"
        else [name for part in entry.values() for name in custom_names(part)]
    )
