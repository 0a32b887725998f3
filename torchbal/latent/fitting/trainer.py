"""Divides tasks into stacks, and hands each to Lightning."""

import math
from collections.abc import Callable, Hashable, Sequence

import torch

from torchbal._internal.imports import collector_paused
from torchbal._internal.seeding import seeded
from torchbal._internal.threads import exclusive
from torchbal.errors import SolverError
from torchbal.latent.fitting.tasks import Task, Trained
from torchbal.latent.settings import Training


def train(
    tasks: Sequence[Task],
    settings: Training,
    device: torch.device,
    on_epoch: Callable[[int], None],
    *,
    guide_only: bool = False,
) -> list[Trained]:
    """Train the modules in place. The logger and the callbacks follow the stack of the first."""
    # Lightning takes seconds to import.
    with exclusive(), collector_paused():
        from torchbal._internal.training import quiet_fit
        from torchbal.latent.fitting.stack import ModelStack

    stacks: dict[Hashable, list[int]] = {}
    for number, task in enumerate(tasks):
        key = number if task.shape is None else (task.shape, task.train.rows.size, task.held_out.rows.size)
        stacks.setdefault(key, []).append(number)
    results = {}
    for numbers in stacks.values():
        stack = ModelStack([tasks[number] for number in numbers], settings, on_epoch, guide_only)
        observers = {} if numbers[0] else {"logger": settings.logger or False, "callbacks": list(settings.callbacks)}
        with seeded(tasks[numbers[0]].seed, device):
            steps = range(settings.steps_per_epoch)
            quiet_fit(stack, steps, range(1), device=device, max_epochs=settings.max_epochs, **observers)
        stack.keep_best()
        for number, record in zip(numbers, stack.records, strict=True):
            if not math.isfinite(record.best):
                raise SolverError(
                    "The latent model's likelihood is not finite. Lower the learning rate, or check the proxies for "
                    "extreme values and a custom model for unmasked missing values."
                )
            results[number] = Trained(tuple(map(tuple, record.history)), len(record.history) < settings.max_epochs)
    return [results[number] for number in range(len(tasks))]
