"""Lightning's trainer, run as a library call. Lightning takes seconds to import, so import this module on use."""

import logging
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment


def on_cpu() -> Any:
    """A context for code of others, such as optimizers, that expects the CPU to be the default device."""
    return nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")


@contextmanager
def _quiet() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"lightning\..*")
        try:
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


def quiet_fit(
    module: LightningModule, train_loader: Any, val_loader: Any = None, *, device: torch.device | str, **options: Any
) -> Trainer:
    """Fit on one device with no logger, checkpoints or banners. `options` go to the `Trainer`."""
    device = torch.device(device)
    defaults: dict[str, Any] = {
        "accelerator": device.type,
        "devices": [device.index or 0] if device.type == "cuda" else 1,
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        # Otherwise a SLURM or MPI job that only calls us would be taken for a distributed fit.
        "plugins": [LightningEnvironment()],
    }
    with _quiet(), on_cpu(), torch.enable_grad():
        trainer = Trainer(**defaults | options)
        try:
            trainer.fit(module, train_loader, val_loader)
        except SystemExit as stop:
            # Lightning turns Ctrl-C into an exit, which would end a notebook's kernel.
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            # It turns SIGTERM into an exit with status 0, which would pass for success.
            raise SystemExit(stop.code or 128 + signal.SIGTERM) from None
    module.to(device)
    return trainer
