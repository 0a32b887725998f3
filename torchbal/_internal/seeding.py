"""Randomness that leaves the caller's own alone."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from torchbal._internal.threads import exclusive


@contextmanager
def seeded(seed: int, device: torch.device | str | None = None) -> Iterator[None]:
    """Seed torch for the block, and give the caller's random state back afterwards."""
    target = torch.device(device or "cpu")
    with exclusive(), torch.random.fork_rng(devices=[target] if target.type == "cuda" else []):
        torch.default_generator.manual_seed(seed)
        if target.type == "cuda":
            with torch.cuda.device(target):
                torch.cuda.manual_seed(seed)
        yield


def shuffled(count: int, seed: int) -> torch.Tensor:
    """A random order of 0..count-1 on the CPU, which is the same whatever device it is then used on."""
    return torch.randperm(count, generator=torch.Generator().manual_seed(seed), device="cpu")
