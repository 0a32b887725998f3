"""Every function class and every method against every role. They share the default model's fits."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchbal as tb
from tests.testing.parts import assert_right_or_refused, from_the_manual
from torchbal.data.support import _REFUSALS, roles_in_use
from torchbal.estimators import AdversarialClass, DeepKernelClass, KernelClass, methods
from torchbal.estimators.methods import Method, NetworkSettings, Result
from torchbal.roles import DESIGN, OPTIONAL
from torchbal.testing import check_roles
from torchbal.testing.logs import LOGS, World

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")
NEEDS_SUMS, ON_PROXIES = {"dose", "shards"}, DESIGN | {"shards"}
ON_DRAWS, LINEAR = ON_PROXIES | {"affects_outcome"}, {"counts", "imputation", "event", "cause", "entry", "shards"}
SMALL = {"network": NetworkSettings(hidden=(16,), learning_rate=0.03, batch_size=256, max_epochs=60, patience=8)}


def logged(role, rows=2000, confounder="trait"):
    frame, roles = LOGS[role](World(confounder, rows, np.random.default_rng(0)))
    return tb.LoggedData.from_frame(frame, treatment="t", outcome="y", **roles)


@pytest.mark.parametrize(
    ("balance", "refused"),
    [
        (KernelClass(kernel=from_the_manual("Cauchy")(2.0)), set()),
        (DeepKernelClass(steps=30, folds=2, starts=1, max_rank=32), set()),
        (from_the_manual("Riesz", "neural.md", ("Representer",))(steps=20, folds=2, max_rank=32), set()),
        (AdversarialClass(max_rounds=4), NEEDS_SUMS),
        (tb.KernelBalanceLayer(gamma=0.2, solver="lowrank", tolerance=1e-5), NEEDS_SUMS),
        (from_the_manual("Moments")(), NEEDS_SUMS),
    ],
    ids=lambda each: type(each).__name__,
)
def test_a_function_class_is_right_or_refuses(balance, refused):
    """The default class runs in the suite of the latent models."""
    assert_right_or_refused(balance, refused)


BATCHED = {"covariates", "missing_covariates", "cluster", "weights", "seen_by_logger", "reliability", "error_sd"}
METHODS = [
    (methods.Evaluator(), "trait", {"shards"}),
    (methods.Batched(tb.latent.FactorModel(1)), "trait", set(OPTIONAL) - BATCHED),
    (methods.OptZ(), "trait", ON_DRAWS),
    (methods.SimplexOptZ(), "trait", ON_DRAWS),
    (
        methods.TwoStageLeastSquares(),
        "trait",
        LINEAR | {"propensity", "reliability", "error_sd", "replicates", "verified"},
    ),
    (methods.StructuralEquations(), "trait", set(OPTIONAL) - {"covariates", "missing_covariates"}),
    (methods.LeastSquares(), "recorded", LINEAR),
    (methods.TunedOptX(), "recorded", ON_PROXIES),
    (methods.IPS(**SMALL), "recorded", ON_PROXIES),
    (methods.DirX(**SMALL), "recorded", ON_PROXIES),
    (methods.DoublyRobust(methods.DirX(**SMALL, folds=2), methods.OptZ()), "none", ON_DRAWS),
    # These are biased under any confounding, as their docstrings say.
    (methods.OptX(), "none", ON_PROXIES),
    (methods.DirZ(**SMALL, folds=2), "none", ON_DRAWS),
    (from_the_manual("Naive")(), "none", ON_PROXIES),
]


@pytest.mark.parametrize(("method", "confounder", "refused"), METHODS, ids=lambda each: type(each).__name__)
def test_a_method_is_right_or_refuses(method, confounder, refused):
    assert_right_or_refused(method, refused, confounder=confounder)


def test_the_pooled_network_refuses_the_same_roles_and_finds_no_effect_under_any_other():
    table = check_roles(methods.PooledDirZ(network=NetworkSettings(hidden=(2,), max_epochs=1), folds=2))
    assert set(table.index[table["verdict"] == "refused"]) == ON_DRAWS
    assert table["value"].dropna().abs().max() < 1e-9


def test_the_suite_has_every_role_and_every_method():
    assert set(LOGS) == set(_REFUSALS) == set(OPTIONAL)
    assert all(role in roles_in_use(logged(role, 200)) for role in set(OPTIONAL) - {"shards"})
    kinds = {each for each in map(vars(methods).get, methods.__all__) if issubclass(each, Method)}
    bases = {Method, methods.DirectMethod, methods.WeightingMethod}
    assert kinds - bases - {type(each[0]) for each in METHODS} == {methods.PooledDirZ}


class Ignoring(Method):
    """The evaluator without repairs, on the log as it would be read without one role."""

    supports = frozenset(OPTIONAL)
    subtracts = True

    def __init__(self, role):
        self.role = role

    def solve(self, problem):
        frame, roles = problem.data.frame, LOGS[self.role](World("trait", 200, np.random.default_rng(0)))[1]
        if self.role not in roles_in_use(problem.data):
            return methods.Evaluator(repairs=False).solve(problem)
        ignored = (self.role, *["horizon"] * (self.role == "event"), *["covariates"] * self.role.startswith("missing"))
        roles = {"proxies": "[ab]?"} | {name: given for name, given in roles.items() if name not in ignored}
        frame = frame.drop(columns="imputation", errors="ignore")
        data = tb.LoggedData.from_frame(frame, treatment="t", outcome="y", drop_incomplete=True, **roles)
        # One score does not identify a factor, whose fit would be arbitrary. The default takes it as it stands.
        latent = tb.latent.FactorModel(1) if len(data.schema.proxies) > 1 else None
        evaluator = tb.PolicyEvaluator(latent=latent, repairs=False).fit(data)
        effect = evaluator.evaluate(1) - evaluator.evaluate(0)
        # Without its cause, the log gives the time before any event, and the rest of the horizon is lost.
        effect = -effect if self.role == "cause" else effect
        return Result(effect.value, effect.stderr)


@pytest.mark.parametrize("role", sorted(set(OPTIONAL) - {"propensity", "dose", "shards"}))
def test_ignoring_a_role_is_found(role):
    """A propensity only adds precision here, and a dose or shards cannot be read without their role."""
    table = check_roles(Ignoring(role), roles=[role])
    assert table["verdict"].tolist() == ["right", "wrong"], table.to_string()
    assert np.isfinite(table["value"]).all()


class Undeclared(Method):
    def __init__(self, weighs):
        self.weighs = weighs

    def solve(self, problem):
        data = problem.data
        agreement = problem.policy.gather(1, data.treatment[:, None])[:, 0]
        if self.weighs and "w" in data.frame:
            agreement = agreement * torch.tensor(data.frame["w"].to_numpy())
        return Result(float(agreement @ data.outcome / agreement.sum()))


def test_a_method_that_declares_nothing_keeps_the_roles_that_it_reads():
    settings = {"confounder": "none", "roles": [*DESIGN, "covariates"]}
    assert_right_or_refused(Undeclared(weighs=False), DESIGN, **settings)
    assert_right_or_refused(Undeclared(weighs=True), DESIGN - {"weights", "counts"}, **settings)
    with pytest.raises(tb.DataError, match="Undeclared cannot use sampling weights"):
        Undeclared(weighs=False).evaluate(logged("weights", 200), 1)


@pytest.mark.parametrize("role", ["weights", "missing_outcomes", "dose", "cluster"])
def test_least_squares_is_one_baseline_and_equals_plain_weighted_least_squares(role):
    data = logged(role, 400)
    frame, policy = data.frame, 0.5 if role == "dose" else 1
    weights = frame["w"].to_numpy(float) if role == "weights" else np.ones(len(frame))
    design, seen = frame.filter(regex=r"^(x\d|c|t)$").assign(one=1.0), frame["y"].notna()
    root = np.sqrt(weights[seen])
    slopes = np.linalg.lstsq(design[seen].to_numpy() * root[:, None], frame["y"][seen] * root, rcond=None)[0]
    expected = np.average(design.assign(t=policy).to_numpy() @ slopes, weights=weights)
    found, evaluator = methods.LeastSquares().evaluate(data, policy), tb.PolicyEvaluator().fit(data)
    baseline = evaluator.baselines(evaluator.evaluate(policy)).loc["least squares"]
    assert found.value == pytest.approx(expected, abs=1e-9)
    assert (baseline["value"], baseline["stderr"]) == pytest.approx((found.value, found.stderr), rel=0.01)


def test_cross_fitting_needs_each_treatment_in_two_clusters():
    frame = pd.DataFrame({"site": np.arange(60) // 10, "x": np.sin(np.arange(60)), "y": np.cos(np.arange(60))})
    data = tb.LoggedData.from_frame(
        frame.assign(t=frame["site"] == 0), treatment="t", outcome="y", covariates="x", cluster="site"
    )
    with pytest.raises(tb.DataError, match="too few clusters"):
        methods.DirX().evaluate(data, True)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"part": "ips"}, "Give a latent model"),
        ({"roles": ["weight"]}, "no role 'weight'"),
        ({"confounder": "z"}, "'z'"),
    ],
)
def test_the_suite_refuses_bad_settings(settings, message):
    with pytest.raises(tb.DataError, match=message):
        check_roles(**{"part": methods.OptZ()} | settings)
