"""A posterior and any baselines, each trained or resumed from its checkpoint."""

import inspect
import pickle
import zipfile
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from hydra.errors import InstantiationException
from hydra.utils import get_object, instantiate
from torch import Tensor

from torchbal._internal.cores import computing
from torchbal._internal.environment import recorded
from torchbal._internal.progress import Progress
from torchbal._internal.seeding import seeded
from torchbal._internal.training import EarlyStopping, Resumable, check_options, quiet_fit
from torchbal.data.logged import LoggedData
from torchbal.data.support import check_support
from torchbal.errors import DataError
from torchbal.estimators.methods.problem import ON_DRAWS, ON_PROXIES, Method
from torchbal.estimators.saved import archive
from torchbal.estimators.weighting.deep.observers import PREFIX, Observers, observed_by
from torchbal.experiments.folder import binding, difference, is_limit, stored
from torchbal.experiments.table import fingerprint
from torchbal.experiments.training._loggers import logging_to
from torchbal.experiments.training._options import split_trainer
from torchbal.latent.choosing.drafts import completed
from torchbal.latent.choosing.families import LatentModel
from torchbal.latent.posteriors.posterior import Posterior
from torchbal.latent.posteriors.stored import pack_posterior, unpack_posterior
from torchbal.latent.settings import CURRENT_LATENT, Training
from torchbal.lightning.data import LogDataModule

_CHOICE = "choice of a model"
_UNREADABLE = (
    pickle.UnpicklingError,
    zipfile.BadZipFile,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


def _target(node: Any, group: str) -> Any:
    """The class or function that a config names."""
    if not isinstance(node, dict) or not node.get("_target_"):
        raise DataError(f"The {group} settings name no class. Give them a _target_.")
    try:
        return get_object(node["_target_"])
    except (ImportError, ValueError) as error:
        raise DataError(f"The {group} settings cannot be used: {error.__cause__ or error}") from error


def build(node: Any, group: str, **given: Any) -> Any:
    """Instantiate a config, with those of the `given` arguments that its class takes and that it leaves out."""
    target = _target(node, group)
    try:
        taken = inspect.signature(target).parameters
        made = instantiate(node, _convert_="all", _partial_=True)
        return made(**{name: value for name, value in given.items() if name in taken and name not in node})
    except (InstantiationException, ImportError, TypeError, ValueError) as error:
        raise DataError(f"The {group} settings cannot be used: {error.__cause__ or error}") from error


def build_trainer(node: dict[str, Any]) -> tuple[Training, dict[str, Any]]:
    """The `Training` that a config describes, and the further arguments of Lightning's `Trainer`, both checked."""
    own, given = split_trainer(node)
    options = {
        name: build(value, f"trainer.{name}") if isinstance(value, dict) and "_target_" in value else value
        for name, value in given.items()
    }
    if options:
        check_options(options)
    return build(own, "trainer"), options


def members(node: Any, group: str) -> dict[str, Any]:
    """A group's configs by name. It may hold several, be one itself, or both."""
    node = node or {}
    named = {name: each for name, each in node.items() if isinstance(each, dict) and "_target_" in each}
    rest = {name: each for name, each in node.items() if name not in named and each is not None}
    if rest and "_target_" not in rest:
        raise DataError(f"{group}.{next(iter(rest))} belongs to no class. Write {group}.NAME.KEY, or give a _target_.")
    return named | ({group: rest} if rest else {})


def callbacks_of(settings: dict[str, Any], *, of_class: bool) -> list[Any]:
    """New ones for the latent model or the function class. One that monitors a figure goes where that is logged."""
    callbacks = [build(node, "callbacks") for node in members(settings.get("callbacks"), "callbacks").values()]
    monitors = [getattr(each, "monitor", None) for each in callbacks]
    pairs = zip(callbacks, monitors, strict=True)
    return [each for each, monitor in pairs if monitor is None or monitor.startswith(PREFIX) == of_class]


def check_baselines(node: Any, data: LoggedData) -> None:
    """Refuse, before anything is trained, a baseline that could not answer for this log.

    A module of the user's may list its roles in `supports`.
    """
    for name, config in members(node, "baseline").items():
        if config.get("posterior") and not data.schema.proxies:
            raise DataError(f"The baseline {name} needs a posterior, and this log has no proxies. Leave it out.")
        usual = ON_DRAWS if config.get("posterior") else ON_PROXIES
        supports = getattr(_target(config, f"baseline {name}"), "supports", None)
        check_support(f"The baseline {name}", usual if supports is None else supports, data, "Leave that baseline out")


class TrainingRun:
    """The checkpoints and loggers of one folder. `identity` is all that a checkpoint must agree with."""

    def __init__(self, settings: dict[str, Any], data: LoggedData, progress: Progress) -> None:
        self.settings, self.data, self.progress, self.folder = settings, data, progress, Path(settings["output_dir"])
        self.identity = binding(stored(settings)) | {"the rows' fingerprint": fingerprint(data)}
        self.seed, self.device = settings["seed"], torch.zeros((), device=settings["device"]).device
        self.training, self.options = build_trainer(settings["trainer"])
        self.resumed: list[str] = []
        self._limits_changed = False
        (self.folder / "checkpoints").mkdir(exist_ok=True)
        if self._checkpoint("posterior").exists():
            self._resume_posterior()
        for name in members(settings["baseline"], "baseline"):
            if self._checkpoint(name).exists():
                self._resume_baseline(name)
        nodes = members(settings["logger"], "logger").values()
        self.loggers = [build(node, "logger", save_dir=str(self.folder)) for node in nodes]

    def logging(self) -> AbstractContextManager[None]:
        """The context in which the loggers write."""
        return logging_to(self.loggers, recorded(self.settings))

    def observing_class(self) -> AbstractContextManager[None]:
        """The context in which the loggers and callbacks see the training of a neural function class."""
        return observed_by(lambda: nullcontext(Observers(self.loggers, callbacks_of(self.settings, of_class=True))))

    def log_answer(self, figures: dict[str, Any]) -> None:
        """Log the numbers of the summary."""
        numbers = {f"final/{name}": own for name, own in figures.items() if isinstance(own, int | float)}
        for logger in self.loggers:
            logger.log_metrics(numbers, figures["epochs"] * self.training.steps_per_epoch)

    def _checkpoint(self, name: str) -> Path:
        return self.folder / "checkpoints" / f"{name}.ckpt"

    def _changes(self, identity: dict[str, str], counts: Callable[[str], bool]) -> str:
        return difference(identity, self.identity, [name for name in identity | self.identity if not counts(name)])

    def _check(self, path: Path, identity: dict[str, str]) -> None:
        if changes := self._changes(identity, lambda name: not (is_limit(name) or name.startswith("baseline"))):
            raise DataError(f"{path} comes from another run: {changes}. Restore those, or choose another output_dir.")

    def _read(self, name: str) -> tuple[dict[str, str], int]:
        """The identity of a part's checkpoint, and its epochs."""
        try:
            with zipfile.ZipFile(path := self._checkpoint(name)) as archived:
                # torch reads a checkpoint without looking at its checksums.
                if (damaged := archived.testzip()) is not None:
                    raise ValueError(f"the checksum of {damaged} fails")
            checkpoint = torch.load(path, "cpu", weights_only=True)
            identity, epochs = dict(checkpoint["torchbal"]["notes"]), checkpoint["epoch"] + 1
        except _UNREADABLE as error:
            raise DataError(
                f"{self._checkpoint(name)} is damaged, or is no checkpoint of torchbal train: only tensors and plain "
                "values are read from one. Remove it to train that part again."
            ) from error
        self._check(path, identity)
        return identity, epochs

    def _resume_posterior(self) -> None:
        identity, epochs = self._read("posterior")
        if epochs > self.training.max_epochs:
            raise DataError(
                f"The posterior in {self.folder} has been trained for {epochs} epochs, and trainer.max_epochs is "
                f"{self.training.max_epochs}. Raise it, or choose another output_dir."
            )
        self._limits_changed = bool(self._changes(identity, is_limit))
        self.resumed.append(f"posterior after epoch {epochs}")

    def _resume_baseline(self, name: str) -> None:
        """One whose settings or limits have changed is trained again, since its inputs may have changed too."""
        identity, epochs = self._read(name)
        # A baseline that is the group itself has its keys directly under `baseline`.
        own = "baseline." if name == "baseline" else f"baseline.{name}."
        if self._changes(identity, lambda key: is_limit(key) or key.startswith(own)):
            self._checkpoint(name).unlink()
        else:
            self.resumed.append(f"{name} after epoch {epochs}")

    def _resumable(self, name: str, settled: Callable[[Any], bool] | None = None) -> Resumable:
        return Resumable(
            self._checkpoint(name), self.settings["checkpoint_every"], self.identity, self.options, settled
        )

    @computing()
    def posterior(self, model: LatentModel) -> Posterior:
        """Choose and train the latent model. The choice is saved too, so that a resumed run does not repeat it."""
        callbacks = callbacks_of(self.settings, of_class=False)
        resumable = self._resumable("posterior", (lambda stack: not stack.active) if self._limits_changed else None)
        training = replace(self.training, logger=self.loggers, callbacks=[*callbacks, resumable])
        path, chosen, tensors = self.folder / "checkpoints" / "choice.safetensors", None, dict[str, Tensor]()
        if path.exists():
            with archive.reading(path, _CHOICE, 1) as (description, saved):
                self._check(path, description["identity"])
                chosen = unpack_posterior(description["posterior"], saved, self.data.schema, self.device, model)
                chosen = replace(chosen, training=replace(chosen.training, max_epochs=training.max_epochs))
        draft = model._draft(self.data, self.seed, training, CURRENT_LATENT, self.device, self.progress, chosen)
        if chosen is None:
            description = {"identity": self.identity, "posterior": pack_posterior(draft.posterior, tensors)}
            archive.write(path, _CHOICE, 1, description, tensors)
        return completed([draft])[0]

    @computing()
    def baselines(self, posterior: Posterior | None) -> dict[str, Method]:
        methods, training = {}, self.training
        for name, node in members(self.settings["baseline"], "baseline").items():
            self.progress(f"Training the baseline {name}", 0, None)
            given = {"posterior": posterior} if node.get("posterior") else {}
            node = {key: value for key, value in node.items() if key != "posterior"}
            module = build(node, f"baseline {name}", data=self.data, seed=self.seed, prefix=f"{name}/", **given)
            rows = LogDataModule(self.data, batch_size=training.batch_size, holdout=training.holdout, seed=self.seed)
            callbacks = [EarlyStopping(f"{name}/held_out_loss", 1e-4, 3 * training.patience), self._resumable(name)]
            options = {"max_epochs": training.max_epochs, "logger": self.loggers or False, "callbacks": callbacks}
            with seeded(self.seed, self.device):
                quiet_fit(module, rows, device=self.device, **options)
            methods[name] = module.method()
        return methods
