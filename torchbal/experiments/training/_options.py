"""The keys under `trainer` that are arguments of Lightning's `Trainer`."""

import inspect
from typing import Any

from torchbal._internal.training import Trainer
from torchbal.errors import DataError

_REASONS = {
    "A job trains on one device. Set device=cuda:0, and spread a sweep with a launcher": (
        *("accelerator", "devices", "num_nodes", "strategy", "plugins", "sync_batchnorm", "use_distributed_sampler"),
    ),
    "The likelihood needs float64. For another precision, train a PosteriorModule with your own trainer": (
        "precision",
    ),
    "Choose from the group logger, or give logger._target_": ("logger",),
    "Choose from the group callbacks, or give +callbacks.NAME._target_": ("callbacks",),
    "A job keeps its checkpoints in its folder. Set output_dir, or checkpoint_every": (
        *("enable_checkpointing", "default_root_dir", "model_registry", "barebones"),
    ),
    "The held-out rows are scored once after each epoch, which decides when to stop. Set trainer.steps_per_epoch": (
        *("limit_val_batches", "val_check_interval", "check_val_every_n_epoch", "num_sanity_val_steps"),
        "overfit_batches",
    ),
    "Each model stops by its own held-out score. To train for longer, raise trainer.patience": (
        *("min_epochs", "min_steps"),
    ),
    "It turns off the checkpoints that a job needs. For a short trial, set trainer.max_epochs=1": ("fast_dev_run",),
    "Scoring the held-out rows needs gradients": ("inference_mode",),
}
REFUSED = {name: reason for reason, names in _REASONS.items() for name in names}
"""The arguments that a job cannot take, each with the reason."""


def split_trainer(node: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The settings of `Training`, and those that go to the `Trainer` as they are."""
    names = node.keys() & inspect.signature(Trainer).parameters.keys() - {"max_epochs"}
    if refused := sorted(names & REFUSED.keys()):
        raise DataError(f"trainer.{refused[0]} cannot be set. {REFUSED[refused[0]]}.")
    return {key: node[key] for key in node if key not in names}, {key: node[key] for key in node if key in names}
