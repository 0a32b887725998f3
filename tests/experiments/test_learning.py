import pytest
import torch

from tests.experiments.running import results, run
from torchbal import DataError
from torchbal.estimators.methods import DirX
from torchbal.experiments.learning import BaselineLearning, LearningScenario
from torchbal.scenarios import load_scenario

# The treatment's effect given the proxies is normal, with mean 0.25 and variance 4 / (4 + 1.2²).
EFFECT = torch.distributions.Normal(0.0, (4 / 5.44) ** 0.5)
BEST = float(0.25 * EFFECT.cdf(torch.tensor(0.25)) + EFFECT.variance * EFFECT.log_prob(torch.tensor(0.25)).exp())


def test_the_layer_is_not_misled_by_the_reversal(tmp_path):
    quick = ["+method.learn_ips.method.network.hidden=[16]", "+method.learn_ips.method.network.batch_size=128"]
    run(tmp_path, "experiment=learning", "scenario=learn_reversal", "posterior=oracle", "replicates=1", *quick)
    table = results(tmp_path).set_index("method")
    regret = table["truth"] - table["estimate"]
    assert table["truth"].tolist() == pytest.approx([BEST] * 3, abs=2e-3)
    assert -0.002 < regret["learn_balanced"] < regret[["learn_ips", "learn_dirx"]].min() / 2


def test_the_worth_columns_give_a_policys_value_and_have_no_role():
    data = LearningScenario(load_scenario("reversal")).sample(50_000).data
    assert data.frame[["worth_0", "worth_1"]].mean().tolist() == pytest.approx([0, 0.25], abs=0.02)
    assert not data.describe().index.str.startswith("worth").any()


def test_an_ordinary_scenario_is_refused():
    with pytest.raises(DataError, match="needs a LearningScenario"):
        BaselineLearning(DirX()).evaluate(load_scenario("linear").sample(50).data, 0)
