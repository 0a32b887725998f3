import json
import os
import pickle
import subprocess
import sys
from dataclasses import is_dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch

import torchbal as tb
from tests.latent.test_models import OneTrait
from tests.logs import confounded, fitted, mixed
from torchbal.balance import Matern, MLPCritic, Polynomial
from torchbal.balance.value import steps
from torchbal.estimators import AdversarialClass, DeepKernelClass, KernelClass, pipeline
from torchbal.estimators.saved import archive
from torchbal.estimators.saved.tunings import constants_of, saved_tuning
from torchbal.estimators.weighting import kernel_class, tuning
from torchbal.latent import (
    DeepVAE,
    Draws,
    FactorModel,
    FlexibleModel,
    GaussianMixture,
    LatentClasses,
    PyroModel,
    Training,
)

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")
QUICK = Training(max_epochs=2)
SAVED = Path(__file__).parent / "saved"


def figures(evaluator):
    estimate = evaluator.evaluate(lambda frame: frame["z"].gt(0).map({True: "b", False: "a"}))
    return estimate.value, estimate.stderr, *estimate.warnings


@pytest.fixture(scope="module")
def evaluator():
    return fitted(mixed(200), roles={"covariates": "age"})


@pytest.fixture
def path(evaluator, tmp_path):
    evaluator.save(tmp_path / "fit.torchbal")
    return tmp_path / "fit.torchbal"


@pytest.mark.parametrize(
    "latent",
    [
        FactorModel(2),
        FlexibleModel(2),
        LatentClasses(2),
        GaussianMixture(2),
        DeepVAE(1),
        Draws(torch.linspace(0, 1, 400).view(200, 2, 1)),
    ],
)
def test_every_latent_model_comes_back(latent, tmp_path):
    original = fitted(mixed(200), latent=latent, training=QUICK)
    original.save(tmp_path / "fit")
    loaded = tb.PolicyEvaluator.load(tmp_path / "fit")
    assert figures(loaded) == pytest.approx(figures(original))
    pd.testing.assert_frame_equal(loaded.data.frame, original.data.frame)


def test_a_fresh_process_loads_it_without_lightning_or_sympy(evaluator, path):
    script = (
        "import sys, torchbal as tb; estimate = tb.PolicyEvaluator.load(sys.argv[1]).evaluate('a');"
        "print([estimate.value, estimate.stderr]); assert not {'lightning', 'sympy'} & set(sys.modules)"
    )
    output = subprocess.run([sys.executable, "-c", script, path], check=True, capture_output=True).stdout
    assert json.loads(output) == pytest.approx(
        [evaluator.evaluate("a").value, evaluator.evaluate("a").stderr], rel=1e-9
    )


@pytest.mark.parametrize("name", sorted(json.loads((SAVED / "expected.json").read_text())))
def test_files_of_format_1_keep_loading(name):
    expected = json.loads((SAVED / "expected.json").read_text())[name]
    loaded = tb.PolicyEvaluator.load(SAVED / name)
    assert loaded.data.frame.shape == (120, 10)
    assert figures(loaded)[:2] == pytest.approx(expected, rel=1e-6)


def paired_figures(evaluator):
    rule = evaluator.evaluate(lambda frame: frame["z"].gt(0).map({True: "b", False: "a"}))
    return [[each.value, each.stderr] for each in (rule, evaluator.evaluate("a"), rule - evaluator.evaluate("a"))]


PINNED = {
    name: figures for path in SAVED.glob("format-?.json") for name, figures in json.loads(path.read_text()).items()
}


@pytest.mark.parametrize("name", sorted(PINNED))
def test_saved_files_keep_their_estimates_under_another_tuning(name, monkeypatch):
    monkeypatch.setattr("torchbal.estimators.evaluator.CURRENT", tuning.CURRENT.changed(gamma_share=1.0))
    loaded = tb.PolicyEvaluator.load(SAVED / name)
    if "no-rows" in name:
        loaded = loaded.apply(tb.PolicyEvaluator.load(SAVED / "format-1-mixed.torchbal").data.frame.iloc[40:])
    # Networks run in single precision, whose rounding differs between processors.
    neural = "deep" in name or "adversarial" in name
    np.testing.assert_allclose(paired_figures(loaded), PINNED[name], rtol=0, atol=1e-3 if neural else 1e-7)


def test_a_constant_that_a_file_leaves_out_keeps_its_meaning():
    pinned, found = json.loads((SAVED / "tuning-when-absent.json").read_text()), constants_of(saved_tuning())
    assert json.loads(json.dumps(found)) == pinned, "Enter the value that older files need in saved/tunings.py."
    records = [each for each in vars(tuning.CURRENT).values() if is_dataclass(each)]
    assert len(found) == 3 + sum(len(vars(each)) for each in records), "Two components have a constant of one name."
    assert saved_tuning(**constants_of(tuning.CURRENT)) == tuning.Tuning()


def test_a_file_of_format_1_is_saved_again_with_its_tuning(tmp_path):
    tb.PolicyEvaluator.load(SAVED / "format-1-mixed.torchbal").save(tmp_path / "fit")
    loaded = tb.PolicyEvaluator.load(tmp_path / "fit")
    for each in (loaded, loaded.apply(loaded.data)):
        np.testing.assert_allclose(paired_figures(each), PINNED["format-1-mixed.torchbal"], rtol=0, atol=1e-7)


@pytest.mark.parametrize("name", ["format-1-factor.torchbal", "format-1-draws.torchbal"])
def test_a_changed_type_is_noticed_in_format_1(name, tmp_path):
    (tmp_path / name).write_bytes((SAVED / name).read_bytes().replace(b'"F64"', b'"I64"', 1))
    with pytest.raises(tb.DataError, match="wrong type"):
        tb.PolicyEvaluator.load(tmp_path / name)


class Cauchy(torch.nn.Module):
    def __init__(self, scale=1.0, power=1.0):
        super().__init__()
        self.scale, self.power = torch.nn.Parameter(torch.tensor(scale)), power

    def forward(self, x, y):
        return (1 + torch.cdist(x, y).square() / self.scale) ** -self.power


@pytest.mark.parametrize(
    ("balance", "again"),
    [
        (KernelClass(), None),
        (KernelClass(kernel=0.5 * Matern([1.0], nu=1.5, learn=True) + Polynomial(2), gamma=0.7, linear=False), None),
        (KernelClass(kernel=tb.RBF(2.0), gamma=0.7), KernelClass(kernel=tb.RBF(2.0))),
        (KernelClass(kernel=Cauchy(3.0), gamma=0.7, unequal_noise=False), KernelClass(kernel=Cauchy())),
        (DeepKernelClass(steps=2), None),
        (
            DeepKernelClass(steps=2, network=lambda p: torch.nn.Linear(p, 2)),
            DeepKernelClass(network=lambda p: torch.nn.Linear(p, 2)),
        ),
    ],
)
def test_loading_neither_tunes_nor_trains(evaluator, balance, again, tmp_path, monkeypatch):
    original = tb.PolicyEvaluator(latent=evaluator.posterior, balance=balance).fit(evaluator.data)
    original.save(tmp_path / "fit")
    shares_of = steps.setting_shares

    def without_shares(*arguments):
        shares, noises = shares_of(*arguments)
        return shares * torch.nan, noises

    monkeypatch.setattr(steps, "setting_shares", without_shares)
    for owner, name in [(kernel_class.Basis, "fit"), (pipeline, "train_features")]:
        monkeypatch.setattr(owner, name, None)
    loaded = tb.PolicyEvaluator.load(tmp_path / "fit", balance=again)
    np.testing.assert_allclose(paired_figures(loaded), paired_figures(original), rtol=1e-9)
    for name in ("gamma", "linear", "unequal_noise", "steps"):
        assert getattr(loaded.balance, name, None) == getattr(balance, name, None)


def test_another_kernel_or_class_is_tuned_afresh(evaluator, tmp_path):
    def with_class(balance):
        return tb.PolicyEvaluator(latent=evaluator.posterior, balance=balance).fit(evaluator.data)

    with_class(KernelClass(kernel=Cauchy())).save(tmp_path / "fit")
    with pytest.warns(tb.TorchbalWarning, match="tuned again"):
        loaded = tb.PolicyEvaluator.load(tmp_path / "fit", balance=KernelClass(kernel=Cauchy(power=3.0)))
    assert figures(loaded) == pytest.approx(figures(with_class(KernelClass(kernel=Cauchy(power=3.0)))))
    assert figures(tb.PolicyEvaluator.load(tmp_path / "fit", balance=KernelClass())) == pytest.approx(
        figures(evaluator)
    )


def test_without_rows_the_file_serves_new_logs(evaluator, tmp_path):
    evaluator.save(tmp_path / "model", rows=False)
    assert "rows" not in safetensors.torch.load_file(tmp_path / "model")
    loaded = tb.PolicyEvaluator.load(tmp_path / "model")
    with pytest.raises(tb.DataError, match="apply"):
        loaded.evaluate("a")
    assert figures(loaded.apply(evaluator.data.frame)) == pytest.approx(figures(evaluator))


@pytest.mark.parametrize("balance", [DeepKernelClass(steps=2), AdversarialClass(critic=MLPCritic(slope=1.0))])
def test_built_in_function_classes_come_back(evaluator, balance, tmp_path):
    original = tb.PolicyEvaluator(latent=evaluator.posterior, balance=balance).fit(evaluator.data)
    original.save(tmp_path / "fit")
    loaded = tb.PolicyEvaluator.load(tmp_path / "fit")
    assert loaded.balance == balance
    assert figures(loaded) == pytest.approx(figures(original))


def test_custom_parts_must_be_passed_again(tmp_path):
    parts = {"latent": PyroModel(OneTrait), "balance": tb.KernelBalanceLayer(gamma=1.0)}
    original = fitted(confounded(200), training=QUICK, **parts)
    original.save(tmp_path / "fit")
    for missing in parts:
        with pytest.raises(tb.DataError, match=f"{missing}="):
            tb.PolicyEvaluator.load(tmp_path / "fit", **{**parts, missing: None})
    assert figures(tb.PolicyEvaluator.load(tmp_path / "fit", **parts)) == pytest.approx(figures(original))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda raw: raw[: len(raw) // 2], "truncated"),
        (lambda raw: b"", "truncated"),
        (lambda raw: pickle.dumps({"weights": [1, 2]}), "not a saved torchbal model"),
        (lambda raw: safetensors.torch.save({"a": torch.ones(1)}), "other safetensors file"),
        (lambda raw: raw.replace(b'"format":"2"', b'"format":"3"'), "newer torchbal"),
        (lambda raw: raw.replace(b'"format":"2"', b'"format":"1"'), "checksum"),
        (lambda raw: raw.replace(b'"F64"', b'"I64"', 1), "checksum"),
        (lambda raw: raw[:-9] + bytes([raw[-9] ^ 1]) + raw[-8:], "checksum"),
    ],
)
def test_a_bad_file_gets_a_clear_error(path, spoil, message):
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(tb.DataError, match=message):
        tb.PolicyEvaluator.load(path)


def test_a_name_in_the_file_is_never_imported(path):
    with archive.reading(path, "model", 2) as (description, tensors):
        description["latent"]["kind"] = "this"
    archive.write(path, "model", 2, description, tensors)
    with pytest.raises(tb.DataError, match="no such latent model"):
        tb.PolicyEvaluator.load(path)
    assert "this" not in sys.modules


def test_an_interrupted_write_leaves_the_earlier_file(evaluator, path, monkeypatch):
    def interrupt(descriptor):
        raise KeyboardInterrupt

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        evaluator.save(path, rows=False)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]
