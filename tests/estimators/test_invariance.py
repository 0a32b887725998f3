"""How a table is laid out does not move an estimate: the order of its rows and columns, and their signs and units."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchbal as tb
from tests.logs import mixed
from torchbal._internal.symmetry import canonical_columns, canonical_order
from torchbal.data.measures.doses import Doses
from torchbal.latent import ProximalBridge
from torchbal.scenarios import Departures, load_scenario
from torchbal.testing.logs import DOSES, LOGS, World

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")


def departing(*departures, rows=600):
    frame = Departures(list(departures)).sample(rows, 11).data.frame
    return frame.rename(columns={"treatment": "t", "outcome": "y"}), {"covariates": ["c0", "c1"]}


def with_role(role):
    frame, roles = LOGS[role](World("trait", 500, np.random.default_rng(11)))
    return frame, {name: value for name, value in roles.items() if name != "proxies"}


def tangled():
    """Five skewed proxies of two traits that share noise, for which several sets of repairs fit about equally well."""
    rng = np.random.default_rng(11)
    z, covariates = rng.normal(size=(400, 2)), rng.normal(size=(400, 3))
    values = np.c_[z, covariates] @ rng.uniform(0, 1, (5, 5)) * 0.5 + z[:, :1] + 0.6 * rng.standard_t(6, (400, 5))
    frame = pd.DataFrame(np.c_[np.exp(values / 3), covariates], columns=[*(f"x{j}" for j in range(5)), "a", "b", "c"])
    treated = rng.random(400) < 1 / (1 + np.exp(-z[:, 0]))
    return frame.assign(t=treated * 1, y=treated + z.sum(1) + rng.normal(size=400)), {"covariates": ["a", "b", "c"]}


def simulated(name):
    data = load_scenario(name).sample(500, 11).data
    names = {column.name: f"x{j}" for j, column in enumerate(data.schema.proxies)}
    return data.frame.rename(columns=names | {data.schema.treatment: "t", data.schema.outcome: "y"}), {}


def of_every_type():
    frame = mixed(500, 11)
    return frame.assign(t=frame["t"].map({"a": 0, "b": 1, "c": 2})), {"covariates": ["age"]}


def bent_covariates():
    frame, roles = departing(rows=1000)
    return frame.assign(y=frame["y"] + 3 * frame["c0"].clip(lower=0.5) * frame["c1"]), roles


def bridged_dose():
    frame, roles = with_role("dose")
    return frame, roles | {"seen_by_logger": ["x0", "x1", "x2"], "affects_outcome": ["x3", "x4", "x5"]}


CASES = {
    "tangled": tangled,
    "every type": of_every_type,
    "classes": lambda: simulated("classes"),
    "a trained guide": lambda: simulated("nonlinear"),
    "informative gaps": lambda: departing("informative_gaps"),
    "detection limits": lambda: departing("detection_limits"),
    "response style": lambda: departing("response_style"),
    "careless rows": lambda: departing("careless"),
    "bent covariates": bent_covariates,
    "dose": lambda: with_role("dose"),
    "verified": lambda: with_role("verified"),
    "bridged dose": bridged_dose,
    "kernel bridge": lambda: with_role("dose"),
}


def rearranged(frame, roles, rng):
    """Rows and columns shuffled, and each numeric proxy or covariate and any dose times a factor of either sign."""
    frame = frame.iloc[rng.permutation(len(frame)), rng.permutation(frame.shape[1])].copy()
    for name in frame[[*frame.filter(regex="^x"), *roles.get("covariates", [])]].select_dtypes("number"):
        frame[name] *= rng.choice([-1, 1]) * (rng.lognormal(0, 3) if frame[name].nunique() > 12 else 1)
    unit = -rng.lognormal() if roles.get("dose") else 1
    roles = roles | {"covariates": list(rng.permutation(roles.get("covariates", [])))}
    return frame.assign(t=frame["t"] * unit), roles, unit


def fitted(frame, roles, unit=1, latent=None):
    data = tb.LoggedData.from_frame(frame, treatment="t", outcome="y", proxies="x*", **roles)
    evaluator = tb.PolicyEvaluator(latent=latent).fit(data)
    first, second = (evaluator.evaluate(unit * each) for each in (DOSES if roles.get("dose") else (1, 0)))
    return [first, second, first - second], sorted(each.code for each in first.findings)


@pytest.mark.parametrize("name", CASES)
def test_the_layout_of_a_table_moves_no_estimate_and_no_finding(name):
    (frame, roles), rng = CASES[name](), np.random.default_rng(list(CASES).index(name))
    latent = ProximalBridge(kernel=True) if name == "kernel bridge" else None
    estimates, findings = fitted(frame, roles, latent=latent)
    for _ in range(2):
        others, other_findings = fitted(*rearranged(frame, roles, rng), latent)
        assert other_findings == findings
        for one, other in zip(estimates, others, strict=True):
            assert other.value == pytest.approx(one.value, abs=0.1 * one.stderr)
            assert other.stderr == pytest.approx(one.stderr, rel=0.05)


@pytest.mark.parametrize(("departure", "code"), [("careless", "careless_rows"), ("response_style", "response_style")])
def test_ways_of_answering_are_found_in_reverse_scored_items(departure, code, tmp_path):
    frame, roles = departing(departure, rows=1500)
    frame = frame.assign(x2=6 - frame["x2"], x5=6 - frame["x5"])
    evaluator = tb.PolicyEvaluator().fit(
        tb.LoggedData.from_frame(frame, treatment="t", outcome="y", proxies={"trait": "x*"}, **roles)
    )
    (found,) = (each for each in evaluator.posterior.module.repairs if each.code == code)
    assert found.settings["mirrored"] == [2, 5]
    effect = evaluator.evaluate(1) - evaluator.evaluate(0)
    assert abs(effect.value - 1) < 3 * effect.stderr
    evaluator.save(tmp_path / "fit")
    assert tb.PolicyEvaluator.load(tmp_path / "fit").evaluate(1).value == pytest.approx(evaluator.evaluate(1).value)


@pytest.mark.parametrize("levels", [2, 5, None])
def test_canonical_orders_follow_the_values_alone(levels):
    rng = np.random.default_rng(0)
    for _ in range(20):
        values = rng.normal(size=(60, 7)) if levels is None else rng.integers(levels, size=(60, 7)).astype(float)
        rows, columns, factors = rng.permutation(60), rng.permutation(7), rng.choice([-1, 1], 7) * rng.lognormal(size=7)
        first, second = torch.tensor(values), torch.tensor((values * factors + 3)[rows][:, columns])
        one, other = (canonical_order(each, symmetric=True) for each in (first, second))
        np.testing.assert_array_equal(values[one], values[rows[other]])
        (one, signs), (other, other_signs) = map(canonical_columns, (first, second))
        np.testing.assert_array_equal(one, columns[other])
        np.testing.assert_array_equal(signs[columns] * np.sign(factors[columns]), other_signs)


def test_a_negated_dose_has_the_mirrored_law():
    doses = np.random.default_rng(0).lognormal(size=300).round(1) * (np.arange(300) % 3 > 0)
    law, negated = Doses.fit("t", doses), Doses.fit("t", -doses)
    assert negated.knots == tuple(-knot for knot in reversed(law.knots))
    assert negated.masses == law.masses[::-1]
    np.testing.assert_array_equal(negated.codes(-doses), len(law.cuts) - law.codes(doses))
