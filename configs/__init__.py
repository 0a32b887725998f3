"""Hydra config groups, installed as ``torchbal.configs``."""

from hydra.core.config_store import ConfigStore

from torchbal.roles import ROLES

# data/table.yaml takes a key for each role from here.
ConfigStore.instance().store("roles", dict.fromkeys(ROLES), group="data/keys", provider="torchbal")
