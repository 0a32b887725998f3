"""The one weighted regression and its sums by cluster, against NumPy and pandas."""

import numpy as np
import pandas as pd
import pytest
import torch

from torchbal._internal.regression import WeightedRegression, cluster_sums, standardize

RNG = np.random.default_rng(0)
DESIGN, RESPONSE, WEIGHTS = RNG.normal(size=(2, 30, 3)), RNG.normal(size=(2, 30)), RNG.uniform(0, 2, (2, 30))


@pytest.mark.parametrize("penalty", [None, 0.5, np.array([0.0, 1.0, 2.0]), np.eye(3) + 0.3])
def test_slopes_and_row_weights_are_those_of_least_squares_on_stacked_rows(penalty):
    design, response, weights = map(torch.tensor, (DESIGN, RESPONSE, WEIGHTS))
    fit = WeightedRegression(design, weights, penalty if penalty is None else torch.tensor(penalty, dtype=float))
    prior = (
        np.linalg.cholesky(penalty).T
        if np.ndim(penalty) == 2
        else np.eye(3) * np.sqrt(0 if penalty is None else penalty)
    )
    for member, root in enumerate(np.sqrt(WEIGHTS)):
        stacked = np.r_[root[:, None] * DESIGN[member], prior], np.r_[root * RESPONSE[member], np.zeros(3)]
        np.testing.assert_allclose(fit.slopes(response)[member], np.linalg.lstsq(*stacked, rcond=None)[0])
    contrast = torch.tensor([1.0, -2.0, 0.5], dtype=float)
    torch.testing.assert_close(
        (fit.row_weights(contrast.expand(2, 3)) * response).sum(1), fit.slopes(response) @ contrast
    )


def test_a_copied_column_changes_no_residual():
    design, response = torch.tensor(DESIGN[0]), torch.tensor(RESPONSE.T)
    twice = WeightedRegression(design[:, [0, 1, 2, 0]], rtol=1e-10)
    torch.testing.assert_close(twice.residuals(response), WeightedRegression(design).residuals(response))


def test_each_member_has_its_own_clusters():
    clusters = np.stack([RNG.choice([-5, 2**60, 2**60 + 1], 30), RNG.integers(0, 8, 30)])
    found = cluster_sums(torch.tensor(DESIGN), torch.tensor(clusters))
    for member in (0, 1):
        expected = pd.DataFrame(DESIGN[member]).groupby(clusters[member]).sum()
        np.testing.assert_allclose(found[member, : len(expected)], expected)
        assert not found[member, len(expected) :].any()


def test_standardizing_survives_huge_and_constant_columns():
    values = np.c_[DESIGN[0, :, 0], np.full(30, 0.1)]
    found, origin, unit = standardize(torch.tensor(values * [1e200, 1]), torch.tensor(WEIGHTS[0]))
    mean = np.average(values[:, 0], weights=WEIGHTS[0])
    deviation = np.average((values[:, 0] - mean) ** 2, weights=WEIGHTS[0]) ** 0.5
    np.testing.assert_allclose(found, np.c_[(values[:, 0] - mean) / deviation, np.zeros(30)])
    np.testing.assert_allclose([origin, unit], [[1e200 * mean, 0.1], [1e200 * deviation, 1]])
