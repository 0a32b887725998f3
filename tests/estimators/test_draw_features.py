import pytest
import torch

from torchbal._internal.seeding import seeded
from torchbal.balance import RBF, FeatureMap, Linear, Matern, Polynomial
from torchbal.estimators.weighting.draw_features import DrawFeatures
from torchbal.estimators.weighting.points import Points


@pytest.mark.parametrize("lengthscale", [0.6, 2.0])
def test_interpolating_between_landmarks_gives_the_feature_maps_own_values(lengthscale):
    with seeded(0):
        points = Points(*(torch.randn(shape).double() for shape in [(300, 5, 1), (300, 5), (300, 2)]))
        slopes = torch.randn(300, 120).double()
    feature_map = FeatureMap.fit(RBF(lengthscale), points.joined(), tolerance=1e-9, max_rank=120)
    features = DrawFeatures.of(feature_map, points)
    assert features.to_landmarks is not None
    torch.testing.assert_close(features.means(), feature_map(points.joined(), points.log_weights), rtol=0, atol=1e-9)
    first_draws = feature_map(points.joined()[:, :1])
    torch.testing.assert_close(
        features.values(torch.eye(len(slopes)).double(), slopes)[:, 0], (first_draws * slopes).sum(1), rtol=0, atol=1e-9
    )


@pytest.mark.parametrize(
    "kernel", [RBF([1.0, 2.0, 0.7, 3.0]), RBF(0.01), Linear(2.0), 0.1 * Polynomial(3, 2.0), Matern()]
)
def test_every_shortcut_gives_the_feature_maps_own_values(kernel):
    with seeded(0):
        points = Points(*(torch.randn(shape).double() for shape in [(80, 5, 2), (80, 5), (80, 2)]))
        feature_map = FeatureMap.fit(kernel, points.joined(), tolerance=1e-7, max_rank=30)
        slopes = torch.randn(80, feature_map.rank).double()
    features = DrawFeatures.of(feature_map, points)
    torch.testing.assert_close(features.means(), feature_map(points.joined(), points.log_weights), rtol=0, atol=1e-9)
    last_draws = feature_map(points.joined()[:, -1:])
    torch.testing.assert_close(
        features.values(torch.eye(len(slopes)).double(), slopes)[:, -1], (last_draws * slopes).sum(1), rtol=0, atol=1e-9
    )
