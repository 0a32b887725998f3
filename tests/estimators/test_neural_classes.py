"""The path that every `NeuralClass` shares, and the default's choice between the kernels and the deep kernel."""

import subprocess
import sys
from dataclasses import replace

import lightning as L
import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import torchbal as tb
from tests.testing.parts import from_the_manual
from torchbal._internal.seeding import seeded
from torchbal.estimators import DeepKernelClass, KernelClass, NeuralClass, PolicyLearner, pipeline
from torchbal.estimators.methods import Evaluator, Problem
from torchbal.estimators.results.trace import Cause
from torchbal.estimators.weighting.deep import stack
from torchbal.estimators.weighting.deep.waves import missed_wave, unexplained_arms
from torchbal.estimators.weighting.learned_features import LearnedFeatures
from torchbal.estimators.weighting.points import Points
from torchbal.estimators.weighting.tuning import CURRENT
from torchbal.latent.rows import Sampling
from torchbal.scenarios.dimensions import ManyDimensions

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")
Riesz = from_the_manual("Riesz", "neural.md", ("Representer",))
QUICK = {"steps": 20, "folds": 3, "max_rank": 16}


def table(n=400, columns=2, seed=0):
    rng = np.random.default_rng(seed)
    c = rng.normal(size=(n, columns))
    t = (rng.random(n) < 1 / (1 + np.exp(-c[:, 0]))).astype(int)
    return pd.DataFrame(c).add_prefix("c").assign(t=t, y=t * (1 + c[:, 1]) + 2 * c[:, 0] + rng.normal(size=n))


def logged(frame, **roles):
    return tb.LoggedData.from_frame(frame, treatment="t", outcome="y", covariates="c*", **roles)


def effect(evaluator):
    first, second = evaluator.evaluate_all({"first": 1, "second": 0})
    return first - second


class Regression(L.LightningModule):
    """Of the outcome alone, with no allowance for the treatment."""

    def __init__(self, network):
        super().__init__()
        self.network = network

    def forward(self, z):
        return self.network(z)

    def training_step(self, batch, batch_idx):
        values = self(batch.z.flatten(0, 1))[:, 0].view(batch.z.shape[:2]).mean(1)
        return (batch.outcome_weights * (values - batch.outcome).square()).mean()


def regressing(network, module=Regression, **settings):
    class Regressing(NeuralClass):
        def module(self, inputs, arms):
            return module(network(inputs))

    return Regressing(**QUICK | settings)


def linear(inputs):
    return nn.Linear(inputs, 1)


def test_no_network_trains_on_its_own_folds_clusters_and_the_batches_carry_the_weights(monkeypatch):
    frame = table().assign(school=np.arange(400) // 8, w=np.arange(400) % 3 + 1.0)
    frame.loc[::5, "y"] = np.nan
    stacks, plan = [], stack.NetworkStack._plan
    monkeypatch.setattr(stack.NetworkStack, "_plan", lambda self: (plan(self), stacks.append((self, self.index))))
    data = logged(frame, cluster="school", weights="w", missing_outcomes="balance")
    learned = tb.PolicyEvaluator(balance=regressing(linear)).fit(data)._specification.learned
    assert len({own for own, _ in stacks}) == 1
    own, trained = stacks[0][0], torch.cat([index for _, index in stacks], 1)
    for fold, (seen, held_out) in enumerate(zip(trained, own.held_out, strict=True)):
        inside = set(learned.units[learned.folds == fold].tolist())
        assert set(own.rows.units[held_out].tolist()) == inside
        assert set(own.rows.units[seen].flatten().tolist()) == set(learned.units.tolist()) - inside
    batch = own.rows.minibatch(torch.arange(400), torch.zeros(400, 1).long(), torch.ones(()))
    np.testing.assert_allclose(sorted(batch.weights), sorted(frame["w"] / frame["w"].mean()), rtol=1e-6)
    assert float(batch.outcome_weights.sum()) == pytest.approx(frame["w"][frame["y"].notna()].sum() / frame["w"].mean())


def test_features_are_aligned_and_each_row_gets_those_of_its_own_fold():
    with seeded(0):
        z, turn = torch.randn(60, 2, 3).double(), torch.linalg.qr(torch.randn(2, 2))[0]
        networks = [[nn.Linear(3, 2)] for _ in range(2)]
    with torch.no_grad():
        networks[1][0].weight.copy_(5 * turn @ networks[0][0].weight)
    units = torch.arange(60)
    learned = LearnedFeatures.aligned(networks, z.flatten(0, 1), units, units % 2, False, 2, CURRENT.networks)
    points = Points.of(z, torch.zeros(60, 2))._replace(units=units)
    before = learned(points).z
    torch.testing.assert_close(before, learned(points._replace(units=units + 1)).z, atol=1e-5, rtol=0)
    torch.testing.assert_close(before.flatten(0, 1).var(0, correction=0).sum(), torch.tensor(2.0).double())
    with torch.no_grad():
        networks[1][0].bias += 1
    assert ((learned(points).z != before).flatten(1).any(1) == (units % 2 == 1)).all()


def test_the_gradient_in_the_draws_weights_matches_finite_differences():
    scenario = ManyDimensions("ring", 3)
    sample = scenario.sample(200)
    evaluator = tb.PolicyEvaluator(latent=scenario.posterior(sample, 4), balance=DeepKernelClass(**QUICK))
    fit = evaluator.fit(sample.data)._fitted.fit
    basis, points = fit.embedding.basis, fit.points
    with seeded(0):
        factors, slopes = torch.randn(200, 2).double(), torch.randn(2, fit.embedded.features.shape[1]).double()
        step = 1e-5 * torch.randn_like(points.log_weights)
    high, low = (basis.features(points._replace(log_weights=points.log_weights + each)) for each in (step, -step))
    expected = ((factors @ slopes) * (high - low)).sum() / 2
    assert float((basis.draw_slopes(points, factors, slopes) * step).sum()) == pytest.approx(float(expected), rel=1e-5)


class Memorizing(Regression):
    def validation_step(self, batch):
        """It falls for as long as the network trains, so the last epoch is kept."""
        return -self.network[-1].weight.square().sum()

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.01)


@pytest.mark.parametrize("pool_folds", [False, True])
def test_a_network_that_memorizes_its_rows_does_not_hide_the_effect(pool_folds):
    def wide(inputs):
        return nn.Sequential(nn.Linear(inputs, 128), nn.ReLU(), nn.Linear(128, 1))

    frame = table(300, 20)
    balance = regressing(wide, Memorizing, steps=200, patience=10, pool_folds=pool_folds)
    evaluator = tb.PolicyEvaluator(balance=balance).fit(logged(frame))
    assert not evaluator._fitted.fit.embedding.basis.learned.pooled
    assert abs(effect(evaluator).value - 1 - frame["c1"].mean()) < 0.35 > effect(evaluator).stderr


def test_a_network_that_cannot_be_stacked_is_trained_for_each_fold():
    balance = regressing(lambda inputs: nn.Sequential(nn.BatchNorm1d(inputs), nn.Linear(inputs, 1)))
    evaluator = tb.PolicyEvaluator(balance=balance).fit(logged(table()))
    assert all(own[0].network[0].num_batches_tracked > 0 for own in evaluator._specification.learned.networks)
    assert effect(evaluator).value == pytest.approx(1, abs=0.3)


def test_the_modules_own_optimizer_trains_the_stack():
    class Still(Regression):
        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0.0)

    def weights(module, **settings):
        evaluator = tb.PolicyEvaluator(balance=regressing(linear, module, **settings)).fit(logged(table()))
        return evaluator._specification.learned.networks[1][0].network.weight

    torch.testing.assert_close(weights(Still), weights(Regression, learning_rate=1e-12))
    assert not torch.allclose(weights(Still), weights(Regression), atol=0.05)


class Curves(L.Callback):
    def __init__(self):
        self.epochs = []

    def on_validation_end(self, trainer, module):
        self.epochs.append({name: float(value) for name, value in trainer.callback_metrics.items()})


def test_loggers_and_callbacks_see_the_curves(tmp_path):
    curves, logger = Curves(), L.pytorch.loggers.CSVLogger(tmp_path)
    tb.PolicyEvaluator(balance=Riesz(**QUICK, patience=10, logger=logger, callbacks=[curves])).fit(logged(table()))
    seen, written = pd.DataFrame(curves.epochs), pd.read_csv(f"{logger.log_dir}/metrics.csv")
    assert len(seen) == 10
    assert {"balance/train_loss", "balance/held_out_loss", "balance/largest_weight"} <= set(seen)
    assert seen["balance/held_out_loss"].iloc[-1] < seen["balance/held_out_loss"].iloc[0] - 0.5
    np.testing.assert_allclose(written[seen.columns], seen, rtol=1e-5)


def test_the_replicates_of_a_batch_train_as_one_stack_and_end_as_they_would_alone():
    curves = Curves()
    method = Evaluator(balance=DeepKernelClass(**QUICK, patience=10, callbacks=[curves]))
    problems = [Problem.of(logged(table(seed=seed)), 1, 0, lambda _: None, seed=seed) for seed in range(3)]
    together = method.solve_batch([replace(each, cache=problems[0].cache) for each in problems])
    assert len(curves.epochs) == 10
    assert "balance/held_out_loss/2" in curves.epochs[0]
    alone = method.solve(problems[2])
    assert len(curves.epochs) == 20
    assert (alone.value, alone.stderr) == pytest.approx((together[2].value, together[2].stderr), abs=1e-3)


def test_shards_give_the_answer_of_the_table(tmp_path):
    frame = table()
    for number in range(2):
        frame.iloc[200 * number : 200 * (number + 1)].to_parquet(tmp_path / f"part-{number}.parquet", index=False)
    shards = tb.data.ShardedLog.open(tmp_path, treatment="t", outcome="y", covariates="c*")
    whole, streamed = (effect(tb.PolicyEvaluator(balance=Riesz(**QUICK)).fit(log)) for log in (logged(frame), shards))
    assert (streamed.value, streamed.stderr) == pytest.approx((whole.value, whole.stderr), abs=1e-5)


def test_a_users_class_loads_without_training_and_says_when_it_must_train(tmp_path, monkeypatch):
    original = tb.PolicyEvaluator(balance=Riesz(**QUICK)).fit(logged(table()))
    original.save(tmp_path / "fit")
    with pytest.raises(tb.DataError, match="Riesz"):
        tb.PolicyEvaluator.load(tmp_path / "fit")
    with pytest.warns(tb.TorchbalWarning, match="trained anew"):
        tb.PolicyEvaluator.load(tmp_path / "fit", balance=Riesz(steps=10))
    monkeypatch.setattr(pipeline, "train_features", None)
    loaded = tb.PolicyEvaluator.load(tmp_path / "fit", balance=Riesz())
    assert loaded.balance == original.balance
    assert (effect(loaded).value, effect(loaded).stderr) == pytest.approx(
        (effect(original).value, effect(original).stderr), abs=1e-10
    )
    pd.testing.assert_frame_equal(loaded.effects(1, 0), original.effects(1, 0))


def test_a_plain_function_class_says_what_cannot_use_it(tmp_path):
    moments = from_the_manual("Moments")()
    evaluator = tb.PolicyEvaluator(balance=moments).fit(logged(table()))
    with pytest.warns(tb.TorchbalWarning, match="come from the default kernels"):
        evaluator.effects(1, 0)
    evaluator.save(tmp_path / "fit")
    with pytest.warns(tb.TorchbalWarning, match="fitted again"):
        tb.PolicyEvaluator.load(tmp_path / "fit", balance=moments)
    with pytest.raises(tb.DataError, match="NeuralClass"):
        PolicyLearner(balance=moments)


def test_a_policy_is_learned_through_a_neural_class():
    frame = table(1000)
    result = PolicyLearner(balance=Riesz(**QUICK), steps=60).fit(logged(frame))
    assert (result.policy.recommend(frame) == (frame["c1"] > -1)).mean() > 0.9
    assert result.evaluator._specification.learned is not None


def test_modules_that_break_the_contract_are_named():
    shared = nn.Linear(2, 1)

    class NoLoss(Regression):
        def training_step(self, batch):
            return self(batch.z)

    for balance, message in [
        (regressing(lambda _: shared), "new network in each call"),
        (regressing(linear, lambda network: network), "must return a Lightning module"),
        (regressing(linear, NoLoss), "loss as one number"),
    ]:
        with pytest.raises(tb.DataError, match=message):
            tb.PolicyEvaluator(balance=balance).fit(logged(table()))


@pytest.fixture(scope="module")
def many():
    """Twenty covariates, of which one direction confounds through its absolute value, and changes the effect."""
    rng = np.random.default_rng(0)
    c = rng.normal(size=(1500, 20))
    fold = np.abs(c @ np.linalg.qr(rng.normal(size=(20, 1)))[0][:, 0]) - 0.8
    t = (rng.random(1500) < 0.05 + 0.9 / (1 + np.exp(-3 * fold))).astype(int)
    frame = pd.DataFrame(c).add_prefix("c").assign(t=t, y=t * (1 + fold) + 3 * fold + 0.5 * rng.normal(size=1500))
    return tb.PolicyEvaluator().fit(logged(frame)), 1 + fold


def test_the_default_turns_to_the_deep_kernel_and_says_so(many):
    default, truth = many
    kernels = tb.PolicyEvaluator(balance=KernelClass()).fit(default.data)
    assert "deep_kernel" in [each.code for each in default.findings]
    assert "deep_kernel" not in [each.code for each in kernels.findings]
    assert abs(effect(default).value - truth.mean()) < min(0.12, abs(effect(kernels).value - truth.mean()) / 2)
    assert effect(default)._trace.variance(Cause.NETWORKS) > 0 == effect(kernels)._trace.variance(Cause.NETWORKS)
    errors = [np.mean((each.effects(1, 0)["effect"] - truth) ** 2) for each in (default, kernels)]
    assert errors[0] < errors[1] / 2
    assert tb.PolicyEvaluator(repairs=False).fit(default.data)._specification.learned is None


def test_the_defaults_networks_are_saved_and_open_without_lightning(many, tmp_path):
    many[0].save(tmp_path / "fit")
    script = (
        "import sys, torchbal as tb; own = tb.PolicyEvaluator.load(sys.argv[1]); "
        "found = own.evaluate(1); print(found.value, found.stderr, "
        "'deep kernel' in own.repairs[-1], 'lightning' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script, tmp_path / "fit"], capture_output=True, text=True, check=True)
    value, stderr, *flags = done.stdout.split()
    assert (float(value), float(stderr)) == pytest.approx((many[0].evaluate(1).value, many[0].evaluate(1).stderr))
    assert flags == ["True", "False"]


def test_the_default_warns_if_the_deep_kernel_does_no_better(many, monkeypatch):
    monkeypatch.setattr(pipeline, "DeepKernelClass", lambda: DeepKernelClass(steps=1, learning_rate=1e-9, waves=0))
    evaluator = tb.PolicyEvaluator().fit(many[0].data)
    assert {"missed_confounding", "deep_kernel"} & {each.code for each in evaluator.findings} == {"missed_confounding"}


def test_the_default_keeps_the_kernels_without_lightning_where_they_miss_nothing(tmp_path):
    table(1000, 6).to_csv(tmp_path / "log.csv", index=False)
    script = """
import sys, pandas as pd, torchbal as tb
from torchbal.estimators import KernelClass, pipeline
probe, verdicts = pipeline.kernels_miss_confounding, []
pipeline.kernels_miss_confounding = lambda *given: verdicts.append(probe(*given)) or verdicts[-1]
data = tb.LoggedData.from_frame(pd.read_csv(sys.argv[1]), treatment="t", outcome="y", covariates="c*")
first, second = (tb.PolicyEvaluator(balance=each).fit(data).evaluate(1) for each in (None, KernelClass()))
print(verdicts, (first.value, first.stderr) == (second.value, second.stderr), "lightning" in sys.modules)
"""
    done = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "log.csv"], capture_output=True, text=True, check=True
    )
    assert done.stdout.split() == ["[False]", "True", "False"]


FREQUENCY = np.resize([0.6, -0.6], 12)


def waving(seed, in_outcome=2.0, in_treatment=0.35):
    rng = np.random.default_rng(seed)
    c = rng.normal(size=(900, 12))
    wave = np.sin(c @ FREQUENCY + 0.3)
    t = (rng.random(900) < 0.5 + in_treatment * wave).astype(int)
    return pd.DataFrame(c).add_prefix("c").assign(t=t, y=t + in_outcome * wave + 0.5 * rng.normal(size=900))


@pytest.mark.parametrize(("strengths", "fewest", "most"), [((2.0, 0.35), 12, 12), ((2.0, 0), 0, 3), ((0, 0.35), 0, 0)])
def test_a_wave_is_found_if_it_moves_both_the_outcome_and_the_treatment(strengths, fewest, most):
    found = []
    for seed in range(12):
        values = torch.tensor(waving(seed, *strengths).to_numpy())
        (t, y), rows = values[:, 12:].T, Sampling()
        arms = unexplained_arms(t.long(), 2, values[:, :12], rows)
        found.append(missed_wave(values[:, :12], y - t, arms, torch.arange(900) % 3 == 0, rows, CURRENT.networks))
    found = [each for each in found if each is not None]
    assert fewest <= len(found) <= most
    for each in found:
        np.testing.assert_allclose(each * each[0].sign(), FREQUENCY, atol=0.1)


def test_a_wave_joins_the_features_and_is_saved(tmp_path):
    evaluator = tb.PolicyEvaluator(balance=DeepKernelClass(**QUICK, learning_rate=1e-9, waves=1)).fit(logged(waving(0)))
    assert len(evaluator._specification.learned.waves) == 1
    assert effect(evaluator).value == pytest.approx(1, abs=0.15)
    evaluator.save(tmp_path / "fit")
    assert effect(tb.PolicyEvaluator.load(tmp_path / "fit")).value == pytest.approx(effect(evaluator).value)


def test_the_scenarios_draws_are_exact():
    """A draw and the true traits have the same joint law with the treatment."""
    scenario = ManyDimensions("fold", 4)
    sample = scenario.sample(20_000)
    z, treated = scenario.posterior(sample, 2).z, sample.data.treatment.numpy() == 1
    true, drawn = (scenario._parts(each.numpy())[1] for each in (sample.z, z[:, 0]))
    assert drawn[treated].mean() - drawn[~treated].mean() == pytest.approx(
        true[treated].mean() - true[~treated].mean(), abs=0.08
    )
    assert float((z[:, 0] - z[:, 1]).var()) == pytest.approx(float((z[:, 0] - sample.z).var()), rel=0.03)
