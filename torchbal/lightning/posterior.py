"""A latent model and its guide, for any trainer."""

import math
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchbal._internal.cores import computing
from torchbal._internal.progress import no_progress
from torchbal.data.logged import LoggedData
from torchbal.latent.choosing.families import AutoModel, LatentModel
from torchbal.latent.defining.base import Encoder, LatentModule
from torchbal.latent.defining.vae import VAEModule
from torchbal.latent.fitting.bound import HELD_OUT, Bound
from torchbal.latent.fitting.convergence import check_not_diverged, has_settled, state_of
from torchbal.latent.fitting.stack import stopping_rule
from torchbal.latent.fitting.tasks import HISTORY, Trained
from torchbal.latent.fitting.trainer import train
from torchbal.latent.posteriors.posterior import Posterior
from torchbal.latent.rows import Rows, rows_of
from torchbal.latent.settings import CURRENT_LATENT, Training
from torchbal.lightning.data import LogBatch, LogModule


def _to_network_precision(network: nn.Module, inputs: tuple[Tensor]) -> Tensor:
    return inputs[0].to(next(network.parameters()).dtype)


def _to_double(network: nn.Module, inputs: tuple[Tensor], outputs: Tensor) -> Tensor:
    return outputs.double()


class PosteriorModule(LogModule):
    """Trains a Pyro model and its amortized guide together, and logs the columns of `Posterior.history`.

    Whatever the family leaves open, such as the number of traits and any repairs, is chosen first. The trainer's
    precision applies to the encoder and the decoder, and the likelihood stays in float64.

    Args:
        data: The log.
        latent: A model from `torchbal.latent`. The default is `AutoModel()`.
        seed: Of the choice and the starting values. The guide's noise comes from torch's generator.
        training: Its `learning_rate` and `particles` are used here, and all of it for the choice and any ensemble.

    Attributes:
        module: The `LatentModule` that is trained.
    """

    def __init__(
        self, data: LoggedData, latent: LatentModel | None = None, *, seed: int = 0, training: Training | None = None
    ) -> None:
        super().__init__(data)
        self.settings = (training or Training())._unobserved(method="variational")
        self._keep(seed=seed, learning_rate=self.learning_rate, particles=self.settings.particles)
        settings = seed, self.settings, CURRENT_LATENT, torch.device("cpu"), no_progress
        self._draft = (latent or AutoModel())._draft(data, *settings)
        self.bound = Bound(deepcopy(self._draft.posterior.module).train(), len(data))
        self._history: list[tuple[float, ...]] = []
        rows = Rows.of(data, torch.device("cpu"))
        self._tensors, self._fields = self._tensors | rows._asdict(), rows._fields
        for network in self._networks:
            network.float().register_forward_pre_hook(_to_network_precision)
            network.register_forward_hook(_to_double)
        for value in self.parameters():
            value.requires_grad_(value.requires_grad and value.numel() > 0)

    @property
    def module(self) -> LatentModule:
        return self.bound.module

    @property
    def learning_rate(self) -> float:
        """That of `training`, which Lightning's `Tuner` may change."""
        return self.settings.learning_rate

    @learning_rate.setter
    def learning_rate(self, rate: float) -> None:
        self.settings = replace(self.settings, learning_rate=rate)

    @property
    def _networks(self) -> list[nn.Module]:
        """A custom model's own networks are left in float64."""
        encoder = self.module.encoder.network if isinstance(self.module.encoder, Encoder) else None
        decoder = self.module.decoder if isinstance(self.module, VAEModule) else None
        return [each for each in (encoder, decoder) if each is not None]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """Move all tensors between devices, but let a trainer's precision change only those of the networks."""
        free = {id(value) for network in self._networks for value in (*network.parameters(), *network.buffers())}

        def converted(value: Tensor) -> Tensor:
            result = fn(value)
            return result if id(value) in free or result.dtype == value.dtype else value.to(result.device)

        return super()._apply(converted, recurse)

    def _rows(self, batch: LogBatch) -> Rows:
        return rows_of(self._at(name, batch) for name in self._fields)

    def training_step(self, batch: LogBatch) -> Tensor:
        """Minus the bound on a `batch`, with the parameters' prior."""
        rows = self._rows(batch)
        noise = rows.proxies.new_empty(self.settings.particles, rows.size, self.module.dimensions).normal_()
        loss, bound = self.bound(rows, self._at("weights", batch), noise)
        self._report(batch, train_bound=bound)
        # Distributed training wants a gradient for every parameter.
        unused = 0 * torch.stack([each.sum().double() for each in self.parameters()]).sum()
        return loss + unused

    def validation_step(self, batch: LogBatch) -> None:
        """Logs the held-out figures of a `batch`."""
        figures = self.bound(self._rows(batch), self._at("weights", batch)) / len(batch.position)
        self._report(batch, **dict(zip(HELD_OUT, figures, strict=True)))

    def on_train_epoch_end(self) -> None:
        """Adds a row to the history."""
        figures = (float(self.trainer.callback_metrics.get(name, math.nan)) for name in HISTORY[:-1])
        self._history.append((*figures, self.trainer.optimizers[0].param_groups[0]["lr"]))

    def get_extra_state(self) -> list[tuple[float, ...]]:
        """The history, which so travels with checkpoints and back from spawned processes."""
        return self._history

    def set_extra_state(self, state: list[tuple[float, ...]]) -> None:
        """Takes the `state` that `get_extra_state` gave."""
        self._history = list(state)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """Adam, with a lower rate for the networks."""
        values = {name: value for name, value in self.bound.named_parameters() if value.requires_grad}
        return self.bound.optimizer(values, self.settings.learning_rate)

    @computing()
    def posterior(self) -> Posterior:
        """The trained model on the CPU, for `PolicyEvaluator(latent=...)`. This module stays as it is.

        An identified model is first moved to its likelihood's maximum, and a VAE gets its ensemble. If the bound
        was still rising when the training ended, estimates warn of that, and if it diverged this is a `SolverError`.
        """
        draft = self._draft._replace(
            posterior=replace(self._draft.posterior, module=deepcopy(self._draft.posterior.module))
        )
        tasks, results = draft.tasks, [Trained(tuple(self._history), self._has_settled())]
        start = state_of(tasks[0])
        if tasks[1:]:
            results += train(tasks[1:], self.settings, self.device, lambda epoch: None)
        draft.posterior.module.load_state_dict(self.module.state_dict())
        check_not_diverged(tasks[0], start, self._history[-1][-1] if self._history else math.nan)
        return draft.finished(tasks, *draft.trained(results))

    def _has_settled(self) -> bool:
        """By the held-out bound, or by the training bound if the trainer did not validate."""
        columns = ([row[HISTORY.index(name)] for row in self._history] for name in ("held_out_bound", "train_bound"))
        held_out, trained = ([score for score in column if not math.isnan(score)] for column in columns)
        rule = stopping_rule(self.module, self.settings.patience, guide_only=False)
        return has_settled(held_out or trained, rule.least_gain, rule.patience, self.module._tuning.fewest_settled)
