"""The analytic likelihood against the Pyro model that it stands for, with every kind of proxy and repair."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.autograd.functional import jacobian
from torch.distributions import Normal
from torch.func import functional_call

from tests.logs import logged, mixed
from torchbal._internal.seeding import seeded
from torchbal.latent import Rows
from torchbal.latent.defining.nodes import standard_nodes
from torchbal.latent.fitting.analytic import AnalyticLikelihood
from torchbal.latent.fitting.information import Information
from torchbal.latent.fitting.likelihood import Likelihood, flat_gradient
from torchbal.latent.posteriors.recipe import Recipe
from torchbal.latent.settings import LatentTuning

FRAME = mixed(40).assign(x_size=lambda frame: frame["z"].gt(0).map({True: "big", False: "small"}) + frame["t"])
DATA = logged(FRAME.assign(site=FRAME.index % 2), covariates=["age", "site"], seen_by_logger="x_yes")
ROWS = Rows.of(DATA, "cpu")
ANY_MODEL = [
    ("paths", {"paths": [[0, 0], [6, 1]]}),
    ("missingness", {"proxies": [0, 1, 2]}),
    ("seen", {"proxy": 2}),
    ("covariate_curve", {"form": "product", "first": 0, "second": 1}),
]
FACTORS_ONLY = [
    ("shared_noise", {"proxies": [0, 3]}),
    ("response_style", {}),
    ("loading", {"proxy": 2, "place": 2}),
    ("trait_curve", {"form": "square", "first": 0, "second": 0}),
    ("shape", {"trait": 1}),
]
MODELS = {
    "one factor": ("factor", 1, []),
    "classes": ("classes", 3, []),
    "repaired classes": ("classes", 3, [*ANY_MODEL, ("tails", {"joint": False})]),
    "repaired factors": ("factor", 2, ANY_MODEL + FACTORS_ONLY),
    "heavy tails": ("factor", 2, [("tails", {"joint": True})]),
    "heavy tails and all else": ("factor", 2, [*ANY_MODEL, *FACTORS_ONLY, ("tails", {"joint": False})]),
}


@pytest.fixture(params=MODELS)
def likelihood(request):
    kind, dimensions, repairs = MODELS[request.param]
    repairs = tuple({"kind": name, "settings": settings} for name, settings in repairs)
    with seeded(0):
        module = Recipe(kind, {"dimensions": dimensions}, repairs=repairs).build(DATA.schema, "cpu").eval()
        module.start(ROWS)
        result = AnalyticLikelihood(module, ROWS, 16, weights=2 * torch.rand(40, dtype=torch.float64))
        result.move(result.point + 0.2 * torch.randn_like(result.point))
    module.noise_factor = 1.3
    return result


@pytest.mark.parametrize(("precision", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-4)])
def test_values_and_scores_are_those_of_the_pyro_model(likelihood, precision, tolerance):
    with torch.no_grad():
        nodes = likelihood.module.nodes(ROWS, 16)

    def by_pyro(point):
        return (
            functional_call(likelihood.module, likelihood._named(point), (ROWS, nodes.z)) + nodes.log_volume
        ).logsumexp(0)

    likelihood.precision, (weights,) = precision, likelihood.weights
    values, scores = by_pyro(likelihood.point).detach(), jacobian(by_pyro, likelihood.point)
    gradient = weights @ scores
    if likelihood.follows_draws:
        total = weights @ likelihood.module.log_likelihood(ROWS, likelihood.module.nodes(ROWS, 16))
        gradient = flat_gradient(total, likelihood.parameters.values())
    found = likelihood.by_row(), likelihood.row_scores(ROWS), *likelihood.unpenalized()
    torch.testing.assert_close(found, (values, scores, weights @ values, gradient), rtol=tolerance, atol=tolerance)


def test_a_heavy_tailed_fit_ends_at_a_maximum_of_the_likelihood_with_fresh_draws():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(600, 3))
    proxies = z @ rng.normal(size=(3, 7)) + rng.standard_t(2.5, (600, 7))
    frame = pd.DataFrame(proxies).add_prefix("x_").assign(t=z[:, 0] > rng.logistic(size=600), y=z[:, 0])
    data = logged(frame)
    rows, repairs = Rows.of(data, "cpu"), ({"kind": "tails", "settings": {"joint": False}},)
    with seeded(0):
        module = Recipe("factor", {"dimensions": 3, "warp": False}, repairs=repairs).build(data.schema, "cpu").eval()
        module.start(rows)
    assert AnalyticLikelihood(module, rows, 16).maximize()
    by_pyro = Likelihood(module, rows, 16)
    gradient = by_pyro()[1]
    assert gradient @ by_pyro.information().solve(gradient) < 1


@pytest.mark.parametrize("dimensions", [2, 5])
def test_stratified_draws_keep_their_moments_and_integrate_a_wide_law_alike_for_every_seed(dimensions):
    totals = []
    for seed in range(8):
        points, log_mass = standard_nodes(dimensions, 32, seed, LatentTuning(), stratified=True)
        torch.testing.assert_close(points.T @ points / 32, torch.eye(dimensions).double())
        log_ratio = (Normal(0.0, 1.3).log_prob(points) - Normal(0.0, 1.0).log_prob(points)).sum(1)
        totals.append(float((log_mass + log_ratio).logsumexp(0)))
    assert max(totals) < 0
    assert max(totals) - min(totals) < 0.002


def test_an_information_by_blocks_is_the_whole_one_without_the_rest():
    with seeded(0):
        scores, groups = torch.randn(30, 7, dtype=torch.float64), torch.tensor([0, 2, -1, 2, 0, 0, -1])
    prior = Information.of_prior(groups, 2.0)
    information = prior.plus(map(prior.squares, scores.split(11))).grown(3.0, 2.0)
    whole = 3 * scores.T @ scores * (groups[:, None] == groups) + torch.eye(7) / 2.0**2
    torch.testing.assert_close(information.solve(scores.T), torch.linalg.solve(whole, scores.T))
