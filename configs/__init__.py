"""Hydra config groups, installed as ``torchbal.configs``."""
