import re

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.loggers import CSVLogger
from pyro.infer import Trace_ELBO
from scipy.special import expit
from torch import nn

import torchbal as tb
from scripts.benchmarks._standin import stand_in
from torchbal._internal import training as training_module
from torchbal.latent import (
    AutoModel,
    DeepVAE,
    FactorModel,
    GaussianMixture,
    LatentClasses,
    ProximalBridge,
    Rows,
    Training,
)
from torchbal.latent.fitting import stack
from torchbal.latent.fitting.bound import Bound
from torchbal.scenarios import Departures, PaperScenario, load_scenario

VARIATIONAL = Training(method="variational")
SHORT = Training(max_epochs=3, steps_per_epoch=4)
pytestmark = pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")


def effect(data, **settings):
    evaluator = tb.PolicyEvaluator(**settings).fit(data)
    return evaluator.evaluate(1) - evaluator.evaluate(0), evaluator.posterior


@pytest.mark.parametrize(
    ("latent", "departures"),
    [
        (FactorModel(), []),
        (LatentClasses(3), []),
        (GaussianMixture(2), []),
        (ProximalBridge(), []),
        (AutoModel(), ["shared_noise", "seen_proxy"]),
    ],
)
def test_every_model_trains_to_the_quick_fits_answer(latent, departures):
    data = Departures(departures).sample(900, 1).data
    (quick, before), (trained, posterior) = (effect(data, latent=latent, training=each) for each in (None, VARIATIONAL))
    assert abs(trained.value - quick.value) < 0.25 * quick.stderr
    assert posterior.repairs == before.repairs
    assert bool(posterior.repairs) == bool(departures)
    assert len(posterior.history) > 3
    assert np.isfinite(posterior.history.to_numpy()).all()


def test_the_held_out_parts_add_up_to_pyros_elbo():
    data = Departures().sample(300, 0).data
    module, rows = FactorModel().fit(data).module, Rows.of(data, torch.device("cpu"))
    with torch.no_grad(), torch.random.fork_rng():
        torch.manual_seed(0)
        module.encoder.network[-1].bias += 0.3
        bound, reconstruction, kl, treatment, evenness = Bound(module, 300).held_out(rows).mean(1)
        elbo = -np.mean([Trace_ELBO().loss(module.model, module.guide, rows) for _ in range(60)]) / 300
    assert float(reconstruction + treatment - kl) == pytest.approx(elbo, abs=0.02)
    assert bound > elbo + 0.1
    assert evenness < 0.9


def test_discrete_proxies_need_a_trained_guide(monkeypatch):
    rng = np.random.default_rng(0)
    z = rng.normal(size=1500)
    frame = pd.DataFrame(rng.random((1500, 4)) < expit(7 * z[:, None] - 1)).astype(int).add_prefix("x")
    frame = frame.assign(t=(rng.random(1500) < expit(z)).astype(int), y=z)
    data = tb.LoggedData.from_frame(frame, treatment="t", outcome="y", proxies="x*")

    def evenness():
        return effect(data, latent=FactorModel(1), training=VARIATIONAL)[1].history["evenness"].iloc[-1]

    trained, original = evenness(), Bound.parameter_groups

    def without_guide(self, values, rate):
        return original(self, {name: each for name, each in values.items() if "encoder" not in name}, rate)

    monkeypatch.setattr(Bound, "parameter_groups", without_guide)
    assert trained > 0.7
    assert evenness() < 0.3


def test_a_logger_and_callbacks_see_the_history_which_is_saved(tmp_path):
    class Watch(Callback):
        def __init__(self):
            self.seen = []

        def on_train_epoch_end(self, trainer, module):
            self.seen.append(float(trainer.callback_metrics["held_out_bound"]))
            trainer.should_stop |= len(self.seen) == 2

    watch, logger = Watch(), CSVLogger(tmp_path)
    training = Training(method="variational", logger=logger, callbacks=[watch])
    evaluator = tb.PolicyEvaluator(training=training).fit(Departures().sample(300, 0).data)
    history, logged = evaluator.posterior.history, pd.read_csv(f"{logger.log_dir}/metrics.csv")
    np.testing.assert_allclose(history["held_out_bound"], watch.seen, rtol=1e-6)
    np.testing.assert_allclose(logged[history.columns], history, rtol=1e-6)
    assert len(history) == 2
    evaluator.save(tmp_path / "model")
    pd.testing.assert_frame_equal(tb.PolicyEvaluator.load(tmp_path / "model").posterior.history, history)
    tb.report.write_report(tmp_path / "report.html", evaluator, evaluator.evaluate(1))
    assert "Did training settle?" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("name", "latent"), [("step", FactorModel(1)), ("multi", FactorModel(3)), ("classes", LatentClasses(3))]
)
def test_a_replicate_ends_as_it_would_alone(name, latent, monkeypatch):
    logs, sizes = [load_scenario(name).sample(400, seed).data for seed in range(3)], []
    start = stack.ModelStack.on_fit_start
    monkeypatch.setattr(stack.ModelStack, "on_fit_start", lambda self: (sizes.append(len(self.members)), start(self)))
    training = Training(method="variational", steps_per_epoch=4, patience=2)
    together = latent.fit_batch(logs, seeds=[5, 6, 7], training=training)
    alone = latent.fit(logs[2], seed=7, training=training)
    assert sizes == [3, 1]
    pd.testing.assert_frame_equal(together[2].history, alone.history, atol=1e-8)
    torch.testing.assert_close(together[2].draws(logs[2]).z, alone.draws(logs[2]).z, atol=1e-4, rtol=0)


def test_the_host_waits_no_more_for_a_larger_batch(monkeypatch):
    counts, fit = [], training_module.quiet_fit

    def counted(*arguments, **options):
        before = gpu.waits.copy()
        fit(*arguments, **options)
        counts.append(gpu.waits - before)

    monkeypatch.setattr(training_module, "quiet_fit", counted)
    logs = [PaperScenario().sample(350, seed).data for seed in range(8)]
    with stand_in() as gpu:
        for size in (2, 8):
            training = Training(method="variational", max_epochs=2)
            fitted = FactorModel(1).fit_batch(logs[:size], training=training, device=gpu.device)
        assert fitted[0].draws(logs[0]).z.is_cuda
    assert counts[0]
    # After an epoch in which any member improves, the list of those that did is sent to the device.
    for differences in (counts[1] - counts[0], counts[0] - counts[1]):
        assert differences.total() <= 1
        assert all(re.fullmatch(r".*_internal/stack.py:\d+ copy to the device", place) for place in differences)


def test_a_stack_puts_no_tensor_on_the_default_device():
    logs = [PaperScenario().sample(350, seed).data for seed in range(2)]
    with stand_in() as gpu, gpu.device:
        fitted = FactorModel(1).fit_batch(logs, training=Training(method="variational", max_epochs=2))
    assert not gpu.operations["cuda"]
    assert all(each.draws(data).z.isfinite().all() for each, data in zip(fitted, logs, strict=True))


def by_regression(data, z, log_weights):
    moments = [(log_weights.exp() * z[..., 0].clamp(-4, 4) ** power).sum(1) for power in range(4)]
    design, arms = np.column_stack([*moments, data.covariates]), data.treatment.numpy()
    first, second = (
        np.linalg.lstsq(design[arms == arm], data.outcome.numpy()[arms == arm], rcond=None)[0] for arm in (0, 1)
    )
    return (design @ (second - first)).mean()


def test_a_vaes_interval_has_its_ensembles_spread(tmp_path):
    data = Departures().sample(400, 0).data
    plain, _ = effect(data, latent=DeepVAE(ensemble=0), training=SHORT)
    evaluator = tb.PolicyEvaluator(latent=DeepVAE(ensemble=4), training=SHORT).fit(data)
    found = evaluator.evaluate(1) - evaluator.evaluate(0)
    members = [by_regression(data, *each.draws(data)) for each in evaluator.posterior.ensemble]
    assert found.value == pytest.approx(plain.value, abs=1e-6)
    assert (found.stderr**2 - plain.stderr**2) ** 0.5 == pytest.approx(np.std(members, ddof=1), rel=0.1)
    assert {each.code for each in plain.findings} - {each.code for each in found.findings} == {"unidentified"}
    evaluator.save(tmp_path / "model")
    assert tb.PolicyEvaluator.load(tmp_path / "model").evaluate(1).stderr == pytest.approx(evaluator.evaluate(1).stderr)


def test_own_networks_are_trained_and_passed_again_on_loading(tmp_path):
    def network(inputs):
        return nn.Sequential(nn.Linear(inputs, 5), nn.BatchNorm1d(5), nn.Dropout(0.1), nn.Tanh())

    latent = DeepVAE(ensemble=2, encoder=network, decoder=network)
    evaluator = tb.PolicyEvaluator(latent=latent, training=SHORT).fit(Departures().sample(300, 0).data)
    assert evaluator.posterior.module.decoder.head.weight.abs().sum() > 0
    evaluator.save(tmp_path / "model")
    with pytest.raises(tb.DataError, match="your own decoder and encoder"):
        tb.PolicyEvaluator.load(tmp_path / "model")
    again = tb.PolicyEvaluator.load(tmp_path / "model", latent=latent)
    assert again.evaluate(1).value == pytest.approx(evaluator.evaluate(1).value)
    with pytest.raises(tb.DataError, match="The encoder must take the number of inputs"):
        DeepVAE(encoder=lambda inputs: nn.Linear(1, 3)).fit(evaluator.data)
