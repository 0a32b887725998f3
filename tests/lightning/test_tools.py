"""The public modules under Lightning's own tools."""

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.tuner import Tuner

import torchbal as tb
from torchbal.latent import FactorModel
from torchbal.lightning import LogDataModule, OutcomeModule, PolicyModule, PosteriorModule, PropensityModule, ViewModule
from torchbal.testing.logs import LOGS, World

pytestmark = pytest.mark.filterwarnings("ignore")


def log_with(role):
    frame, roles = LOGS[role](World("trait", 300, np.random.default_rng(0)))
    return tb.LoggedData.from_frame(frame, treatment="t", outcome="y", **roles)


def view():
    data = log_with("views")
    encoder = torch.nn.Linear(data.schema.views[0].centered(data.frame).shape[1], 3)
    return ViewModule, {"data": data, "encoder": encoder}, {"view": data.schema.views[0].name}


# A class, the objects that it is given again when it is loaded, and the plain settings that it saves.
MODULES = {
    "outcome": lambda: (OutcomeModule, {"data": log_with("covariates")}, {"hidden": [8], "prefix": "own/"}),
    "propensity": lambda: (PropensityModule, {"data": log_with("covariates")}, {"hidden": [8], "learning_rate": 0.1}),
    "posterior": lambda: (PosteriorModule, {"data": log_with("covariates"), "latent": FactorModel(1)}, {"seed": 3}),
    "policy": lambda: (PolicyModule, {"data": log_with("covariates")}, {}),
    "view": view,
}


def trainer(folder, **options):
    return Trainer(
        accelerator="cpu", max_epochs=2, logger=False, enable_checkpointing=False, default_root_dir=folder, **options
    )


@pytest.mark.parametrize("name", MODULES)
def test_a_module_is_loaded_from_its_checkpoint_without_running_code(name, tmp_path):
    kind, objects, plain = MODULES[name]()
    module, own = kind(**objects, **plain), trainer(tmp_path)
    own.fit(module, LogDataModule(module.data))
    own.save_checkpoint(path := tmp_path / "last.ckpt")
    loaded = kind.load_from_checkpoint(path, weights_only=True, **objects)
    assert plain.items() <= loaded.hparams.items()
    assert all(torch.equal(*pair) for pair in zip(module.parameters(), loaded.parameters(), strict=True))


@pytest.mark.parametrize("name", MODULES)
def test_the_rate_that_the_tuner_finds_is_used_in_64_bits(name, tmp_path):
    kind, objects, plain = MODULES[name]()
    module = kind(**objects, **plain)
    rows = LogDataModule(module.data, batch_size=16)
    found = Tuner(trainer(tmp_path)).lr_find(module, rows, num_training=20, max_lr=0.1, early_stop_threshold=None)
    own = trainer(tmp_path, precision="64-true")
    own.fit(module, rows)
    group = own.optimizers[0].param_groups[0]
    assert group.get("initial_lr", group["lr"]) == found.suggestion()
    assert {value.dtype for value in module.parameters()} == {torch.float64}
    assert name != "view" or module.encode(module.data.frame).notna().all()
