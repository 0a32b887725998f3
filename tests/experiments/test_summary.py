import numpy as np
import pandas as pd
import pytest

from torchbal.experiments.journal import Row
from torchbal.experiments.summary import compare, summarize, verdict


def test_errors_and_their_standard_error():
    errors = np.random.default_rng(0).normal(0.3, 0.4, (300, 64))
    rows = [Row("s", n, "m", None, 0, 0, 2 + error, 2.0) for n, cell in enumerate(errors) for error in cell]
    summary = summarize(pd.DataFrame(rows).astype({"gamma": float, "low": float, "high": float}))
    np.testing.assert_allclose(summary["rmse"], np.sqrt((errors**2).mean(1)))
    np.testing.assert_allclose(summary["bias"], errors.mean(1))
    np.testing.assert_allclose(summary["sd"], errors.std(1, ddof=1))
    assert summary["rmse_se"].mean() == pytest.approx(summary["rmse"].std(), rel=0.12)


@pytest.mark.parametrize(
    ("method", "gamma", "rmse", "rmse_se", "agrees", "matches"),
    [
        # The paper has 0.08 ± 0.01, 2.1 ± 0.01 and 0.40 ± 0.01 in these cells.
        ("optz", 0.2, 0.114, 0.0, True, True),
        ("optz", 0.2, 0.116, 0.0, False, False),
        ("optz", 0.2, 0.126, 0.01, True, True),
        ("optx", 0.2, 2.179, 0.0, True, True),
        ("optx", 0.2, 2.181, 0.0, False, False),
        ("ips", np.nan, 0.49, 0.0, False, True),
        ("ips", np.nan, 0.51, 0.0, False, False),
        ("ips", np.nan, np.nan, np.nan, False, False),
    ],
)
def test_the_rule_of_agreement(method, gamma, rmse, rmse_se, agrees, matches):
    cell = {"scenario": "step", "n": 2000, "method": method, "gamma": gamma, "rmse": rmse, "rmse_se": rmse_se}
    comparison = compare(pd.DataFrame([cell | {"bias": 0, "sd": 0}]))
    assert comparison["agrees"].tolist() == [agrees]
    assert verdict(comparison)[0].startswith(f"{int(matches)} of 1")
    assert len(verdict(comparison)) == 2 - matches
