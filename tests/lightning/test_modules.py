import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from scipy.optimize import minimize
from scipy.special import expit

import torchbal as tb
from torchbal.estimators import PolicyLearner
from torchbal.estimators.methods import LeastSquares
from torchbal.latent import DeepVAE, FactorModel, Training
from torchbal.lightning import LogDataModule, OutcomeModule, PolicyModule, PosteriorModule, PropensityModule
from torchbal.scenarios import Departures, load_scenario

pytestmark = pytest.mark.filterwarnings("ignore")
DATA = Departures().sample(800, 0).data


def fit(module, epochs=3, **options):
    options = {"logger": False, "enable_checkpointing": "callbacks" in options, "enable_progress_bar": False} | options
    trainer = Trainer(max_epochs=epochs, enable_model_summary=False, accelerator="cpu", **options)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        trainer.fit(module, LogDataModule(module.data, batch_size=128))
    return trainer


def value(latent):
    return tb.PolicyEvaluator(latent=latent).fit(DATA).evaluate(1)


@pytest.mark.parametrize("precision", ["32-true", "64-true", "bf16-mixed", "bf16-true"])
def test_a_posterior_trains_under_the_users_callbacks_and_precision(precision, tmp_path):
    module, seen = PosteriorModule(DATA, FactorModel()), set()
    module.module.encoder.network[0].register_forward_hook(lambda layer, inputs, output: seen.add(output.dtype))
    best = ModelCheckpoint(tmp_path, monitor="held_out_bound", mode="max")
    fit(module, 20, precision=precision, callbacks=[best, EarlyStopping("held_out_bound", 10.0, 2, mode="max")])
    assert seen == {{"32": torch.float32, "64": torch.float64, "bf": torch.bfloat16}[precision[:2]]}
    assert "state_dict" in torch.load(best.best_model_path, weights_only=True)
    posterior, quick = module.posterior(), value(FactorModel())
    assert posterior.history.notna().all().all()
    assert len(posterior.history) == 3
    assert abs(value(posterior).value - quick.value) < 0.25 * quick.stderr


def test_a_vae_keeps_what_was_trained_and_gets_its_ensemble():
    module = PosteriorModule(DATA, DeepVAE(ensemble=2), training=Training(max_epochs=2))
    fit(module)
    posterior = module.posterior()
    assert torch.equal(posterior.module.loadings, module.module.loadings)
    assert len(posterior.ensemble) == 2


def by_least_squares():
    return LeastSquares().evaluate(DATA, 1).value


def by_logistic_regression():
    design, treated = np.column_stack([np.ones(800), DATA.proxies, DATA.covariates]), DATA.treatment.numpy()
    seen = ~LogDataModule(DATA).held_out.numpy()
    slopes = minimize(lambda b: np.logaddexp(0, (1 - 2 * treated) * (design @ b))[seen].mean(), np.zeros(9)).x
    return np.average(DATA.outcome.numpy(), weights=treated / expit(design @ slopes))


@pytest.mark.parametrize(
    ("kind", "plain"), [(OutcomeModule, by_least_squares), (PropensityModule, by_logistic_regression)]
)
def test_a_linear_baseline_becomes_the_plain_method(kind, plain):
    module = kind(DATA, hidden=(), learning_rate=0.02)
    before = module.method()
    fit(module, 25, precision="bf16-mixed")
    assert abs(module.method().evaluate(DATA, 1).value - plain()) < 0.15
    assert abs(before.evaluate(DATA, 1).value - plain()) > 0.5


def test_a_policy_learns_from_minibatches():
    scenario = load_scenario("reversal")
    sample = scenario.sample(1500, 0)
    module = PolicyModule(sample.data, PolicyLearner(latent=FactorModel(2)))
    fit(module, 8)
    worth = (sample.data.policy_matrix(module.policy()) * sample.potential_outcomes).sum(1).mean()
    assert worth > sample.potential_outcomes.mean(0).max() + 0.08


def test_another_logs_batches_are_refused():
    trainer = Trainer(max_epochs=1, barebones=True)
    with pytest.raises(tb.DataError, match="another log"):
        trainer.fit(OutcomeModule(DATA), LogDataModule(Departures().sample(800, 1).data))


DISTRIBUTED = """
import sys, torch, torchbal as tb
from lightning.pytorch import Trainer
from torchbal.lightning import LogDataModule, PosteriorModule

data = tb.scenarios.Departures().sample(800, 0).data
module = PosteriorModule(data, tb.latent.FactorModel())
start = torch.nn.utils.parameters_to_vector(module.parameters()).detach().clone()
trainer = Trainer(max_epochs=3, accelerator="cpu", devices=2, strategy="ddp", logger=False, enable_checkpointing=False)
trainer.fit(module, LogDataModule(data, batch_size=64))
moved = torch.nn.utils.parameters_to_vector(module.parameters()).detach() - start
value = tb.PolicyEvaluator(latent=module.posterior()).fit(data).evaluate(1).value
torch.save((moved, trainer.global_step, value), f"{trainer.global_rank}.pt")
trainer.strategy.barrier()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
def test_two_processes_share_the_batches_and_end_with_one_model(tmp_path):
    (tmp_path / "job.py").write_text(DISTRIBUTED)
    environment = os.environ | {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
    subprocess.run([sys.executable, "job.py"], cwd=tmp_path, env=environment, check=True, timeout=300)
    (first, steps, found), (second, _, _) = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    assert torch.equal(first, second)
    assert first.abs().max() > 0.01
    assert steps == 3 * 6  # half of 641 rows each, in batches of 64
    quick = value(FactorModel())
    assert abs(found - quick.value) < 0.25 * quick.stderr
