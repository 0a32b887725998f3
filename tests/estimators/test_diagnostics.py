import numpy as np
import pytest
import torch

import torchbal as tb
from tests.logs import confounded, fitted, treated
from torchbal.latent import Draws, LatentClasses, Training

FRAME = confounded(1000)
RNG = np.random.default_rng(1)
COIN = RNG.random(1000)
NOISE = {f"x{j}": RNG.normal(size=1000) for j in range(6)}

CASES = {
    "pure noise": (FRAME.assign(**NOISE), {}),
    "a single proxy": (confounded(500, proxies=1), {}),
    "duplicates or near copies": (FRAME.assign(x9=FRAME["x0"]), {}),
    "stay correlated": (FRAME.assign(x9=FRAME["x0"] + 1.2 * NOISE["x0"]), {}),
    "'x9' is left out": (FRAME.assign(x9=1.0), {}),
    "only 3 logged rows": (treated(FRAME, np.arange(1000) < 3), {}),
    "only 1 logged row": (treated(FRAME, np.arange(1000) < 1), {}),
    "poor overlap": (treated(FRAME, FRAME["z"] > 0), {}),
    "overlap. For": (
        treated(FRAME, (FRAME["t"] == "b") & (COIN < 0.75)).assign(site=COIN < 0.75),
        {"roles": {"covariates": "site"}},
    ),
    "did not converge": (FRAME, {"training": Training(method="variational", max_epochs=1)}),
    "not seen by the logging policy": (FRAME, {"roles": {"seen_by_logger": ["x0", "x1", "x2", "x3"]}}),
    "'x0' predicts the treatment": (treated(FRAME, 1 / (1 + np.exp(-FRAME["x0"])) > COIN), {}),
    "dependence throughout": (FRAME, {"latent": LatentClasses(2)}),
    "has collapsed": (FRAME, {"latent": Draws(torch.tensor(RNG.normal(size=(1000, 50, 1))))}),
    "never varies": (FRAME.assign(y=FRAME["y"] * (FRAME["t"] == "a")), {}),
}


@pytest.mark.parametrize("cause", CASES)
def test_a_doubt_is_raised_and_listed(cause):
    frame, settings = CASES[cause]
    evaluator = fitted(frame, **settings)
    with pytest.warns(tb.TorchbalWarning) as raised:
        estimate = evaluator.evaluate("b")
    assert [str(each.message) for each in raised] == estimate.warnings
    assert any(cause in doubt for doubt in estimate.warnings), estimate.warnings
    assert 0 < estimate.stderr < np.inf


@pytest.fixture(scope="module")
def evaluator():
    return fitted(FRAME.assign(age=NOISE["x0"] + FRAME["z"]), roles={"covariates": "age"})


@pytest.mark.filterwarnings("error")
def test_the_figures_match_their_definitions(evaluator):
    estimate, frame = evaluator.evaluate("b"), evaluator.data.frame
    weights, arm, age = estimate.weights[frame["t"] == "b"], estimate.diagnostics.arms.loc["b"], frame["age"]
    assert arm["rows"] == len(weights)
    assert arm["effective_rows"] == pytest.approx(weights.sum() ** 2 / (weights**2).sum())
    assert arm["negative_weights"] == pytest.approx((weights < 0).mean())
    expected = [age[weights.index].mean() - age.mean(), (estimate.weights * age).mean() - age.mean()]
    np.testing.assert_allclose(estimate.diagnostics.balance.loc["b", "age"], expected / age.std(ddof=0))


def test_the_model_diagnostics_match_the_simulation():
    diagnostics = fitted(confounded(4000, slope=0)).diagnostics
    assert diagnostics.revealed.item() == pytest.approx(6 / (6 + 1.2**2), abs=0.02)
    np.testing.assert_allclose(diagnostics.loadings, 1 / np.sqrt(1 + 1.2**2), atol=0.04)
    np.testing.assert_allclose(diagnostics.propensities.mean(), 0.5, atol=0.03)
    assert diagnostics.draw_quality > 0.98


def test_a_new_log_with_another_logging_policy_is_noticed(evaluator):
    new = confounded(1000, seed=2, slope=-1)
    with pytest.warns(tb.TorchbalWarning) as raised:
        evaluator.apply(new.assign(age=NOISE["x1"] + new["z"])).evaluate("b")
    assert any("does not follow the latent model" in str(each.message) for each in raised)
