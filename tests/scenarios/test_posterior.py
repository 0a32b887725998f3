import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS
from scipy import stats

from torchbal import DataError
from torchbal.scenarios import PaperScenario, Proxies, Simulator, load_scenario


def wide(**options):
    slopes = np.zeros((2, 8))
    slopes[0, :2] = 1
    proxies = [Proxies.per_dimension(8, 2, **options)]
    return Simulator(proxies=proxies, treatment_slopes=slopes, outcome_slopes=slopes, correlation=0.2)


@pytest.mark.parametrize("name", ["step", "multi", "nonlinear", "classes", "wide"])
def test_a_draw_is_exchangeable_with_the_true_z(name):
    """(Z, X, T) and (draw, X, T) have one distribution, so every moment of the two agrees."""
    scenario = wide(offsets=1.0) if name == "wide" else load_scenario(name)
    sample = scenario.sample(3000 if name == "nonlinear" else 20_000, seed=0)
    first, second = scenario.posterior(sample, draws=2, seed=0).z.unbind(1)
    seen = torch.cat([sample.data.proxies.nan_to_num(), torch.eye(3)[sample.data.treatment, :2]], dim=1)

    def moments(z):
        return torch.cat([(z[:, :, None] * seen[:, None]).flatten(1), z**2, (z - second) ** 2], dim=1)

    gaps = moments(first) - moments(sample.z)
    assert (gaps.mean(0).abs() < 4.5 * gaps.std(0) / len(gaps) ** 0.5).all()


def test_oracle_agrees_with_nuts():
    scenario = PaperScenario()
    sample = scenario.sample(12, seed=0)
    x = torch.tensor(sample.data.frame.filter(like="x").to_numpy())
    loadings = torch.tensor([1.0, -2.0, -1.0, 2.0, 4.0, 0.0, -2.0, -1.0, -3.0, 1.0]).double()

    def model():
        with pyro.plate("rows", len(x)):
            z = pyro.sample("z", dist.Normal(x.new_zeros(()), 1))
            pyro.sample("x", dist.Normal(z[:, None] * loadings, 4).to_event(1), obs=x)
            pyro.sample("t", dist.Categorical(logits=torch.stack([z / 2, -z / 2], -1)), obs=sample.data.treatment)

    with torch.random.fork_rng():
        torch.manual_seed(0)
        chain = MCMC(NUTS(model), num_samples=400, warmup_steps=80, disable_progbar=True)
        chain.run()
    exact = scenario.posterior(sample, draws=4000).z[..., 0].T
    nuts = chain.get_samples()["z"]
    assert (nuts.mean(0) - exact.mean(0)).abs().max() < 0.08
    assert stats.kstest(((nuts - exact.mean(0)) / exact.std(0)).flatten(), "norm").statistic < 0.03


def test_nonlinear_proxies_of_many_dimensions_have_no_oracle():
    scenario = wide(link="tanh")
    with pytest.raises(DataError, match="learned"):
        scenario.posterior(scenario.sample(50))
