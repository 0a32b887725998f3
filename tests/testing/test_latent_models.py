"""Every latent model against every role, and what a module that declares nothing is taken to support."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from torch import nn

import torchbal as tb
from tests.testing.parts import assert_right_or_refused, from_the_manual
from torchbal.latent import (
    AutoModel,
    DeepVAE,
    Draws,
    FactorModel,
    FlexibleModel,
    GaussianMixture,
    LatentClasses,
    LatentModule,
    ProximalBridge,
    PyroModel,
    Training,
)
from torchbal.testing.logs import LOGS, World

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")
BLOCKS, SCORES, QUICK = {"views", "verified"}, {"reliability", "error_sd"}, Training(max_epochs=3)
NO_BRIDGE, NO_FACTORS = SCORES | {"replicates", "verified", "propensity"}, BLOCKS | {"replicates"}


@pytest.mark.parametrize(
    ("model", "refused", "settings"),
    [
        (AutoModel(), set(), {}),
        (FactorModel(), BLOCKS, {}),
        (FlexibleModel(), NO_FACTORS | SCORES, {}),
        (LatentClasses(2), NO_FACTORS, {"confounder": "class"}),
        (GaussianMixture(2), NO_FACTORS, {"confounder": "class", "training": QUICK}),
        (DeepVAE(1, hidden=4, ensemble=0), NO_FACTORS, {"training": QUICK}),
        (ProximalBridge(), NO_BRIDGE, {}),
        (ProximalBridge(kernel=True), NO_BRIDGE, {}),
        (PyroModel(from_the_manual("HeavyTails")), NO_FACTORS | SCORES | {"seen_by_logger", "dose"}, {}),
    ],
    ids=lambda each: type(each).__name__,
)
def test_a_latent_model_is_right_or_refuses(model, refused, settings):
    assert_right_or_refused(model, refused, **settings)


def logged(role, rows=2000):
    frame, roles = LOGS[role](World("trait", rows, np.random.default_rng(0)))
    return tb.LoggedData.from_frame(frame, treatment="t", outcome="y", **roles)


class Undeclared(LatentModule):
    """It can honour a known reliability and a logger that saw the last two proxies, and starts at zero slopes."""

    def __init__(self, schema, honours):
        super().__init__(schema, dimensions=1)
        self.known = schema.proxies[0].noise if honours else None
        self.sees = honours and len(schema.proxies) > 2
        self.loadings = nn.Parameter(torch.full((len(schema.proxies),), 0.6))
        self.log_noise = nn.Parameter(torch.zeros(len(schema.proxies)))
        self.treatment = nn.ParameterList([torch.zeros(1), torch.zeros(2)])

    def model(self, rows):
        with self.plate(rows):
            z = pyro.sample("z", dist.Normal(rows.proxies.new_zeros(1), 1.0).to_event(1))
            proxies = dist.Normal(z * self.loadings, self.known or self.log_noise.exp())
            pyro.sample("proxies", proxies.to_event(1), obs=rows.proxies.nan_to_num())
            odds = z @ self.treatment[0] + (rows.proxies[:, -2:].nan_to_num() @ self.treatment[1] if self.sees else 0)
            pyro.sample("treatment", dist.Bernoulli(logits=odds), obs=rows.treatment.to(odds))


def test_a_module_that_declares_nothing_keeps_the_roles_that_it_honours():
    roles = ["seen_by_logger", "reliability", "views", "verified"]
    assert_right_or_refused(PyroModel(lambda schema: Undeclared(schema, honours=True)), BLOCKS, roles=roles)
    for role in roles:
        with pytest.raises(tb.DataError, match=f"Undeclared cannot .* the role {role}"):
            PyroModel(lambda schema: Undeclared(schema, honours=False)).fit(logged(role, 200))


def test_a_false_declaration_is_found_and_a_misspelt_one_is_refused():
    def declaring(*roles):
        return PyroModel(type("Mine", (from_the_manual("HeavyTails"),), {"supports": set(roles)}))

    table = tb.testing.check_roles(declaring("seen_by_logger"), roles="seen_by_logger")
    assert table["verdict"].tolist() == ["right", "wrong"]
    with pytest.raises(tb.DataError, match=r"must be a set of names from .*'covariate'"):
        declaring("covariate").fit(logged("cluster", 200))


def test_given_draws_are_balanced_with_the_proxies_that_affect_the_outcome():
    data = logged("affects_outcome")
    draws = FactorModel().fit(data).draws(data)
    given, fitted = (tb.PolicyEvaluator(latent=latent, repairs=False).fit(data) for latent in (draws, FactorModel()))
    assert given.evaluate(1).value == pytest.approx(fitted.evaluate(1).value, abs=1e-3)
    counted = logged("counts", 200)
    with pytest.raises(tb.DataError, match=r"your own draws .* the role counts"):
        tb.PolicyEvaluator(latent=Draws(torch.zeros(len(counted), 1, 1))).fit(counted)
