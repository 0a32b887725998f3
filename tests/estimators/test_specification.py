"""Every refit is a fit of the first specification, with only the fields that its question names replaced."""

import importlib
import pkgutil
from dataclasses import fields, replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchbal as tb
from tests.released.questions import by_score, effect
from torchbal.estimators import KernelClass, pipeline
from torchbal.estimators.fitting.specification import Specification
from torchbal.estimators.results.trace import Cause
from torchbal.latent import Posterior
from torchbal.scenarios.proximal import ZivichDesign

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")
SAVED = Path(__file__).parent / "saved"
# Each question, with the fields that it names. All test the direct effects and the terms again.
QUESTIONS = {
    "group": (lambda own: own.evaluate(1, among="region=north"), {"columns", "latent"}),
    "policy": (lambda own: own.evaluate(by_score), {"columns", "latent"}),
    "bootstrap": (lambda own: own.bootstrap({"all": 1}, 2), {"seed", "latent"}),
    "outcome": (lambda own: own.for_outcome("cost"), {"schema"}),
    "new log": (lambda own: own.apply(own.data.frame.iloc[100:]), set()),
    "second reading": (
        lambda own: own.evaluate(1).if_assigned_from_proxies,
        {"latent", "columns", "balance", "tuning"},
    ),
}
OF_THE_MODEL = [each.name for each in fields(Posterior) if each.name not in ("module", "rivals", "information")]
OF_THE_MODEL = [name for name in OF_THE_MODEL if name not in ("schema", "fingerprint", "converged")]


def load(name):
    return tb.PolicyEvaluator.load(SAVED / f"format-2-{name}.torchbal")


@settings(max_examples=18)
@given(st.sampled_from(["rivals", "repaired-classes", "weights-clusters"]), st.sampled_from(sorted(QUESTIONS)))
def test_a_refit_keeps_every_field_that_its_question_does_not_name(name, question):
    evaluator, (ask, named), made = load(name), QUESTIONS[question], []
    first, start = evaluator._specification, pipeline.Fit.__init__
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pipeline.Fit, "__init__", lambda self, own, *more: made.append(own) or start(self, own, *more))
        ask(evaluator)
    assert made
    for refit in made:
        for field in {each.name for each in fields(Specification)} - named - {"effects", "terms"}:
            assert getattr(refit, field) == getattr(first, field), field
        if refit.latent is not None:
            before, after = (
                [getattr(each, own) for own in OF_THE_MODEL] + [(odds, rival.recipe) for odds, rival in each.rivals]
                for each in (first.latent, refit.latent)
            )
            assert after == before


def test_a_group_that_refits_the_model_keeps_its_rivals():
    evaluator = load("style")
    half = effect(evaluator, among="half=1")
    assert "fitted again" in half.repairs[0]
    doubts = [each._trace.variance(Cause.RIVALS) for each in (half, effect(evaluator))]
    assert doubts[0] == pytest.approx(doubts[1], rel=0.5)
    assert doubts[0] > 0


@pytest.fixture(scope="module")
def plain():
    return load("weights-clusters")


def new_log(evaluator, **roles):
    usual = {"treatment": "treatment", "outcome": "outcome", "proxies": {"trait": "x*"}, "covariates": "c[0-9]"}
    return tb.LoggedData.from_frame(evaluator.data.frame.iloc[50:], **usual | roles)


def test_a_new_log_keeps_its_own_outcome_and_design(plain):
    data = new_log(plain, outcome="cost", cluster="site")
    applied = plain.apply(data)
    assert (applied.schema.outcome, applied.schema.design) == ("cost", {"cluster": "site"})
    assert effect(applied).value == pytest.approx(3, abs=3 * effect(applied).stderr)
    assert [each.code for each in applied.findings] == ["lost_role"]
    both = plain.apply(new_log(plain, outcome="cost", weights="w", cluster="site"))
    assert effect(both).value == pytest.approx(effect(plain.apply(data.frame).for_outcome("cost")).value)


@pytest.mark.parametrize(
    ("roles", "message"),
    [
        ({"treatment": "half"}, "has the treatment 'half'"),
        ({"covariates": ["c0", "c1", "score"]}, "has the covariate 'score'"),
        ({"covariates": "c0"}, "lacks the covariate 'c1'"),
        ({"proxies": "x[0-4]"}, "lacks the proxy 'x5'"),
        ({"seen_by_logger": "x0"}, "marks 'x0' as seen"),
        ({"affects_outcome": "x1"}, "marks 'x1' as affecting"),
    ],
)
def test_roles_that_the_model_cannot_serve_are_refused(plain, roles, message):
    with pytest.raises(tb.DataError, match=message):
        plain.apply(new_log(plain, **roles))


def test_a_linear_bridge_stays_linear_under_any_class_without_a_kernel():
    class Mine(KernelClass):
        pass

    data = ZivichDesign().sample(500).data
    classes = [KernelClass(), KernelClass(max_rank=159), Mine(), KernelClass(lengthscales=(1.0,), relevance=False)]
    linear = partial(tb.PolicyEvaluator, latent=tb.latent.ProximalBridge())
    usual, *others = (effect(linear(balance=each).fit(data)).value for each in classes)
    assert others == pytest.approx([usual] * 3, abs=1e-10)
    assert effect(linear(balance=KernelClass(kernel=tb.RBF())).fit(data)).value != pytest.approx(usual)


def test_a_file_keeps_its_own_tuning(tmp_path):
    loaded = load("rivals")
    posterior, tuning = loaded.posterior, loaded._tuning.changed(moment_penalty=30.0)
    recipe = replace(posterior.recipe, tuning=replace(posterior.recipe.tuning, grid_radius=3.0, prior_scale=1.0))
    evaluator = tb.PolicyEvaluator(latent=replace(posterior, recipe=recipe), balance=loaded.balance)
    evaluator._tuning = tuning
    evaluator.fit(loaded.data).save(tmp_path / "fit")
    again = tb.PolicyEvaluator.load(tmp_path / "fit")
    assert (again._tuning, again.posterior.module._tuning) == (tuning, recipe.tuning)
    assert not np.isclose(effect(again).stderr, effect(loaded).stderr)


# Sizes of work, which move an answer by rounding alone.
SIZES = ("CHUNK", "TILE", "AT_ONCE", "CACHE_BYTES", "MOST_KEPT", "MOST_SCORES", "MOST_ATTEMPTS", "SQUARED_RADIUS")
# These decide only what is said, or serve only the first choice of a model.
NOT_AFTER_LOADING = ("checks.model", "checks.weights", "checks.sampling", "checks.overlap", "questions.", "residuals")
NOT_AFTER_LOADING += ("checks.routes", "checks.propensities", "WORTH_NAMING", "GUIDE", "CHECKED_ROWS", "warp")
NOT_AFTER_LOADING += ("checks.follow_up", "checks.proxy_curves", "_GROUPING_STEPS", "_SECOND_AXIS", "_LEAST_STRENGTH")
# Guards against rounding, and parts of a method's or a file's definition.
FIXED = {
    "_NEGLIGIBLE": (1e-9, 1e-18),
    "_ROUNDING": (1e-11,),
    "_COLLINEAR": (1e-10,),
    "_SET_ASIDE": (1e6,),
    "_FAR": (1e4,),
    "_MOST_LOG2": (115,),
    "_LANDMARKS": (16,),
    "_DOSE_LANDMARKS": (48,),
    "MAX_RANK": (160,),
    "_TINY": (1e-100,),
    # The flexible model's functions, priors and starting values.
    **{"MOST_TRAITS": (3,), "_MOST_JOINT_FREQUENCY": (5.5,), "_COARSE_FREQUENCY": (3,), "_SHAPES": (6,)},
    **{"_SIDE_RANGES": (12,), "_RANGE_WIDTH": (0.25,), "_KNOTS": (11,), "_KNOT_REACH": (2.25,), "_BENDS": (3,)},
    **{"_LEAST": (0.02,), "_LEAST_OF_TREATMENT": (0.3,), "_LARGEST_SCALE": (10,), "_MOST_BENT_COVARIATES": (12,)},
    **{"_MOST_EXPLAINED": (0.7,), "_ORDERS": (3,), "_LOG_OF_ZERO": (-1e4,), "_LEAST_LOG": (-40,)},
    **dict.fromkeys(["NEARLY_ONE", "_NEARLY_ONE"], (1 - 1e-12,)),
    **{name: (code,) for code, name in enumerate(["CENSORED", "EVENT", "COMPETING"])},
    # Limits of what is accepted, which must not tighten.
    **{
        "_FEWEST_ROWS": (5,),
        "_MOST_UNOBSERVED": (0.1,),
        "_ROWS": (7,),
        "_MOST_FREE": (64,),
        "_MOST_COMBINATIONS": (256,),
    },
    "LOG_ROOT_2PI": (0.5 * np.log(2 * np.pi),),
    **{name: (place,) for place, name in enumerate(["_COARSE", "_FINE", "_FINEST", "_SPLINE", "_TENSOR_SPLINE"])},
}


def test_no_constant_outside_the_tuning_can_move_a_saved_answer():
    folders = [f"estimators.{name}" for name in ("specify", "fitting", "weighting", "checks", "questions")]
    loose = []
    for folder in (*folders, "balance.value", "latent.defining", "latent.fitting", "latent.posteriors"):
        package = importlib.import_module(f"torchbal.{folder}")
        for each in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            for name, value in vars(importlib.import_module(each.name)).items():
                excused = any(part in f"{each.name}.{name}" for part in SIZES + NOT_AFTER_LOADING)
                if type(value) in (int, float) and not excused and value not in FIXED.get(name, ()):
                    loose.append(f"{each.name}.{name}")
    assert loose == [], "Make each a field of Tuning or of LatentTuning."
