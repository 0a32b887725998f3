"""Latent models of one shape, trained as one stack on the importance-weighted bound.

A step costs the same number of tensor operations for any number of members, and the host waits for the device once
per epoch.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchbal._internal.stack import Stack, StoppingRule
from torchbal._internal.transfers import stacked_on
from torchbal.latent.defining.base import LatentModule
from torchbal.latent.fitting.bound import Bound
from torchbal.latent.fitting.tasks import HISTORY, Task
from torchbal.latent.rows import Part, rows_of, slices
from torchbal.latent.settings import Training


class ModelStack(Stack):
    """Trains each task's model and guide on the task's rows and seed, and logs the first member's figures.

    With `guide_only` the models are fixed, and the held-out score is the evenness of the guide's importance weights.
    """

    member_name = "bound"
    bound: Bound

    def __init__(
        self, tasks: Sequence[Task], settings: Training, on_epoch: Callable[[int], None], guide_only: bool = False
    ) -> None:
        super().__init__(
            [Bound(task.module.train(), task.train.rows.size) for task in tasks],
            stopping_rule(tasks[0].module, settings.patience, guide_only),
            prefix="module.encoder." if guide_only else "",
            generators=[torch.Generator().manual_seed(task.seed) for task in tasks],
        )
        self.settings, self.on_epoch = settings, on_epoch
        self.score_column = HISTORY.index("evenness" if guide_only else "held_out_bound")
        self.train_rows = _stacked([task.train for task in tasks])
        self.held_out_rows = _stacked([task.held_out for task in tasks])
        self.train_bounds: list[Tensor] = []
        self.first_bounds = [math.inf] * len(tasks)
        """Those of the first minibatch, at the starting values. A resumed fit does not know them."""
        for record, task in zip(self.records, tasks, strict=True):
            record.best = task.start_score

    def on_fit_start(self) -> None:
        super().on_fit_start()
        self.train_rows = [field.to(self.device) for field in self.train_rows]
        self.held_out_rows = [field.to(self.device) for field in self.held_out_rows]

    def _minibatches(self) -> list[Tensor]:
        """Each active member's noise, weights and rows. They are drawn on the host, alike for every device."""
        size, count, module = self.bound.size, self.settings.batch_size, self.bound.module
        shape = (0 if self.bound.exact else self.settings.particles, min(size, count), module.dimensions)
        index, noise, everyone = [], [], torch.arange(min(size, count), device="cpu")
        for generator in (self.generators[number] for number in self.active):
            index.append(torch.randint(size, (count,), generator=generator, device="cpu") if size > count else everyone)
            noise.append(torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu"))
        picks, normal = stacked_on(index, self.device), stacked_on(noise, self.device)
        return [normal, *(field[self.active_index[:, None], picks] for field in self.train_rows)]

    def training_step(self, step: int) -> Tensor:
        def of_member(bound: Bound, noise: Tensor, weights: Tensor, *fields: Tensor) -> Tensor:
            return bound(rows_of(fields), weights, noise)

        losses, bounds = self.map_active(of_member, *self._minibatches()).unbind(1)
        self.train_bounds.append(bounds.detach())
        return losses.sum()

    def validation_step(self, step: int) -> None:
        def of_member(bound: Bound, weights: Tensor, *fields: Tensor) -> Tensor:
            return bound(rows_of(fields), weights)

        module, size = self.bound.module, self.held_out_rows[0].shape[1]
        chunk = max(32, module.chunk_rows(module._tuning.held_out_draws) // len(self.active))
        sums = [
            self.map_active(of_member, *(field[self.active_index, part] for field in self.held_out_rows))
            for part in slices(size, chunk)
        ]
        if self.current_epoch == 0:
            self.first_bounds = self.train_bounds[0].tolist()
        train_bound, self.train_bounds = torch.stack(self.train_bounds).mean(0), []
        rates = self.rates[self.active_index] * self.settings.learning_rate
        figures = torch.column_stack([train_bound, torch.stack(sums).sum(0) / size, rates]).tolist()
        self.end_epoch(self.active, [row[self.score_column] for row in figures], figures)
        self.log_dict(dict(zip(HISTORY, self.records[0].history[-1], strict=True)), batch_size=1)
        self.on_epoch(self.current_epoch + 1)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.bound.optimizer(self.trained(), self.settings.learning_rate, fused=True)


def stopping_rule(module: LatentModule, patience: int, guide_only: bool) -> StoppingRule:
    tuning = module._tuning
    rule = StoppingRule(patience, least_gain=tuning.least_gain, plateau_gain=tuning.least_gain)
    if guide_only:
        return rule._replace(least_gain=tuning.least_guide_gain, good_enough=tuning.good_guide)
    # No Newton steps finish a model that is not identified, so it trains for longer.
    return rule if module.identified else rule._replace(patience=5 * patience, least_gain=tuning.least_gain / 2)


def _stacked(parts: Sequence[Part]) -> list[Tensor]:
    """The rows' weights and then each of their fields, with the members along a first dimension."""
    fields = zip(*((sampling.relative(rows.proxies), *rows) for rows, sampling in parts), strict=True)
    return [torch.stack(field) for field in fields]
