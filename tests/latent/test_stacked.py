"""A stack of likelihoods against each of its members alone."""

from copy import deepcopy

import pandas as pd
import pytest
import torch

from tests.latent.test_analytic import ANY_MODEL, FACTORS_ONLY
from tests.logs import confounded, logged, mixed
from torchbal._internal.seeding import seeded
from torchbal._internal.stacking import ModuleStack
from torchbal.latent import AutoModel, FactorModel, LatentClasses, Rows
from torchbal.latent.choosing import given
from torchbal.latent.fitting import together
from torchbal.latent.fitting.analytic import AnalyticLikelihood
from torchbal.latent.fitting.stacked import StackedLikelihood
from torchbal.latent.posteriors.recipe import Recipe
from torchbal.latent.rows import rows_of
from torchbal.latent.settings import LatentTuning
from torchbal.scenarios import load_scenario

CPU = torch.device("cpu")
MODELS = {
    "one factor": ("factor", 1, []),
    "classes": ("classes", 3, []),
    "repaired classes": ("classes", 3, ANY_MODEL),
    "repaired factors": ("factor", 2, ANY_MODEL + FACTORS_ONLY),
}


def log(seed, rows=80):
    frame = mixed(rows, seed).assign(x_size=lambda frame: frame["z"].gt(0).map({True: "big", False: "small"}))
    return logged(frame.assign(site=frame.index % 2), covariates=["age", "site"], seen_by_logger="x_yes")


def members(name, count=3):
    kind, dimensions, repairs = MODELS[name]
    repairs = tuple({"kind": name, "settings": settings} for name, settings in repairs)
    options = {"dimensions": dimensions} | ({"warp": False} if kind == "factor" else {})
    for seed in range(count):
        rows = Rows.of(data := log(seed), CPU)
        with seeded(seed):
            module = (
                Recipe(kind, options, repairs=repairs, tuning=LatentTuning(stacks=True)).build(data.schema, CPU).eval()
            )
            module.start(rows)
            for value in module.parameters():
                value.data += 0.05 * torch.randn_like(value)
            weights = torch.rand(rows.size, dtype=torch.float64) + 0.5
        yield AnalyticLikelihood(module, rows, 16, weights=weights / weights.mean())


@pytest.fixture
def exact(monkeypatch):
    monkeypatch.setattr(AnalyticLikelihood, "precision", torch.float64)
    monkeypatch.setitem(StackedLikelihood.__init__.__kwdefaults__, "precision", torch.float64)


@pytest.fixture
def stacks(monkeypatch):
    """The sizes of the stacks that `maximize_together` forms."""
    sizes, as_stack = [], together._as_stack
    monkeypatch.setattr(together, "_as_stack", lambda alike, *rest: sizes.append(len(alike)) or as_stack(alike, *rest))
    return sizes


@pytest.mark.parametrize("name", MODELS)
def test_draws_scores_and_influence_are_those_of_each_member(name, exact):
    alone = list(members(name))
    rows = rows_of(map(torch.stack, zip(*(each.chunks[0] for each in alone), strict=True)))
    weights = torch.stack([each.weights[0] for each in alone])
    stack = StackedLikelihood(ModuleStack.of([each.module for each in alone], CPU), rows, weights, 16)
    draws, scores = stack.weighted_draws(), stack.scores()
    slopes = draws.log_weights.sin()
    influence, rest, at_maximum = stack.influence(slopes)
    assert not at_maximum.any()
    for place, member in enumerate(alone):
        torch.testing.assert_close([each[place] for each in draws], list(member.weighted_draws()))
        torch.testing.assert_close(scores[place], member.scores())
        direction = torch.linalg.solve(member.information().plain, member.pull_back(slopes[place], None)[:, 0])
        torch.testing.assert_close(influence[place], weights[place] * (member.scores() @ direction))
        torch.testing.assert_close(rest[place], direction.square().sum() / 9)


@pytest.mark.parametrize("name", MODELS)
def test_a_member_takes_the_steps_that_it_takes_alone(name, exact, stacks, monkeypatch):
    # Over hundreds of steps on so few rows, rounding errors would grow.
    monkeypatch.setattr(AnalyticLikelihood, "rounds", 3)
    # The rough information of a single model is in float32.
    information = AnalyticLikelihood._information_of
    monkeypatch.setattr(AnalyticLikelihood, "_information_of", lambda self, *given: information(self, *given[:2]))
    stacked, alone = list(members(name)), list(members(name))
    stacked[1].module.noise_factor = alone[1].module.noise_factor = 1.3
    maxima = together.maximize_together(stacked)
    assert stacks == [3]
    for found, member, single in zip(maxima, stacked, alone, strict=True):
        start = single.point
        assert found.reached == single.maximize()
        assert (single.point - start).abs().max() > 0.1
        assert member.work == single.work
        torch.testing.assert_close(member.point, single.point, atol=1e-6, rtol=0)
        torch.testing.assert_close(found.information.plain, single.information().plain, atol=1e-3, rtol=1e-5)


@pytest.mark.parametrize(("model", "fewest"), [(FactorModel(1), 2), (LatentClasses(2), 2), (AutoModel(), 5)], ids=repr)
def test_a_batch_of_quick_fits_is_stacked_and_ends_as_each_would_alone(model, fewest, stacks):
    logs = [logged(confounded(300, seed)) for seed in range(3)]
    for posterior, data in zip(model.fit_batch(logs), logs, strict=True):
        alone = model.fit(data)
        assert (posterior.converged, posterior.recipe) == (alone.converged, alone.recipe)
        # Rounding moves the parameters most where they make no difference, as when all arms' logits rise together.
        torch.testing.assert_close(posterior.draws(data), alone.draws(data), atol=1e-4, rtol=0)
        torch.testing.assert_close(posterior.information, alone.information, atol=0.05, rtol=1e-4)
    assert stacks.count(3) >= fewest


def test_searches_that_take_different_paths_each_try_what_they_would_alone(stacks):
    names = ["step", "classes", "multi", "step", "classes"]
    logs = [load_scenario(name).sample(250, seed).data for seed, name in enumerate(names)]
    found = AutoModel(repairs=False).fit_batch(logs)
    assert len({each.description for each in found}) >= 3
    assert max(stacks) > 1
    for posterior, data in zip(found, logs, strict=True):
        alone = AutoModel(repairs=False).fit(data)
        pd.testing.assert_frame_equal(pd.DataFrame(posterior.comparison), pd.DataFrame(alone.comparison), atol=1e-4)


def test_other_noises_are_one_stack(stacks):
    data = logged(confounded(300))
    posterior, rows = FactorModel(1).fit(data), Rows.of(data, CPU)
    for factor, model in zip([0.7, 1.5], posterior._with_noises([0.7, 1.5], rows, None), strict=True):
        alone = posterior.with_noise(factor, rows).module
        assert (alone.treatment.slopes - posterior.module.treatment.slopes).abs().max() > 0.01
        torch.testing.assert_close(model.draws(data), posterior.with_noise(factor, rows).draws(data), atol=1e-5, rtol=0)
    assert stacks == [2]


@pytest.mark.parametrize(("kind", "count"), [("factor", 1), ("factor", 2), ("classes", 3)])
def test_a_stack_starts_where_each_member_would(kind, count):
    logs, options = [log(seed, 150) for seed in range(3)], {"warp": False} if kind == "factor" else {}
    rows = rows_of(map(torch.stack, zip(*(Rows.of(data, CPU) for data in logs), strict=True)))
    stack = given._started(Recipe(kind, {"dimensions": count} | options), logs[0].schema, rows)
    for place, data in enumerate(logs):
        module = deepcopy(stack.module)
        with seeded(0):
            module.start(Rows.of(data, CPU))
        module.measurement.log_noise.data.exp_().sub_(module.measurement.noise_floor).log_()
        torch.testing.assert_close(
            {name: value[place] for name, value in stack.state.items()},
            {name: module.state_dict()[name] for name in stack.state},
        )
