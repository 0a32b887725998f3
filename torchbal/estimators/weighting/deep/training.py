"""From the rows of some logs to each one's learned features."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import nn

from torchbal._internal.grouping import in_groups
from torchbal._internal.imports import collector_paused
from torchbal._internal.seeding import seeded
from torchbal._internal.threads import exclusive
from torchbal.errors import DataError, SolverError
from torchbal.estimators.weighting.deep.observers import current_observers
from torchbal.estimators.weighting.deep.tasks import TrainingRows
from torchbal.estimators.weighting.learned_features import LearnedFeatures, outputs
from torchbal.estimators.weighting.tuning import NetworkTuning

if TYPE_CHECKING:
    from torchbal.estimators.weighting.deep.stack import Member


class Task(NamedTuple):
    rows: TrainingRows
    arms: int
    seed: int


def new_networks(settings: Any, inputs: int, arms: int, shape: Sequence[int], seed: int) -> list[list[nn.Module]]:
    """Untrained modules of a `NeuralClass` on the CPU, for a `shape` of so many folds and starts."""
    with seeded(seed), torch.device("cpu"):
        networks = [[settings.module(inputs, arms) for _ in range(shape[1])] for _ in range(shape[0])]
    name, every = type(settings).__name__, [each for own in networks for each in own]
    if not all(isinstance(each, nn.Module) and hasattr(each, "training_step") for each in every):
        raise DataError(f"{name}.module must return a Lightning module, with `forward` and `training_step`.")
    parameters = [id(value) for each in every for value in each.parameters()]
    if len(set(parameters)) < len(parameters) or len(set(map(id, every))) < len(every):
        raise DataError(f"{name}.module must make a new network in each call, since each fold needs its own.")
    return [[each.float() for each in own] for own in networks]


@torch.inference_mode(False)
def train_features(settings: Any, tasks: Sequence[Task], tuning: NetworkTuning) -> list[LearnedFeatures]:
    """Train a `NeuralClass` on each task. All folds and starts of the tasks of one shape are a single stack."""
    # Lightning takes seconds to import.
    with exclusive(), collector_paused():
        from torchbal.estimators.weighting.deep.stack import Member

    def train_alike(alike: list[Task]) -> list[LearnedFeatures]:
        members, pending = list[Member](), []
        for log, (rows, arms, seed) in enumerate(alike):
            folds = rows.folds(settings.folds, seed)
            if (count := int(folds.max()) + 1) < 2:
                raise DataError("A neural class needs two rows or clusters to cross-fit. Use the default class.")
            networks = new_networks(settings, rows.inputs, arms, (count, settings.starts), seed)
            sample, on_host = rows.some_draws(tuning.alignment_rows), folds.cpu()
            with torch.no_grad():
                outputs(networks[0][0].eval(), sample.cpu())
            seeds = torch.randint(2**62, (count, settings.starts), generator=_generator(seed), device="cpu").tolist()
            for fold, (own, own_seeds) in enumerate(zip(networks, seeds, strict=True)):
                split = (on_host != fold).nonzero()[:, 0], (on_host == fold).nonzero()[:, 0]
                members += [Member(each, log, *split, start) for each, start in zip(own, own_seeds, strict=True)]
            pending.append((networks, sample, rows.units, folds))
        _train(settings, members, [each.rows for each in alike], tuning)
        found = (LearnedFeatures.aligned(*each, settings.pool_folds, settings.features, tuning) for each in pending)
        return [replace(each, most_waves=settings.waves) for each in found]

    shapes = [(rows.z.shape, rows.inputs, rows.z.device, arms) for rows, arms, _ in tasks]
    return in_groups(shapes, train_alike, tasks)


def _generator(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(seed)


def _train(settings: Any, members: "Sequence[Member]", logs: Sequence[TrainingRows], tuning: NetworkTuning) -> None:
    from torchbal._internal.training import quiet_fit
    from torchbal.estimators.weighting.deep.stack import NetworkStack, Schedule

    length, device = -(-settings.steps // tuning.epochs), logs[0].z.device
    epochs = -(-settings.steps // length)
    schedule = Schedule(epochs * length, epochs, settings.batch_size, settings.learning_rate, settings.patience)
    stacks = [NetworkStack(members, logs, schedule, tuning)]
    with seeded(members[0].seed, device), current_observers() as (loggers, callbacks):
        if stacks[0].names and not stacks[0].can_be_stacked():
            stacks = [NetworkStack([each._replace(log=0)], [logs[each.log]], schedule, tuning) for each in members]
        own = settings.logger if isinstance(settings.logger, Sequence) else [settings.logger] * bool(settings.logger)
        observers = {"logger": [*own, *loggers] or False, "callbacks": [*settings.callbacks, *callbacks]}
        for stack in stacks if stacks[0].names else ():
            quiet_fit(stack, range(length), range(1), device=device, max_epochs=epochs, **observers)
            if not all(math.isfinite(record.best) for record in stack.records):
                raise SolverError(
                    f"The loss of {type(settings).__name__} is not finite. Lower its learning_rate, or check the loss."
                )
            stack.keep_best()
    for member in members:
        member.network.to(device).eval()
