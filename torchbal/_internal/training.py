"""Lightning's trainer, run as a library call. Lightning takes seconds to import, so import this module on use."""

import ctypes
import inspect
import logging
import os
import signal
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import torch

from torchbal._internal.imports import random_kept
from torchbal._internal.threads import exclusive
from torchbal.errors import DataError

# The package imports Lightning through this module, so that the first import leaves the host's random state alone.
with random_kept():
    from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer
    from lightning.pytorch.callbacks import Checkpoint, EarlyStopping, ModelSummary, ProgressBar
    from lightning.pytorch.loggers import WandbLogger
    from lightning.pytorch.plugins.environments import LightningEnvironment
    from lightning.pytorch.utilities import rank_zero_only
    from lightning.pytorch.utilities.exceptions import MisconfigurationException

__all__ = [
    "Callback",
    "EarlyStopping",
    "LightningDataModule",
    "LightningModule",
    "Trainer",
    "WandbLogger",
    "rank_zero_only",
]

# Larger than `struct sigaction` on any system.
_SIGACTION_BYTES = 512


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


@contextmanager
def _native_signals_kept() -> Iterator[None]:
    """Lightning sets every signal to the handler that Python knows, which wipes any that was installed from C."""
    if os.name != "posix" or threading.current_thread() is not threading.main_thread():
        yield
        return
    sigaction = ctypes.CDLL(None).sigaction
    actions = {int(number): ctypes.create_string_buffer(_SIGACTION_BYTES) for number in signal.valid_signals()}
    actions = {number: action for number, action in actions.items() if sigaction(number, None, action) == 0}
    try:
        yield
    finally:
        for number, action in actions.items():
            sigaction(number, action, None)


@contextmanager
def _device_kept(device: torch.device) -> Iterator[None]:
    """On CUDA Lightning makes its device the current one, and sets the order of the devices for child processes."""
    if device.type != "cuda":
        yield
        return
    order = os.environ.get("CUDA_DEVICE_ORDER")
    try:
        with torch.cuda.device(torch.cuda.current_device()):
            yield
    finally:
        os.environ.pop("CUDA_DEVICE_ORDER", None)
        os.environ.update({} if order is None else {"CUDA_DEVICE_ORDER": order})


@contextmanager
def _signals_kept() -> Iterator[None]:
    """Give the caller's handlers back, and undo what Lightning makes of a signal."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if on_main_thread}
    try:
        yield
    except (SystemExit, ValueError) as stop:
        # It answers Ctrl-C with an exit, which would end a notebook's kernel. Off the main thread that answer fails.
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        # It turns SIGTERM into an exit with status 0, which would pass for success.
        if isinstance(stop, SystemExit):
            raise SystemExit(stop.code or 128 + signal.SIGTERM) from None
        raise
    finally:
        # After Ctrl-C it ignores SIGINT, and it restores the handlers only if its set-up had got far enough.
        for number, handler in handlers.items():
            if handler is not None and signal.getsignal(number) is not handler:
                signal.signal(number, handler)


class Resumable(Checkpoint):
    """As a callback of `quiet_fit`, it resumes from `path` if that exists, and writes it every so many epochs.

    Args:
        path, every, notes: The notes are plain values, which are saved with the checkpoint.
        options: Further arguments of the `Trainer`.
        settled: If it is given, a fit that was ended early goes on, unless this says that its own rule has ended it.
    """

    def __init__(
        self,
        path: Path,
        every: int = 1,
        notes: Any = None,
        options: Mapping[str, Any] | None = None,
        settled: Callable[[Any], bool] | None = None,
    ) -> None:
        self.path, self.every, self.notes, self._restored = path, every, notes, dict[str, Any]()
        self.options, self.settled = dict(options or {}), settled

    def on_save_checkpoint(self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]) -> None:
        streams = [torch.get_rng_state(), *([torch.cuda.get_rng_state()] if module.device.type == "cuda" else [])]
        checkpoint["torchbal"] = {"notes": self.notes, "stopped": bool(trainer.should_stop), "streams": streams}

    def on_load_checkpoint(self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]) -> None:
        self._restored = checkpoint["torchbal"]

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        trainer.should_stop |= self._restored.get("stopped", False) and (self.settled is None or self.settled(module))
        setters = torch.set_rng_state, torch.cuda.set_rng_state
        for setter, state in zip(setters, self._restored.get("streams", ()), strict=False):
            setter(state.cpu())

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        done = trainer.current_epoch + 1
        if trainer.should_stop or done % self.every == 0 or done == trainer.max_epochs:
            # Lightning's own write is not atomic across file systems.
            trainer.save_checkpoint(partial := self.path.with_suffix(".partial"), weights_only=False)
            os.replace(partial, self.path)


@exclusive()
def check_options(options: Mapping[str, Any]) -> None:
    """Refuse what a `Trainer` would, before anything is trained."""
    try:
        with _quiet():
            Trainer(accelerator="cpu", devices=1, logger=False, plugins=[LightningEnvironment()], **options)
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise DataError(f"The trainer settings cannot be used: {error}") from error


@exclusive()
def quiet_fit(
    module: LightningModule, train_loader: Any, val_loader: Any = None, *, device: torch.device | str, **options: Any
) -> Trainer:
    """Fit on one device, with no logger, checkpoints or banners but those in `options`, which go to the `Trainer`."""
    device, callbacks = torch.device(device), options.get("callbacks", ())
    if odd := [each for each in callbacks if not isinstance(each, Callback)]:
        raise DataError(f"A callback must be a lightning.pytorch.Callback, not {odd[0]!r}.")
    resumables = [each for each in callbacks if isinstance(each, Resumable)]
    resumed = next((each.path for each in resumables if each.path.exists()), None)
    options |= {name: value for each in resumables for name, value in each.options.items()}
    # An argument that is left out is read from a PL_TRAINER_* variable, which is meant for the caller's own trainer.
    defaults = {name: parameter.default for name, parameter in inspect.signature(Trainer).parameters.items()}
    defaults |= {
        "accelerator": device.type,
        "devices": [torch.cuda.current_device() if device.index is None else device.index]
        if device.type == "cuda"
        else 1,
        "logger": False,
        "enable_checkpointing": any(isinstance(each, Checkpoint) for each in callbacks),
        "enable_progress_bar": any(isinstance(each, ProgressBar) for each in callbacks),
        "enable_model_summary": any(isinstance(each, ModelSummary) for each in callbacks),
        "inference_mode": False,
        "num_sanity_val_steps": 0,
        # Otherwise a SLURM or MPI job that only calls us would be taken for a distributed fit.
        "plugins": [LightningEnvironment()],
    }
    # Under SLURM, whatever the plugin, Lightning resumes from any hpc_ckpt_*.ckpt in its root folder.
    with (
        tempfile.TemporaryDirectory() as empty,
        _native_signals_kept(),
        _signals_kept(),
        _device_kept(device),
        _quiet(),
        on_cpu(),
        torch.enable_grad(),
    ):
        defaults["default_root_dir"] = empty
        trainer = Trainer(**defaults | options)
        for each in callbacks:
            # Lightning would keep such checkpoints in the folder that is about to be removed.
            if getattr(each, "dirpath", "") is None and not trainer.loggers:
                each.dirpath = os.path.abspath("checkpoints")
        trainer.fit(module, train_loader, val_loader, ckpt_path=resumed, weights_only=True)
    module.to(device)
    return trainer
