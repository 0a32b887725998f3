import numpy as np
import pytest
import torch
from scipy import special, stats

from tests.logs import logged, mixed
from torchbal._internal.seeding import seeded
from torchbal.latent import FactorModel, Rows
from torchbal.latent.defining.distributions import (
    BinaryBlock,
    CategoricalBlock,
    NormalBlock,
    OrdinalBlock,
    SharedNormal,
)
from torchbal.latent.defining.nodes import standard_nodes
from torchbal.latent.defining.warp import Warp
from torchbal.latent.settings import LatentTuning

NAN = float("nan")


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.fixture(scope="module")
def fit():
    data = logged(mixed(), covariates="age")
    return FactorModel(1).fit(data), Rows.of(data, "cpu").take(slice(0, 40))


def test_normal_block_with_shared_noise_and_a_missing_value():
    loc, scale, directions = tensor([0.1, -1, 2]), tensor([0.5, 1, 2]), tensor([[1, 0.2], [-0.3, 1], [0.7, 0]])
    covariance = (scale.square().diag() + directions @ directions.T).numpy()
    expected = stats.multivariate_normal([0.1, 2], covariance[np.ix_([0, 2], [0, 2])]).logpdf([1, 0])
    assert NormalBlock(loc, scale, directions).log_prob(tensor([1, NAN, 0])).item() == pytest.approx(expected)


def test_discrete_blocks_ignore_what_is_missing():
    assert BinaryBlock(tensor([0.3, 5, -1])).log_prob(tensor([1, NAN, 0])).item() == pytest.approx(
        np.log(special.expit(0.3) * special.expit(1))
    )
    cuts = tensor([[-1e4, 0, 1.5, 1e4], [-1e4, 0, 1e4, 1e4], [-1e4, 0, 2, 1e4]])
    expected = (special.expit(0.4) - special.expit(0.4 - 1.5)) * special.expit(-0.7)
    assert OrdinalBlock(tensor([0.4, -0.7, 3]), cuts).log_prob(tensor([1, 1, NAN])).exp().item() == pytest.approx(
        expected
    )
    block = CategoricalBlock(tensor([1, 2, 0.5, 3, -1]), [3, 2])
    assert block.log_prob(tensor([2, NAN])).exp().item() == pytest.approx(special.softmax([1, 2, 0.5])[2])


def test_newton_terms_equal_autograd(fit):
    posterior, rows = fit
    module, z = posterior.module, torch.linspace(-2, 2, 40, dtype=torch.float64)[:, None].requires_grad_()
    sites = [site for name, site in module.sites(rows, z).items() if name.startswith("proxies")]
    assert len(sites) == 4
    (first,) = torch.autograd.grad(
        sum(site["fn"].log_prob(site["value"]).sum() for site in sites), z, create_graph=True
    )
    (second,) = torch.autograd.grad(first.sum(), z)
    measurement = module.measurement
    derivatives = measurement.derivatives(measurement.intercept[None], module.loadings, module.warp(rows), module.tails)
    gradient, curvature = derivatives(z)
    torch.testing.assert_close(gradient, first)
    torch.testing.assert_close(curvature[:, 0], -second)


def test_weighted_draws_match_a_fine_grid(fit):
    posterior, rows = fit
    grid = torch.linspace(-9, 9, 3601, dtype=torch.float64)
    with torch.no_grad():
        log_joint = posterior.module(rows, grid[:, None, None].expand(-1, 40, 1))
        marginal = posterior.module.log_likelihood(rows, posterior.module.nodes(rows))
    draws = posterior.draws(rows)
    for power in (1, 2):
        moment = (draws.log_weights.exp() * draws.z[..., 0] ** power).sum(1)
        torch.testing.assert_close(moment, grid**power @ log_joint.softmax(0), atol=3e-3, rtol=0)
    torch.testing.assert_close(marginal, log_joint.logsumexp(0) + np.log(0.005), atol=1e-3, rtol=0)


def test_row_scores_equal_a_loop_over_rows(fit):
    posterior, rows = fit
    likelihood, module = posterior.likelihood(rows), posterior.module
    likelihood.precision = torch.float64
    scores = likelihood.row_scores(rows)
    for i in (0, 7, 39):
        row = rows.take(slice(i, i + 1))
        with torch.no_grad():
            nodes = module.nodes(row)
        parts = torch.autograd.grad(module.log_likelihood(row, nodes).sum(), list(likelihood.parameters.values()))
        torch.testing.assert_close(scores[i], torch.cat([part.flatten() for part in parts]))


@pytest.mark.parametrize("dimensions", [1, 2, 5, 40])
def test_nodes_have_the_moments_of_a_normal(dimensions):
    points, log_mass = standard_nodes(dimensions, None, 3, LatentTuning())
    assert (log_mass.exp() @ points).abs().max() < 1e-12
    covariance = points.T @ (log_mass.exp()[:, None] * points)
    torch.testing.assert_close(covariance, torch.eye(dimensions, dtype=torch.float64), atol=1e-4, rtol=0)


def test_only_skewed_proxies_are_warped_and_the_jacobian_is_the_derivative():
    data = logged(mixed())
    rows, warp = Rows.of(data, "cpu"), Warp(data.schema)
    warp.start(rows)
    assert [column.name for column, bent in zip(data.schema.proxies, warp.bent, strict=True) if bent] == ["x_income"]
    column = int(warp.bent.nonzero())
    assert abs(stats.skew(warp(rows).proxies[:, column].numpy(), nan_policy="omit")) < 0.3
    slope = (warp(rows._replace(proxies=rows.proxies + 1e-8)).proxies - warp(rows).proxies)[:, column] / 1e-8
    torch.testing.assert_close(warp.log_jacobian(rows), slope.log().nan_to_num(), atol=1e-4, rtol=0)


def test_the_shared_normal_has_scipys_density_and_draws_with_its_covariance():
    loc, root = tensor([[1.0, -2.0], [0.0, 0.5]]), tensor([[1.5, 0.0], [-0.7, 0.4]])
    law, value = SharedNormal(loc, root), tensor([[[0.3, -1.0], [2.0, 0.0]]])
    expected = [
        stats.multivariate_normal(mean, root @ root.T).logpdf(own) for mean, own in zip(loc, value[0], strict=True)
    ]
    torch.testing.assert_close(law.log_prob(value), tensor([expected]))
    with seeded(0):
        draws = law.sample((20_000,))[:, 0]
    torch.testing.assert_close((draws.mean(0), draws.T.cov()), (loc[0], root @ root.T), rtol=0, atol=0.06)
