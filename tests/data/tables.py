"""A small log with a column of every type."""

import numpy as np
import pandas as pd
import torch

from torchbal.data import LoggedData

ROLES = {"treatment": "arm", "outcome": "score", "proxies": "item_*", "covariates": ["age", "city"]}


def make_table(rows=60, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "arm": rng.permutation(np.resize(["math", "vocab"], rows)),
            "score": rng.normal(2000, 900, rows).round(2),
            "item_1": rng.normal(size=rows).round(4),
            "item_2": rng.permutation(np.resize([0, 1], rows)),
            "item_3": rng.permutation(np.resize([1, 2, 3, 4, 5], rows)),
            "age": rng.integers(18, 80, rows),
            "city": rng.permutation(np.resize(["Genève", "Köln", "São Paulo"], rows)),
        }
    )


def logged(frame, **changes):
    return LoggedData.from_frame(frame, **{**ROLES, **changes})


def assert_same_tensors(actual, expected):
    for name in ("proxies", "covariates", "treatment", "outcome"):
        torch.testing.assert_close(getattr(actual, name), getattr(expected, name), equal_nan=True, msg=name)
