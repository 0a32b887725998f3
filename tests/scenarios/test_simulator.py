import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, special, stats

from torchbal import DataError
from torchbal.scenarios import PaperScenario, Proxies, Simulator, load_scenario

LOADINGS = np.array([1.0, -2.0, -1.0, 2.0, 4.0, 0.0, -2.0, -1.0, -3.0, 1.0])
POLICY = np.array([-0.1, 0.2, 0.2, -0.1, -0.1, -0.1, 0.1, 0.1, 0.1, -0.1])


def value_by_quadrature(mean_outcome, noise):
    nodes, masses = np.polynomial.hermite_e.hermegauss(60)

    def integrand(z):
        score = POLICY @ LOADINGS * z + noise * np.linalg.norm(POLICY) * nodes
        first = special.expit(2 * score) @ masses / masses.sum()
        return stats.norm.pdf(z) * (first * mean_outcome(z) + (1 - first) * mean_outcome(-0.5 * z))

    return integrate.quad(integrand, -10, 10, points=[0])[0]


@pytest.mark.parametrize(
    ("link", "printed", "mean_outcome"),
    [
        ("step", False, lambda w: 3 * np.sign(w)),
        ("exp", False, np.exp),
        ("cubic", False, lambda w: w**3),
        ("linear", False, lambda w: w),
        ("step", True, lambda w: 3 * stats.norm.cdf(w / 0.1) - 6),
    ],
)
def test_true_value_equals_quadrature(link, printed, mean_outcome):
    expected = value_by_quadrature(mean_outcome, noise=2 if printed else 4)
    assert PaperScenario(link, printed=printed).value == pytest.approx(expected, abs=3e-4)


def test_value_of_any_policy():
    scenario = PaperScenario("linear")
    assert scenario.value_of(lambda frame: (frame["x5"] < 0).astype(int)) == pytest.approx(
        1.5 * stats.norm.pdf(0) * 4 / 32**0.5, abs=1e-3
    )


def test_links_share_everything_but_the_outcome():
    step, cubic = PaperScenario("step").sample(50, seed=3), PaperScenario("cubic").sample(50, seed=3)
    pd.testing.assert_frame_equal(step.data.frame.drop(columns="outcome"), cubic.data.frame.drop(columns="outcome"))
    assert not torch.equal(step.data.outcome, cubic.data.outcome)
    assert not torch.equal(step.z, PaperScenario("step").sample(50, seed=4).z)


def test_the_callers_random_state_is_untouched():
    before = torch.get_rng_state()
    scenario = load_scenario("classes")
    scenario.posterior(scenario.sample(50))
    assert np.isfinite(scenario.value)
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize("name", ["multi", "nonlinear", "classes", "unconfounded"])
def test_weighting_by_the_true_propensities_recovers_the_value(name):
    scenario = load_scenario(name)
    sample = scenario.sample(40_000, seed=1)
    terms = (sample.policy / sample.propensities).gather(1, sample.data.treatment[:, None])[:, 0] * sample.data.outcome
    assert abs(terms.mean() - scenario.value) < 4 * terms.std() / len(terms) ** 0.5
    assert sample.propensities.min(1).values.quantile(0.01) > 0.005


def test_multi_has_mixed_and_missing_proxies():
    data = load_scenario("multi").sample(2000).data
    assert data.treatments == (0, 1, 2)
    assert {column.kind for column in data.schema.proxies} == {"continuous", "binary", "ordinal"}
    assert data.proxies.isnan().double().mean() == pytest.approx(0.15, abs=0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"outcome_slopes": [[1, 0]]}, r"shape \(2, 2\)"),
        ({"outcome_slopes": [[1, 0], [1]]}, "equal length"),
        ({"treatment_slopes": [[1, 0]]}, "two treatments"),
        ({"proxies": [Proxies([[1.0]])]}, "2 dimensions"),
        ({"link": "stepp"}, "no link"),
        ({"correlation": 1}, "between"),
        ({"classes": [0.5, 0.6]}, "sum to 1"),
    ],
)
def test_bad_parameters_are_named(change, message):
    good = {"proxies": [Proxies.per_dimension(2, 3)], "treatment_slopes": np.eye(2), "outcome_slopes": np.eye(2)}
    with pytest.raises(DataError, match=message):
        Simulator(**good | change)


def test_a_log_that_lacks_a_treatment_is_refused():
    with pytest.raises(DataError, match="more rows"):
        load_scenario("multi").sample(2)
