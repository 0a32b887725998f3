"""The peers answer the question that they are asked, and a scenario's own question goes only to its methods."""

import numpy as np
import pandas as pd
import pytest

import torchbal as tb
from tests.experiments.running import results, run
from torchbal.estimators.methods import Problem
from torchbal.experiments.studies.measure_peers import Disattenuated, VerifiedAlone


@pytest.mark.parametrize("method", [Disattenuated(), VerifiedAlone()])
def test_a_peer_follows_the_policy(method):
    rng = np.random.default_rng(0)
    z, error, noise = rng.normal(size=(3, 4000))
    t = np.digitize(z + rng.normal(size=4000), [-0.5, 0.5])
    frame = pd.DataFrame({"t": t, "y": 5 + t**2 + z + 0.1 * noise, "x": z + 0.5 * error, "known": z}).round(6)
    frame.loc[2000:, "known"] = np.nan
    roles = {"reliability": {"x": 0.8}} if isinstance(method, Disattenuated) else {"verified": "known"}
    data = tb.LoggedData.from_frame(frame, treatment="t", outcome="y", proxies="x", **roles)
    assert [method.evaluate(data, arm).value for arm in range(3)] == pytest.approx([5, 6, 9], abs=0.1)
    assert method.solve(Problem.of(data, 1, 2, None)).value == pytest.approx(-3, abs=0.1)


def test_a_method_that_cannot_answer_a_scenarios_question_gets_no_score(tmp_path):
    settings = "scenario=responses/frailty", "posterior=learned", "sizes=[200]", "replicates=1"
    run(tmp_path / "both", *settings, "methods=[responses/answer,peer/least_squares]")
    table = results(tmp_path / "both").set_index("method")
    assert "this scenario asks something else" in table.loc["peer/least_squares", "failure"]
    run(tmp_path / "other", *settings, "methods=[responses/answer]", "balance.gamma=1000")
    assert abs(results(tmp_path / "other")["estimate"][0] - table.loc["responses/answer", "estimate"]) > 0.01
