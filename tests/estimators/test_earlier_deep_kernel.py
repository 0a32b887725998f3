"""The deep kernel that files without `shared_networks` keep."""

import numpy as np
import pytest
import torch
from torch import nn

from torchbal._internal.seeding import seeded
from torchbal.balance import Matern
from torchbal.estimators import DeepKernelClass
from torchbal.estimators.weighting.deep.earlier import training as deep_training
from torchbal.estimators.weighting.deep.earlier.cross_fit import _Fold, cross_fit
from torchbal.estimators.weighting.deep.earlier.kernel import DeepKernel, FeatureNetwork
from torchbal.estimators.weighting.deep.earlier.training import DeepSchedule, held_out_estimates, train_kernel
from torchbal.estimators.weighting.points import Points
from torchbal.estimators.weighting.tuning import CURRENT


def log(n=90, p=3):
    with seeded(0):
        z = torch.randn(n, 2, p, dtype=torch.float64)
        return z, torch.arange(n) % 2, torch.randn(n, dtype=torch.float64), torch.zeros(n, 2, dtype=torch.float64)


def ridge(features, outcome, gamma, at):
    """Ridge regression with a free constant."""
    centre, level = features.mean(0), outcome.mean()
    centred = features - centre
    slopes = np.linalg.solve(centred.T @ centred + gamma * np.eye(len(centre)), centred.T @ outcome)
    return level + (at - centre) @ slopes


def test_one_solve_gives_every_held_out_estimate():
    z, treatment, outcome, _ = log()
    features, aside = z[:, 0], torch.arange(90) >= 60
    estimates = held_out_estimates(features, torch.tensor(0.7).double(), treatment, outcome + 1, aside)
    for arm in range(2):
        donors, targets = (treatment == arm) & ~aside, (treatment == arm) & aside
        expected = ridge(features[donors].numpy(), outcome[donors].numpy() + 1, 0.7, features[targets].numpy())
        np.testing.assert_allclose(estimates[targets], expected, atol=1e-5)


def test_a_folds_weights_give_the_doubly_robust_estimate():
    z, treatment, outcome, logs = log()
    with seeded(0):
        kernel = DeepKernel(FeatureNetwork(3, 2, 4), Matern())
    inside, policy = torch.arange(90) < 30, z[:, 0, :2].softmax(1)
    points = Points.of(z, logs)
    fold = _Fold(kernel, points, inside, kernel.feature_map(points, max_rank=10).landmarks, gamma=0.1)
    features, gamma = fold.features.numpy(), float(fold.layer.gamma)
    donors = [(treatment == arm) & ~inside for arm in range(2)]
    fitted = np.stack([ridge(features[rows], outcome[rows].numpy(), gamma, features) for rows in donors], 1)
    first = fold.layer.solve_features(fold.features, treatment, policy).weights.numpy()
    scores = (policy.numpy() * fitted).sum(1) + first * (outcome.numpy() - fitted[range(90), treatment])
    assert float(fold.weights(treatment, policy) @ outcome) == pytest.approx(scores[inside].sum())


def test_each_network_is_blind_to_its_own_folds_outcomes(monkeypatch):
    z, treatment, _, logs = log()
    seen = []
    monkeypatch.setattr(deep_training, "train_kernel", lambda *given: seen.append(given[3].long().tolist()))
    rule = cross_fit(DeepKernelClass(), z, treatment, torch.arange(90.0), logs, 0, treatment >= 0, None, CURRENT.deep)
    applied = [fold.inside.nonzero()[:, 0].tolist() for fold in rule.folds]
    assert sorted(row for rows in applied for row in rows) == list(range(90))
    assert all(sorted(trained + own) == list(range(90)) for trained, own in zip(seen, applied, strict=True))


def test_training_finds_the_one_dimension_that_matters_from_nearly_collapsed_features():
    z, treatment, noise, logs = log(n=400, p=6)
    z = z[:, :1]
    with seeded(0):
        network = nn.Linear(6, 2, bias=False)
        network.weight.data *= 0.05
        points = Points(z, logs[:, :1], z[:, 0, :0])
        outcome = (1.5 * z[:, 0, 4]).cos() + 0.1 * noise
        train_kernel(DeepKernel(network, Matern()), points, treatment, outcome, DeepSchedule(60, 384, 0.05, 1.0, 96))
    sizes = network.weight.norm(dim=0)
    assert sizes[4] > 0.3
    assert sizes[4] > 5 * sizes[[0, 1, 2, 3, 5]].max()
