"""Simulating a batch of replicates, and solving it with every method."""

from torchbal.experiments.runner._simulating import derive_seed
from torchbal.experiments.runner._solving import solve

__all__ = ["derive_seed", "solve"]
