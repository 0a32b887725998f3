from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import torchbal as tb
from tests.logs import confounded, logged
from torchbal.estimators.methods import LeastSquares, Problem, TwoStageLeastSquares
from torchbal.latent import AutoModel, ProximalBridge
from torchbal.scenarios.proximal import CuiDesign, ZivichDesign

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")
SAMPLE = ZivichDesign().sample(1500)
FRAME = SAMPLE.data.frame


def effect(evaluator):
    return evaluator.evaluate(1) - evaluator.evaluate(0)


def instrumented(frame, *known):
    """Two-stage least squares with White's covariance; the last coefficient is that of w."""
    design, instruments = (np.c_[np.ones(len(frame)), frame[[*known, last]]] for last in "wv")
    inverse = np.linalg.inv(instruments.T @ design)
    slopes = inverse @ instruments.T @ frame["outcome"]
    return slopes, (inverse @ instruments.T) * (frame["outcome"] - design @ slopes).to_numpy()


def test_the_linear_bridge_is_two_stage_least_squares_in_each_arm():
    evaluator = tb.PolicyEvaluator(latent=ProximalBridge(), repairs=False).fit(SAMPLE.data)
    assert evaluator.posterior.description == "proximal bridge, 1 dimension"
    slopes, influence = instrumented(FRAME[FRAME["treatment"] == 1], "c")
    columns = np.c_[np.ones(len(FRAME)), FRAME[["c", "w"]]]
    found = evaluator.evaluate(1)
    assert found.value == pytest.approx(columns.mean(0) @ slopes, abs=0.05 * found.stderr)
    stderr = np.hypot(np.linalg.norm(columns.mean(0) @ influence), (columns @ slopes).std() / len(FRAME) ** 0.5)
    assert found.stderr == pytest.approx(stderr, rel=0.15)


def test_the_comparison_methods_are_the_textbook_ones():
    problem = Problem(SAMPLE.data, SAMPLE.policy, None, reference=SAMPLE.reference)
    (slopes, influence), found = instrumented(FRAME, "treatment", "c"), TwoStageLeastSquares().solve(problem)
    assert (found.value, found.stderr) == pytest.approx((slopes[1], np.linalg.norm(influence[1])))
    plain = np.linalg.lstsq(np.c_[np.ones(1500), FRAME[["treatment", "v", "w", "c"]]], FRAME["outcome"], rcond=None)[0]
    assert LeastSquares().solve(problem).value == pytest.approx(plain[1])


@pytest.mark.parametrize("kernel", [False, True])
def test_a_bridge_finds_the_effect_and_is_saved(kernel, tmp_path):
    evaluator = tb.PolicyEvaluator(latent=ProximalBridge(kernel=kernel)).fit(CuiDesign().sample(2000).data)
    found = effect(evaluator)
    assert abs(found.value - 2) < 3 * found.stderr < 0.5
    evaluator.save(tmp_path / "fit")
    assert effect(tb.PolicyEvaluator.load(tmp_path / "fit")).stderr == pytest.approx(found.stderr)


@pytest.mark.parametrize(
    ("roles", "kind"),
    [
        ({"affects_outcome": "x0", "seen_by_logger": "x1"}, "factor"),
        ({"affects_outcome": ["x0", "x1"], "seen_by_logger": ["x2", "x3"]}, "bridge"),
        ({"seen_by_logger": "x*"}, "factor"),
    ],
)
def test_the_default_is_a_bridge_where_too_few_proxies_are_without_a_role(roles, kind):
    assert AutoModel(repairs=False).fit(logged(confounded(300), proxies={"z": "x*"}, **roles)).recipe.kind == kind


def test_a_bridge_needs_two_sides_that_predict_each_other():
    with pytest.raises(tb.DataError, match="another that the logger did not see"):
        ProximalBridge().fit(logged(confounded(100), seen_by_logger="x*"))
    frame = FRAME.assign(v=np.random.default_rng(0).normal(size=1500))
    found = tb.PolicyEvaluator().fit(tb.LoggedData.from_schema(frame, SAMPLE.data.schema)).evaluate(1)
    assert any("barely predict each other" in text for text in found.warnings)


def test_a_dimension_that_fails_narrowly_widens_the_interval(tmp_path):
    random = np.random.default_rng(0)
    z, v, w, arm, noise = np.split(random.normal(size=(1500, 8)), [2, 4, 6, 7], axis=1)
    treatment = (z.sum(1) + arm[:, 0] > 0).astype(int)
    frame = pd.DataFrame(np.c_[z + v, w], columns=["v0", "v1", "w0", "w1"]).assign(w0=lambda own: own.w0 + z[:, 0])
    frame = frame.assign(treatment=treatment, outcome=treatment + z.sum(1) + noise[:, 0])
    roles = {"treatment": "treatment", "outcome": "outcome", "seen_by_logger": "v*", "affects_outcome": "w*"}
    logs = [
        tb.LoggedData.from_frame(frame.assign(w1=frame.w1 + loading * z[:, 1]), proxies=["v*", "w*"], **roles)
        for loading in np.arange(-0.3, 0.3, 0.02)
    ]
    fits = [ProximalBridge().fit(data) for data in logs]
    assert {(fit.module.dimensions, len(fit.rivals)) for fit in fits} == {(1, 0), (1, 1), (2, 0)}
    data, fit = next((data, fit) for data, fit in zip(logs, fits, strict=True) if fit.rivals)
    evaluator = tb.PolicyEvaluator(latent=fit).fit(data)
    found, alone = effect(evaluator), effect(tb.PolicyEvaluator(latent=replace(fit, rivals=())).fit(data))
    assert found.value == alone.value
    ((odds, rival),) = fit.rivals
    distance = effect(tb.PolicyEvaluator(latent=rival).fit(data)).value - alone.value
    assert found.stderr**2 - alone.stderr**2 == pytest.approx(odds / (1 + odds) * distance**2, rel=0.2)
    evaluator.save(tmp_path / "fit")
    assert effect(tb.PolicyEvaluator.load(tmp_path / "fit")).stderr == pytest.approx(found.stderr)
