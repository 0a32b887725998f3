"""Divides tasks into stacks, and hands each to Lightning."""

import math
from collections.abc import Callable, Sequence

import torch

from torchbal._internal.grouping import in_groups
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
    """Train the tasks' modules in place. The logger and the callbacks see only the stack that has the first task."""
    # Lightning takes seconds to import.
    with exclusive(), collector_paused():
        from torchbal._internal.training import quiet_fit
        from torchbal.latent.fitting.convergence import check_not_diverged, has_settled, most_loss, state_of
        from torchbal.latent.fitting.stack import ModelStack

    def train_stack(alike: list[Task]) -> list[Trained]:
        starts = [state_of(task) for task in alike]
        stack = ModelStack(alike, settings, on_epoch, guide_only)
        observed = settings if alike[0] is tasks[0] else settings._unobserved()
        observers = {"logger": observed.logger or False, "callbacks": list(observed.callbacks)}
        with seeded(alike[0].seed, device):
            steps = range(settings.steps_per_epoch)
            quiet_fit(stack, steps, range(1), device=device, max_epochs=settings.max_epochs, **observers)
        stack.keep_best()
        for task in alike:
            task.module.to(task.train.rows.proxies.device)
        if not (guide_only or all(record.history for record in stack.records)):
            raise SolverError(
                "A callback ended the training of the latent model before its first epoch. Allow more time."
            )
        if not all(math.isfinite(record.best) for record in stack.records):
            raise SolverError(
                "The latent model's likelihood is not finite. Lower the learning rate, or check the proxies for "
                "extreme values and a custom model for unmasked missing values."
            )
        results = []
        for task, record, start, first in zip(alike, stack.records, starts, stack.first_bounds, strict=True):
            # Minibatches are a noisy guide, but they spare most fits the check.
            if not guide_only and not min(record.best, record.history[-1][0]) > first - most_loss(task) / 2:
                check_not_diverged(task, start, settings.learning_rate)
            # A callback may end the training before a member's own rule does.
            scores = [row[stack.score_column] for row in record.history]
            rule, fewest = stack.rule, task.module._tuning.fewest_settled
            ended = record.stopped or has_settled(scores, rule.least_gain, rule.patience, fewest)
            results.append(Trained(tuple(map(tuple, record.history)), ended and len(scores) < settings.max_epochs))
        return results

    shapes = [
        number if task.shape is None else (task.shape, task.train.rows.size, task.held_out.rows.size)
        for number, task in enumerate(tasks)
    ]
    return in_groups(shapes, train_stack, tasks)
