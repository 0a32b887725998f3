"""The evaluator's weights are the layer's, and every kind of log, class and estimand takes the same path to them."""

from itertools import product

import numpy as np
import pytest
import torch

import torchbal as tb
from tests.logs import confounded, fitted, logged, mixed
from torchbal.balance.solvers.newton import cold_start
from torchbal.balance.solvers.systems import ArmSystem
from torchbal.estimators import KernelClass, pipeline
from torchbal.estimators.checks.weights import checked
from torchbal.estimators.fitting.estimation import estimated
from torchbal.estimators.fitting.fit import Family
from torchbal.estimators.fitting.logs import Estimand, Listed, MemoryLog
from torchbal.estimators.learning.objective import setting_features
from torchbal.estimators.weighting.batch import Batch
from torchbal.latent import Draws

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")
POLICY = torch.tensor(np.random.default_rng(0).dirichlet(np.ones(3), 150))


@pytest.fixture(scope="module")
def evaluator():
    return fitted(mixed(150), roles={"covariates": "age"})


def layer_weights(fit, kernel, variance, gamma, solver):
    rows, grid = fit.embedded, fit.ridge.grid
    features = setting_features(grid, kernel, variance, rows.features)
    layer = tb.KernelBalanceLayer(gamma=gamma * grid.gamma_share / rows.precision, constraint="arm_sums", solver=solver)
    return layer.solve_features(features, rows.treatment, POLICY).weights


def test_the_default_weights_are_the_average_of_the_layers_solutions(evaluator):
    fit, expected = evaluator._fitted.fit, 0
    shares = fit.ridge.shares[fit.embedded.treatment]
    for kernel, variance, gamma in product(*map(range, shares.shape[1:])):
        weights = layer_weights(fit, kernel, variance, fit.ridge.grid.gammas[gamma], "auto")
        expected = expected + shares[:, kernel, variance, gamma] * weights
    np.testing.assert_allclose(evaluator.evaluate(POLICY).weights, expected, rtol=0, atol=1e-8)


def test_one_setting_gives_the_weights_of_qpth(evaluator):
    pytest.importorskip("qpth")
    balance = KernelClass(kernel=tb.RBF(1.5), gamma=0.3, linear=False)
    own = tb.PolicyEvaluator(latent=evaluator.posterior, balance=balance).fit(evaluator.data)
    expected = layer_weights(own._fitted.fit, 0, 0, 0.3, "qpth")
    np.testing.assert_allclose(own.evaluate(POLICY).weights, expected, rtol=0, atol=1e-8)


def test_a_wrong_solution_is_withheld_from_the_evaluator_and_the_layer(evaluator, monkeypatch):
    monkeypatch.setattr(ArmSystem, "factor", lambda self, gamma: lambda stack: stack * torch.nan)
    monkeypatch.setattr("torchbal.balance.solvers.solve.interior_point", lambda program: (cold_start(program), 0))
    with pytest.raises(tb.SolverError, match="could not be verified"):
        evaluator.evaluate("a")
    with pytest.raises(tb.SolverError, match="could not be verified"):
        layer_weights(evaluator._fitted.fit, 0, 0, 1.0, "auto")


def test_a_subclass_is_the_default_class_until_it_has_a_fit_of_its_own(evaluator):
    class Empty(KernelClass):
        pass

    class Uniform(KernelClass):
        def fit(self, z, treatment, outcome, log_weights, *, seed):
            return lambda policy: torch.ones_like(outcome)

    empty, uniform = (
        tb.PolicyEvaluator(latent=evaluator.posterior, balance=cls()).fit(evaluator.data).evaluate("b")
        for cls in (Empty, Uniform)
    )
    assert (empty.value, empty.stderr) == (evaluator.evaluate("b").value, evaluator.evaluate("b").stderr)
    assert uniform.value == pytest.approx(uniform.unadjusted)


def test_a_population_and_a_balanced_column_give_the_mean_of_a_group():
    frame = confounded(3000)
    group = frame["e"] > 0  # It moves the outcome, and the draws know nothing of it.
    data, member = logged(frame), torch.tensor(group.to_numpy()).double()
    batch = Batch.of(data, torch.device("cpu"), Draws(torch.tensor(frame[["z"]].to_numpy())[:, None]))
    log = MemoryLog(batch._replace(balanced=member[:, None], balanced_names=("group",)), data)
    fit = pipeline.fit(tb.PolicyEvaluator(latent=batch.draws)._specify(data.schema), log)
    estimand = Estimand("b", Listed(data.policy_matrix("b")), Listed(7 * member))
    found = checked(estimated(Family(fit), [(fit, estimand)])[0])
    potential = (1 + frame["z"] + frame["e"])[group]
    assert found.value == pytest.approx(potential.mean(), abs=0.03)
    assert found.stderr == pytest.approx(potential.sem(), rel=0.15)
    assert found.diagnostics.balance.loc[("b", "group"), "after"] == pytest.approx(0, abs=0.02)
