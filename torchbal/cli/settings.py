"""Model settings from the Hydra groups, with the user's overrides."""

from typing import Any, cast
from unittest.mock import patch

from hydra import compose, initialize_config_module
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, InstantiationException
from hydra.utils import instantiate
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from torchbal._internal.environment import AS_WRITTEN, resolved
from torchbal._internal.threads import exclusive
from torchbal.cli.options import ModelOptions
from torchbal.data.labels import show_all
from torchbal.errors import DataError
from torchbal.estimators import PolicyEvaluator
from torchbal.experiments.keys import check_keys, explained

_KEYS = ("latent", "balance", "trainer", "seed", "device", "repairs")


def resolve_settings(options: ModelOptions) -> dict[str, Any]:
    """configs/evaluate.yaml with the overrides applied, as plain values."""
    overrides = list(options.overrides)
    if options.config_dir is not None:
        folder = QuotedString(f"file://{options.config_dir.resolve()}", Quote.single)
        overrides.append(f"hydra.searchpath=[{folder.with_quotes()}]")
    try:
        with (
            exclusive(),
            # Hydra keeps one global instance, which an application that calls this command may be using.
            patch.object(GlobalHydra.instance(), "hydra", None),
            initialize_config_module("torchbal.configs", version_base="1.3"),
        ):
            config = compose("evaluate", overrides)
            settings = resolved(config)
    except (HydraException, OmegaConfBaseException, YAMLError, OSError, ValueError) as error:
        reason = (
            (explained(error, overrides, "evaluate") or str(error) or str(error.__cause__))
            .partition("Config search path")[0]
            .strip()
            .expandtabs(2)
        )
        raise DataError(
            f"The settings cannot be composed from --set {show_all(options.overrides)}:\n{reason}"
        ) from error
    check_keys(cast(dict[str, Any], OmegaConf.to_container(config)), overrides, "evaluate")
    if odd := sorted(settings.keys() ^ {*_KEYS, AS_WRITTEN}):
        raise DataError(f"--set cannot add or remove {show_all(odd)}. The settings are {show_all(_KEYS)}.")
    flags = {key: value for key in ("seed", "device") if (value := getattr(options, key)) is not None}
    written = {place: text for place, text in settings[AS_WRITTEN].items() if place[0] not in flags}
    return settings | flags | {AS_WRITTEN: written}


def build_evaluator(settings: dict[str, Any]) -> PolicyEvaluator:
    """An evaluator that is not fitted yet."""
    latent, balance, training = (_build(settings, group) for group in ("latent", "balance", "trainer"))
    plain = {key: settings[key] for key in ("seed", "device", "repairs")}
    return PolicyEvaluator(latent=latent, balance=balance, training=training, **plain)


def _build(settings: dict[str, Any], group: str) -> Any:
    if not isinstance(settings[group], dict) or "_target_" not in settings[group]:
        raise DataError(f"The {group} settings name no class. Give their file a _target_.")
    try:
        return instantiate(settings[group], _convert_="all")
    except InstantiationException as error:
        raise DataError(f"The {group} settings cannot be used: {error.__cause__ or error}") from error
