"""From Hydra's config to a run's settings: plain, checked, and with every name looked up."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from hydra import compose
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.object_type import ObjectType
from omegaconf import DictConfig, OmegaConf
from yaml import YAMLError

from torchbal._internal.checks import check_counts
from torchbal._internal.environment import AS_WRITTEN, Place, copied, resolved
from torchbal.errors import DataError
from torchbal.experiments.keys import check_keys
from torchbal.experiments.overrides import typed_overrides
from torchbal.experiments.summary import METRICS
from torchbal.experiments.sweeps import metric_names
from torchbal.experiments.table import table_settings
from torchbal.roles import ROLES

_NAME = re.compile(r"(\w+/)?\w[\w.-]*", re.ASCII)
_LEARNED = "torchbal.experiments.posteriors.LearnedPosterior"
_OF_A_TABLE = ("data", "policy", "reference", "truth")
_AUTO, _KERNELS = "torchbal.estimators.AutoClass", "torchbal.estimators.KernelClass"
_PAIR = "torchbal.estimators.methods.DoublyRobust"


def resolve_settings(config: DictConfig) -> dict[str, Any]:
    """Return the config with `scenarios` and `methods` as maps from each name to its own resolved config."""
    for key, least in {"replicates": 1, "seed": 0, "workers": 1}.items():
        check_counts(least, **{key: config[key]})
    if config["batch_size"] is not None:
        check_counts(1, batch_size=config["batch_size"])
    metric_names(config, METRICS)
    sizes = _as_list(config, "sizes")
    for n in sizes:
        check_counts(2, sizes=n)

    keep_folders_class(config)
    plain: Any = OmegaConf.to_container(config)
    chosen, changes = plain.pop("scenario", None), plain.pop("method", {})
    if chosen is not None:
        scenarios = {_scenario_name(chosen): chosen}
    else:
        scenarios = load_configs("scenario", _as_list(config, "scenarios"))
    overrides = typed_overrides()
    typed = {re.split("[=.]", each.lstrip("+"))[0] for each in overrides}
    placement = _placement(config, typed)
    on_table = _is_on_table(config, typed)
    own_methods = not on_table or "methods" in typed or list(config.methods) != ["optz", "ips"]
    methods = _load_methods(_as_list(config, "methods" if own_methods else "table_methods"), changes)
    check_keys(plain | {"scenarios": scenarios, "methods": methods}, overrides, "run")
    whole = OmegaConf.create(plain | {"sizes": sizes, "scenarios": scenarios, "methods": methods})
    settings = with_table_found(resolved(whole))
    if on_table:
        learned = {"_target_": _LEARNED, "latent": settings["latent"], "training": settings["trainer"]}
        settings |= (
            table_settings(settings) | {"posterior": learned} | ({} if "replicates" in typed else {"replicates": 1})
        )
        copies: dict[Place, str] = {("posterior", "latent"): "latent", ("posterior", "training"): "trainer"}
        copies |= {("scenarios", name, "table", "settings"): "data" for name in settings["scenarios"]}
        for target, source in copies.items():
            settings[AS_WRITTEN] |= copied(settings, (source,), target)
    unused = ("table_methods", *(() if on_table else _OF_A_TABLE))
    used = {key: value for key, value in settings.items() if key not in unused}
    return used | placement | {"output_dir": str(output_folder())}


def keep_folders_class(config: DictConfig) -> None:
    """A run that began with the kernels alone goes on with them, unless the command names a class."""
    typed = {each.lstrip("+").partition("=")[0] for each in typed_overrides()}
    if OmegaConf.select(config, "balance._target_") != _AUTO or typed & {"balance", "balance._target_"}:
        return
    with suppress(OSError, ValueError, YAMLError):  # A file that cannot be read is reported where the folder is opened.
        if OmegaConf.select(OmegaConf.load(output_folder() / "config.yaml"), "balance._target_") == _KERNELS:
            config.balance._target_ = _KERNELS


def _placement(config: DictConfig, typed: set[str]) -> dict[str, Any]:
    """With a list of `devices`, `device` is the first of them, so that a resumed run is held to their kind."""
    if config.get("devices") is None:
        check_device(config.device)
        return {}
    devices = _as_list(config, "devices")
    for device in devices:
        if not isinstance(device, str):
            raise DataError(f"`devices` holds {device!r}. Give names, as in 'devices=[cuda:0,cuda:1]'.")
    kinds = {device.partition(":")[0] for device in devices}
    if len(kinds) > 1:
        raise DataError(
            f"`devices` is {devices}. Give devices of one kind, since each kind has its own random numbers."
        )
    if "device" in typed and config.device not in devices:
        raise DataError(f"`device` is {config.device!r} and `devices` is {devices}. Give only one of the two keys.")
    if config.workers > 1 and config.workers % len(devices):
        raise DataError(
            f"{config.workers} workers cannot be shared equally among {len(devices)} devices. Give a multiple of "
            f"{len(devices)}, or leave `workers` out for one on each."
        )
    for device in devices:
        check_device(device, "Take it out of `devices`.")
    return {"devices": devices, "device": devices[0]}


def _is_on_table(config: DictConfig, typed: set[str]) -> bool:
    data = config.get("data") or {}
    if "scenario" in data:
        raise DataError("data=scenario is for torchbal train. Here choose scenario=NAME.")
    on_table = any(data.get(key) is not None for key in ("path", *ROLES))
    if on_table and (idle := sorted(typed & {"scenario", "scenarios", "sizes", "fresh", "experiment"})):
        raise DataError(f"{idle[0]} is for simulated logs, and this run has a table. Leave it out.")
    if not on_table and (idle := [key for key in _OF_A_TABLE if key in typed]):
        raise DataError(f"{idle[0]} is for a table of your own. Name one with data.path=FILE, or leave it out.")
    return on_table


def with_table_found(settings: dict[str, Any]) -> dict[str, Any]:
    """Under `hydra.job.chdir=true`, the table's path still counts from the folder where the command was typed."""
    start, path = Path(HydraConfig.get().runtime.cwd), (settings.get("data") or {}).get("path")
    if path is None or start == Path.cwd() or not (found := start / str(path)).exists():
        return settings
    return settings | {"data": settings["data"] | {"path": str(found)}}


def output_folder() -> Path:
    """The folder of this run, or of this job of a sweep."""
    return Path(HydraConfig.get().runtime.output_dir)


def _scenario_name(config: Any) -> str:
    name = HydraConfig.get().runtime.choices.get("scenario")
    if not isinstance(config, dict) or "_target_" not in config:
        raise DataError("A scenario needs a `_target_`. Choose one with scenario=NAME before changing its keys.")
    return name.rsplit("/", 1)[-1] if name else "custom"


def _as_list(config: DictConfig, key: str) -> list[Any]:
    values = list(config[key]) if OmegaConf.is_list(config[key]) else [config[key]]
    if not values or any(values.count(value) > 1 for value in values):
        raise DataError(f"`{key}` is {values}. Give at least one value, and none twice.")
    return values


def _options(group: str) -> list[str]:
    """The files of a group, and those of its folders as FOLDER/NAME."""
    sources = GlobalHydra.instance().config_loader().get_sources()

    def listed(path: str, kind: ObjectType = ObjectType.CONFIG) -> list[str]:
        """The loader's own `get_group_options` copies every source for each call."""
        return sorted({name for source in sources if source.is_group(path) for name in source.list(path, kind)})

    nested = [f"{folder}/{name}" for folder in listed(group, ObjectType.GROUP) for name in listed(f"{group}/{folder}")]
    return [*listed(group), *nested]


def load_configs(group: str, names: list[Any]) -> dict[str, Any]:
    """Compose files of a group from Hydra's search path, which includes --config-dir."""
    options = _options(group)
    for name in names:
        if name not in options or not _NAME.fullmatch(name):
            raise DataError(
                f"There is no {group} {name!r}. Choose from {', '.join(options)}, "
                f"or add {group}/NAME.yaml under --config-dir."
            )
    overrides = [f"+{group}@item{number}='{name}'" for number, name in enumerate(names)]
    loaded: Any = OmegaConf.to_container(compose(overrides=overrides))
    return {name: loaded.get(f"item{number}", {}) for number, name in enumerate(names)}


def _load_methods(names: list[Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Look the methods up. A name with no file of its own may be DIRECT_WEIGHTING, a doubly robust pair."""
    options = _options("method")
    pairs = {f"{first}_{second}": (first, second) for first in options for second in options}
    parts = {name: (name,) if name in options else pairs.get(str(name), (name,)) for name in map(str, names)}
    loaded = load_configs("method", list(dict.fromkeys(part for own in parts.values() for part in own)))
    # Hydra allows no slash in such a key, so method.peer.cevae stands for peer/cevae.
    folders = {name.split("/")[0] for name in options if "/" in name}.difference(options)
    nested = {f"{folder}/{name}": own for folder in folders & {*changes} for name, own in changes[folder].items()}
    for name, change in ({name: own for name, own in changes.items() if name not in folders} | nested).items():
        if name not in loaded:
            raise DataError(f"method.{name} changes a method that is not run. Choose from {', '.join(loaded)}.")
        loaded[name] = OmegaConf.to_container(OmegaConf.merge(loaded[name], change))
    return {
        name: loaded[name]
        if len(own) == 1
        else {"_target_": _PAIR, "direct": loaded[own[0]], "weighting": loaded[own[1]]}
        for name, own in parts.items()
    }


def check_device(device: Any, remedy: str = "Set device=cpu.") -> None:
    try:
        torch.zeros(1, dtype=torch.float64, device=str(device)).cpu()
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        reason = str(error).partition("\n")[0]
        raise DataError(f"The device {device!r} cannot be used: {reason}. {remedy}") from error
