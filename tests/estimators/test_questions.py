"""Groups, policies from columns without a role, arithmetic, other readings and robustness."""

import gc
import pickle
import weakref

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import binomtest

import torchbal as tb
from tests.logs import fitted, logged
from torchbal.data import ShardedLog
from torchbal.latent import FactorModel, Training

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")
QUICK = Training(steps_per_epoch=6, patience=1)


def people(n=1500, seed=0, region_confounds=False, screened=False):
    """The trait z confounds. `taste` and `region` raise the effect, and `guess` knows z better than the proxies do."""
    rng = np.random.default_rng(seed)
    z, taste, region = rng.normal(size=n), rng.normal(size=n), rng.choice(["east", "north", "west"], n)
    frame = pd.DataFrame(z[:, None] + 1.4 * rng.normal(size=(n, 5))).add_prefix("x")
    north = (region == "north") * region_confounds
    treated = rng.random(n) < expit((frame.mean(axis=1) if screened else z) + 1.5 * north)
    y0 = 1.5 * z + 1.5 * north + 0.5 * rng.normal(size=n)
    y1 = y0 + 1 + 0.7 * z + taste + (region == "west")
    frame = frame.assign(t=treated.astype(int), y=np.where(treated, y1, y0), region=region, taste=taste)
    frame = frame.assign(guess=z + 0.4 * rng.normal(size=n), cost=5 + treated + z + rng.normal(size=n))
    return frame, pd.DataFrame({0: y0, 1: y1})


FRAME, POTENTIAL = people()
EFFECT = POTENTIAL[1] - POTENTIAL[0]


@pytest.fixture(scope="module")
def evaluator():
    return fitted(FRAME, training=QUICK)


def effect(evaluator, **options):
    return evaluator.evaluate(1, **options) - evaluator.evaluate(0, **options)


def figures(*estimates):
    return np.array([(each.value, each.stderr) for each in estimates])


def test_the_effect_on_the_treated_and_on_the_untreated(evaluator):
    treated = FRAME["t"] == 1
    for group in (treated, ~treated):
        found = effect(evaluator, among=group)
        assert found.value == pytest.approx(EFFECT[group].mean(), abs=2 * found.stderr)
        assert not found.repairs
    assert EFFECT[treated].mean() - EFFECT[~treated].mean() > 3 * found.stderr
    forms = treated[::-1], treated.to_numpy(), lambda frame: frame["t"] == 1, "t=1"
    np.testing.assert_allclose(
        figures(*(evaluator.evaluate(0, among=form) for form in forms)),
        figures(*[evaluator.evaluate(0, among=treated)] * 4),
    )


def test_what_was_observed_is_a_plain_mean(evaluator):
    own = FRAME["y"][FRAME["t"] == 1]
    found = figures(evaluator.evaluate(FRAME["t"]), evaluator.evaluate(1, among="t=1"))
    np.testing.assert_allclose(found, [[y.mean(), y.sem(ddof=0)] for y in (FRAME["y"], own)])


def test_groups_are_adjusted_for_a_column_that_confounds():
    frame, potential = people(region_confounds=True)
    evaluator = fitted(frame, training=QUICK)
    groups = evaluator.evaluate_all_by({"a": 0, "b": 1}, "region")
    assert list(groups) == ["east", "north", "west"]
    for label, (untreated, treated) in groups.items():
        found, truth = treated - untreated, (potential[1] - potential[0])[frame["region"] == label].mean()
        assert found.value == pytest.approx(truth, abs=2.5 * found.stderr)
    gap = groups["north"][0] - groups["east"][0]
    assert (gap.name, gap.value) == ("a among region=north - a among region=east", pytest.approx(1.5, abs=0.4))
    assert len(evaluator.repairs) == 1
    # The mask does not say which of the untreated rows are like its own, and the table does.
    group = (frame["region"] == "north") & (frame["t"] == 1)
    found = evaluator.evaluate(0, among=group.to_numpy())
    assert found.value == pytest.approx(potential[0][group].mean(), abs=2.5 * found.stderr)
    assert "'region'" in found.repairs[0]


@pytest.mark.parametrize(
    ("among", "message"),
    [
        (FRAME["y"] > 1, "defined by the outcome 'y'"),
        ((FRAME["y"] < 0).to_numpy() & (FRAME["region"] == "east").to_numpy(), "defined by the outcome"),
        (FRAME["y"] - FRAME["x0"] > 1, "defined by the outcome"),
        (lambda frame: frame["y"].abs() > frame["taste"], "defined by the outcome"),
        ("y=1", "defined by the outcome"),
        (FRAME["x0"] > 99, "no rows"),
        (FRAME["x0"], "True or False"),
        ((FRAME["x0"] > 0).astype("boolean").mask(FRAME.index == 7), "missing in row 7"),
        ((FRAME["x0"] > 0)[5:], "group's index lacks"),
        (np.ones(3, bool), "shape"),
        ("region=nort", "Did you mean 'north'"),
        ("region", "COLUMN=VALUE"),
    ],
)
def test_a_bad_group_is_refused(evaluator, among, message):
    with pytest.raises(tb.DataError, match=message):
        evaluator.evaluate(1, among=among)


def test_bad_groupings_are_refused(evaluator):
    for by, message in (
        ("y", "defined by the outcome"),
        (np.arange(len(evaluator.data)), "more than 50"),
        ("regoin", "Did you mean"),
    ):
        with pytest.raises(tb.DataError, match=message):
            evaluator.evaluate_by(1, by)


def test_a_group_whose_outcomes_lie_apart_is_not_taken_for_a_cut_of_the_outcome():
    frame = FRAME.assign(y=FRAME["y"] + 50 * (FRAME["region"] == "east"))
    found = fitted(frame, roles={"proxies": None}, latent=None).evaluate(0, among=frame["region"] == "east")
    assert found.value == pytest.approx(50, abs=1)


def test_poor_overlap_suggests_the_group_that_the_log_supports():
    frame = FRAME.assign(t=FRAME["t"] * (FRAME["x0"] > 0))
    evaluator = fitted(frame, roles={"proxies": None, "covariates": "x0"}, latent=None)
    assert any("--among t=1" in text for text in evaluator.evaluate(1).warnings)
    assert not any("overlap." in text for text in effect(evaluator, among="t=1").warnings)


@pytest.mark.parametrize(
    ("chance", "done"),
    [
        (FRAME["guess"] > 0, "as a covariate"),
        (expit(2 * FRAME["taste"]), "as a covariate"),
        (FRAME["x0"] + 1.5 * FRAME["taste"] > 0, "was balanced too"),
    ],
)
def test_a_policy_that_knows_more_than_the_proxies(evaluator, chance, done):
    matrix = np.c_[1 - chance, chance].astype(float)
    found = evaluator.evaluate(matrix)
    assert found.value == pytest.approx((matrix * POTENTIAL).sum(axis=1).mean(), abs=1.5 * found.stderr)
    assert done in found.repairs[0]
    assert found.repairs[0] in evaluator.repairs


def test_such_a_policy_is_a_covariate_and_still_pairs(evaluator):
    proposed = (FRAME["guess"] > 0).astype(int)
    reference = fitted(FRAME.assign(proposed=proposed), roles={"covariates": "proposed"}, training=QUICK)
    found, expected = (
        (own.evaluate(proposed), own.evaluate(proposed) - own.evaluate(1)) for own in (evaluator, reference)
    )
    np.testing.assert_allclose(figures(found[0]), figures(expected[0]), atol=0.005)
    assert found[1].stderr == pytest.approx(expected[1].stderr, rel=0.25)


def test_a_function_of_the_proxies_is_left_alone(evaluator):
    sampled = np.random.default_rng(0).random(len(FRAME)) < expit(FRAME["x0"])
    for chance in (expit(FRAME["x0"] + FRAME["x1"]), FRAME["x0"] > 0, FRAME["x0"] * FRAME["x1"] > 0, sampled):
        assert not evaluator.evaluate(np.c_[1 - chance, chance].astype(float)).repairs
    assert any("made from the outcome" in text for text in evaluator.evaluate((FRAME["y"] > 0).astype(int)).warnings)


def test_a_softmax_of_the_proxies_is_left_alone_even_where_the_model_is_wrong(evaluator):
    direct = fitted(FRAME.assign(y=FRAME["y"] + 3 * FRAME["x0"].gt(0)), latent=evaluator.posterior)
    chance = expit(20 * FRAME["x0"]).astype("float32")
    assert not direct.evaluate(np.c_[1 - chance, chance]).repairs


def test_sums_and_multiples_are_the_estimates_of_mixed_policies(evaluator):
    zero, one = evaluator.evaluate(0), evaluator.evaluate(1)
    mixed = evaluator.evaluate(np.tile([0.25, 0.75], (len(FRAME), 1)))
    for found in (zero / 4 + np.float64(0.75) * one, sum([zero, one * 3]) / 4, one - (one - zero) / 4):
        np.testing.assert_allclose(figures(found), figures(mixed))
        np.testing.assert_allclose(found.weights, mixed.weights, atol=1e-9)
        np.testing.assert_allclose(evaluator.baselines(found), evaluator.baselines(mixed))
    assert found.name == "always:1 - (always:1 - always:0) / 4"
    assert (2 - one).interval() == pytest.approx([2 - end for end in one.interval()[::-1]])
    with pytest.raises(tb.DataError, match="no value"):
        one / 0
    with pytest.raises(TypeError):
        one + "1"


def test_a_ratio_has_the_delta_methods_error_and_fiellers_interval(evaluator):
    gain, cost = effect(evaluator), effect(evaluator.for_outcome("cost"))
    ratio = cost / gain
    assert ratio.value == pytest.approx(1 / EFFECT.mean(), abs=2.5 * ratio.stderr)
    assert ratio.stderr == pytest.approx((cost - ratio.value * gain).stderr / gain.value)
    for end in ratio.interval():
        assert min(map(abs, (cost - end * gain).interval())) == pytest.approx(0, abs=1e-9)
    unbounded = cost / (gain - gain.value + 0.01)
    assert unbounded.interval() == (-np.inf, np.inf)
    assert "no bounded interval" in unbounded.warnings[-1]


def test_another_outcome_reuses_the_latent_fit(evaluator, monkeypatch):
    expected = effect(fitted(FRAME, roles={"outcome": "cost"}, latent=evaluator.posterior))
    monkeypatch.delattr(FactorModel, "_choose")
    other = evaluator.for_outcome("cost")
    np.testing.assert_allclose(figures(effect(other)), figures(expected))
    assert other.apply(FRAME).schema.outcome == "cost"
    with pytest.raises(tb.DataError, match="evaluator of that outcome"):
        evaluator.robustness(effect(other))


def test_an_arm_without_events_gets_wilsons_interval():
    frame = pd.DataFrame({"t": [0] * 116 + [1] * 300, "y": [0] * 404 + [1] * 12})
    evaluator = tb.PolicyEvaluator().fit(logged(frame, proxies=None))
    none, some = evaluator.evaluate(0), evaluator.evaluate(1)
    for found, test in ((none, binomtest(0, 116)), (some, binomtest(12, 300))):
        assert found.interval() == pytest.approx(test.proportion_ci(method="wilson"), rel=0.02)
    assert none.diagnostics.arms["events"].tolist() == [0]
    assert any("in only 0 of the 116 rows" in text for text in none.warnings)
    low, high = (none / some).interval()
    assert low == 0 < 1 < high < 10


def test_the_second_reading_is_right_when_the_proxies_assigned_the_treatment():
    frame, potential = people(screened=True)
    evaluator = fitted(frame, training=QUICK)
    found, truth = effect(evaluator), (potential[1] - potential[0]).mean()
    kept = weakref.ref(evaluator._fitted.fit)
    del evaluator
    gc.collect()
    assert kept() is None
    second = pickle.loads(pickle.dumps(found)).if_assigned_from_proxies
    assert abs(second.value - truth) < 2 * second.stderr < truth - found.value


def test_robustness_agrees_with_the_linear_closed_form_and_bounds_a_withheld_confounder():
    rng = np.random.default_rng(0)
    seen, hidden = rng.normal(size=(2, 3000))
    treated = (rng.random(3000) < expit(0.3 * seen + 0.5 * hidden)).astype(float)
    frame = pd.DataFrame({"t": treated, "seen": seen, "y": 0.5 * treated + seen + 0.6 * hidden + rng.normal(size=3000)})
    evaluator = tb.PolicyEvaluator().fit(logged(frame, proxies=None, covariates="seen"))
    gain = effect(evaluator)
    found = evaluator.robustness(gain)

    def share(target, column, *others):
        """Partial R²."""
        designs = np.column_stack([np.ones(3000), *others]), np.column_stack([np.ones(3000), *others, column])
        short, long = (np.linalg.lstsq(design, target, rcond=None)[1][0] for design in designs)
        return 1 - long / short

    strength = share(frame["y"], treated, seen)
    f = (strength / (1 - strength)) ** 0.5
    for value, reach in ((found.value, f), (found.interval, f - 1.96 / 2997**0.5)):
        assert value == pytest.approx(((reach**4 + 4 * reach**2) ** 0.5 - reach**2) / 2, rel=0.03)
    expected = [share(treated, seen), share(frame["y"], seen, treated)]
    np.testing.assert_allclose(found.measured.loc["seen", ["treatment", "outcome"]], expected, rtol=1e-4)
    long = effect(tb.PolicyEvaluator().fit(logged(frame.assign(u=hidden), proxies=None, covariates=["seen", "u"])))
    bound = found.bias(share(treated, hidden, seen), share(frame["y"], hidden, seen, treated))
    assert 0.9 * bound < gain.value - long.value < 1.03 * bound


def test_streamed_groups_and_policies_agree_with_those_in_memory(evaluator, tmp_path):
    for number in range(2):
        FRAME.iloc[750 * number : 750 * (number + 1)].to_parquet(tmp_path / f"{number}.parquet", index=False)
    log = ShardedLog.open(tmp_path, treatment="t", outcome="y", proxies="x*")
    streamed = tb.PolicyEvaluator(latent=evaluator.posterior).fit(log)
    policies, found = {"none": 0, "rule": lambda frame: (frame["guess"] > 0).astype(int)}, []
    for own in (evaluator, streamed):
        none, rule = own.evaluate_all(policies, among="t=1")
        groups = own.evaluate_by(1, "t")
        found.append(figures(rule, rule - none, (rule - none).if_assigned_from_proxies, groups[1] - groups[0]))
    np.testing.assert_allclose(*found, atol=0.002)
    with pytest.raises(tb.DataError, match="lists its rows"):
        streamed.evaluate(1, among=FRAME["t"] == 1)


def test_repairs_can_be_turned_off_for_good(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(800, 6))).add_prefix("c")
    bend = frame["c0"] * frame["c1"]
    frame = frame.assign(t=(rng.random(800) < expit(bend)).astype(int), y=2 * bend + rng.normal(size=800), other=bend)
    data = logged(frame, proxies=None, covariates="c*")
    assert tb.PolicyEvaluator().fit(data).repairs
    evaluator = tb.PolicyEvaluator(repairs=False).fit(data)
    evaluator.save(tmp_path / "fit", rows=False)
    for each in (evaluator, evaluator.for_outcome("other"), tb.PolicyEvaluator.load(tmp_path / "fit").apply(frame)):
        assert each.repairs == []
    np.testing.assert_allclose(figures(effect(each)), figures(effect(evaluator)))
