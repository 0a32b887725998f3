import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.balance.reference import draw_problem, gram
from torchbal.balance import RBF, FeatureMap, embeddings, landmarks
from torchbal.errors import DataError


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-11])
@pytest.mark.parametrize("dimensions", [1, 2])
def test_features_reproduce_the_gram_matrix(dimensions, tolerance):
    z, _, _, log_weights = draw_problem(100, 8, dimensions)
    features = FeatureMap.fit(RBF(), z, tolerance=tolerance, max_rank=500)(z, log_weights)
    np.testing.assert_allclose(features @ features.T, gram(z, log_weights), atol=tolerance, rtol=0)


SHAPES = {
    "normal": lambda z, rng: z,
    "skewed": lambda z, rng: np.exp(z / 1.5),
    "heavy tails": lambda z, rng: z + 0.1 * rng.standard_t(2, z.shape),
    "two modes": lambda z, rng: z + 8 * (rng.random(z.shape) < rng.random((len(z), 1, 1))),
    "sorted": lambda z, rng: np.sort(z, 0),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_every_draw_is_covered_though_few_are_examined(shape):
    z = torch.from_numpy(SHAPES[shape](draw_problem(1500, 30)[0].numpy(), np.random.default_rng(0)))
    feature_map = FeatureMap.fit(RBF(0.4), z, tolerance=1e-9, max_rank=400)
    assert (1 - feature_map(z.reshape(-1, 1, 1)).square().sum(-1)).max() < 1e-8


def test_a_map_is_reproducible_and_applies_to_any_rows():
    z, _, _, log_weights = draw_problem(60, batch=(2,))
    z[1] *= 0.05
    feature_map = FeatureMap.fit(RBF(), z, tolerance=1e-6, max_rank=100)
    features = feature_map(z, log_weights)
    assert features.shape == (2, 60, feature_map.rank)
    assert (features[1, :, -1] == 0).all()
    again = FeatureMap.fit(RBF(), z, tolerance=1e-6, max_rank=100)
    for twin in (again, FeatureMap(RBF(), feature_map.landmarks.clone()), pickle.loads(pickle.dumps(feature_map))):
        assert torch.equal(twin(z, log_weights), features)
    assert_close(feature_map(z[:, 5:9], log_weights[:, 5:9]), features[:, 5:9])
    assert_close(FeatureMap(RBF(), feature_map.landmarks[0])(z, log_weights)[0], features[0])
    with pytest.raises(DataError, match="fitted on 1"):
        feature_map(z.repeat(1, 1, 1, 2))


def test_members_of_different_rank_can_be_pivoted_apart(monkeypatch):
    monkeypatch.setattr(landmarks, "tile_size", lambda device: 1)
    z = draw_problem(batch=(2,))[0]
    z[0] *= 0.05
    for member, features in zip(z, FeatureMap.fit(RBF(), z, tolerance=1e-9, max_rank=100)(z), strict=True):
        np.testing.assert_allclose(features @ features.T, gram(member), atol=1e-9)


def test_landmarks_survive_a_change_of_length_scale():
    z = draw_problem()[0]
    features = FeatureMap(RBF(5.0), FeatureMap.fit(RBF(), z, tolerance=1e-11, max_rank=100).landmarks)(z)
    np.testing.assert_allclose(features @ features.T, gram(z / 5), atol=1e-8)


def test_tiles_change_neither_values_nor_gradients(monkeypatch):
    z, _, _, log_weights = draw_problem(25, 4, 2, batch=(3,))
    feature_map = FeatureMap.fit(RBF(learn=True), z, tolerance=1e-6, max_rank=12)
    assert feature_map.rank == 12
    inputs = [z.requires_grad_(), log_weights.requires_grad_(), *feature_map.kernel.parameters()]

    def values_and_gradients():
        features = feature_map(z, log_weights)
        return features, *torch.autograd.grad(features.sin().sum(), inputs)

    expected = values_and_gradients()
    for size in (1, 500, 2500):
        monkeypatch.setattr(embeddings, "tile_size", lambda device, size=size: size)
        assert_close(values_and_gradients(), expected)
