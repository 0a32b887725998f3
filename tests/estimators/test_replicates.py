"""Repeated readings of one trait."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import torchbal as tb
from torchbal.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.errors.TorchbalWarning")

ROLES = {"treatment": "t", "outcome": "y", "replicates": {"pressure": ["sbp1", "sbp2"]}}


def table(n=2000, share=0.1, seed=0):
    """A skewed trait and flat noise, unlike the model's. The reliability is 0.64, and the effect is 1."""
    rng = np.random.default_rng(seed)
    z = (rng.gamma(16, size=n) - 16) / 4
    first, second, third = 130 + 20 * z + 15 * 3**0.5 * rng.uniform(-1, 1, (3, n))
    t = (rng.random(n) < 1 / (1 + np.exp(-z))).astype(int)
    frame = pd.DataFrame({"t": t, "y": t + 2 * z + rng.normal(size=n), "z": z, "sbp1": first, "sbp3": third})
    return frame.assign(sbp2=np.where(rng.random(n) < share, second - 4, np.nan))


def fitted(frame, repairs=True, **roles):
    return tb.PolicyEvaluator(repairs=repairs).fit(tb.LoggedData.from_frame(frame, **ROLES | roles))


def effect(evaluator, **options):
    return evaluator.evaluate(1, **options) - evaluator.evaluate(0, **options)


@pytest.fixture(scope="module")
def substudy():
    return fitted(table(), repairs=False)


def test_a_substudy_corrects_one_trait_and_its_error_is_included(substudy):
    found, known = (
        effect(substudy),
        effect(fitted(table(), False, replicates=None, proxies="sbp1", reliability={"sbp1": 0.64})),
    )
    assert substudy.posterior.traits == ("pressure",)
    assert abs(found.value - 1) < 2.5 * found.stderr < 0.5
    assert substudy.baselines(found).loc["least squares", "value"] > 1.5
    assert found.stderr > 1.2 * known.stderr
    assert not found.warnings
    assert "Reliability of 'pressure': 0.6" in found.summary()


def test_the_fit_is_the_classical_one():
    """With an unconfounded treatment, the maximum likelihood estimate of the noise has a closed form."""
    frame = table(share=1).assign(t=np.arange(2000) % 2)
    data = tb.LoggedData.from_frame(frame, **ROLES)
    module = tb.latent.FactorModel().fit(data).module
    noise = module.measurement.noise(None).detach() * data.schema.proxies[0].scale
    assert noise.tolist() == pytest.approx([((frame["sbp1"] - frame["sbp2"]).var() / 2) ** 0.5] * 2, rel=0.005)
    assert module.loadings[0] == module.loadings[1]


def test_a_substudy_of_the_high_readings_serves():
    frame = table(4000, share=1)
    found = effect(fitted(frame.assign(sbp2=frame["sbp2"].where(frame["sbp1"] > 130))))
    assert abs(found.value - 1) < 3 * found.stderr < 0.6
    assert "unequal_replicates" not in {each.code for each in found.findings}


def test_replicates_stand_beside_items_weights_and_clusters_and_are_saved_and_streamed(tmp_path):
    frame, rng = table(1500, 0.3), np.random.default_rng(1)
    other = rng.normal(size=1500)
    frame = frame.assign(**{f"q{j}": other + rng.normal(size=1500) for j in range(3)}, y=frame["y"] + other)
    frame = frame.assign(w=frame.index % 3 + 1, team=frame.index // 3, site=frame.index % 2)
    roles = {"replicates": {"pressure": "sbp*"}, "proxies": "q*", "weights": "w", "cluster": "team"}
    evaluator = fitted(frame, **roles)
    found = effect(evaluator, among="site=1")
    assert evaluator.posterior.traits == ("other proxies", "pressure")
    assert abs(found.value - 1) < 3 * found.stderr < 0.6
    evaluator.save(tmp_path / "fit")
    assert effect(tb.PolicyEvaluator.load(tmp_path / "fit"), among="site=1").value == pytest.approx(found.value)
    frame.to_parquet(tmp_path / "log.parquet")
    streamed = tb.PolicyEvaluator().fit(tb.data.ShardedLog.open(tmp_path / "log.parquet", **ROLES | roles))
    first, second = streamed.evaluate_all({"a": 1, "b": 0}, among="site=1")
    assert (first - second).value == pytest.approx(found.value, abs=0.3 * found.stderr)


def test_arrays_and_both_commands_take_them(substudy, tmp_path, monkeypatch):
    frame, expected = table(), effect(substudy)
    data = tb.LoggedData.from_arrays(
        treatment=frame["t"], outcome=frame["y"], replicates={"pressure": frame[["sbp1", "sbp2"]]}
    )
    np.testing.assert_array_equal(data.proxies, substudy.data.proxies)
    monkeypatch.chdir(tmp_path)
    frame.to_csv("log.csv", index=False)
    command = "evaluate log.csv --treatment t --outcome y --replicates pressure=sbp1,sbp2 --set repairs=false --json"
    document = json.loads(CliRunner().invoke(main, command.split()).stdout)
    assert document["differences"][0]["value"] == pytest.approx(expected.value, abs=1e-3)
    assert document["understood"]["reliabilities"][0]["repeated_rows"] == frame["sbp2"].count()
    command = "train data.path=log.csv data.treatment=t data.outcome=y data.replicates={pressure:[sbp1,sbp2]}"
    assert (
        CliRunner()
        .invoke(main, [*command.split(), "trainer.max_epochs=3", "repairs=false", "output_dir=run"])
        .exit_code
        == 0
    )
    trained = json.loads((tmp_path / "run/results.json").read_text())["differences"][0]["value"]
    assert trained == pytest.approx(expected.value, abs=expected.stderr / 2)
    assert "for the replicates sbp1, sbp2" in (tmp_path / "run/methods.txt").read_text()


def test_two_proxies_that_identify_nothing_are_told_which_role_would():
    frame = table(500, share=1).assign(t=np.arange(500) % 2)

    def advice(frame):
        evaluator = fitted(frame, replicates=None, proxies={"pressure": ["sbp1", "sbp2"]})
        return next(each.message for each in evaluator.findings if each.code == "unidentified_trait")

    assert "--replicates pressure=sbp1,sbp2" in advice(frame)
    unlike = advice(frame.assign(sbp2=frame["sbp2"] / 7.5))
    assert "pressure=" not in unlike
    assert all(flag in unlike for flag in ("--reliability", "--verified", "--seen-by-logger", "--affects-outcome"))


@pytest.mark.parametrize("change", [lambda values: values / 7.5, lambda values: 1.6 * values, lambda values: -values])
def test_readings_in_other_units_are_named(change):
    frame = table()
    data = tb.LoggedData.from_frame(frame.assign(sbp2=change(frame["sbp2"])), **ROLES)
    assert [(each.code, each.subject) for each in data.findings] == [("unequal_replicates", "sbp2")]


@pytest.mark.parametrize(
    ("columns", "roles", "message"),
    [
        ({}, {"replicates": {"pressure": "sbp1"}}, "two or more columns"),
        ({"sbp2": np.nan}, {}, "two or more columns with values"),
        ({"sbp1": lambda rows: rows["sbp1"].where(rows["sbp2"].isna())}, {}, "There are 0 such rows"),
        ({"sbp2": lambda rows: rows["sbp1"]}, {}, "copies of each other"),
        ({"sbp1": lambda rows: rows["sbp1"] > 140, "sbp2": lambda rows: rows["sbp3"] > 140}, {}, "only two values"),
        ({}, {"reliability": {"sbp1": 0.7}}, "comes from its replicates"),
        ({}, {"covariates": "sbp*"}, "two roles"),
        ({"a": lambda rows: rows["z"]}, {"views": {"a": "a", "b": "sbp3"}}, "the role replicates"),
    ],
)
def test_readings_that_cannot_serve_are_refused(columns, roles, message):
    with pytest.raises(tb.DataError, match=message):
        fitted(table(300).assign(**columns), **roles)
