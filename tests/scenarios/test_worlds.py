import numpy as np
import pandas as pd
import pytest

from torchbal import DataError
from torchbal.scenarios import load_scenario
from torchbal.scenarios.worlds import RandomWorlds


def test_a_seed_decides_the_world_whatever_the_size_and_a_family_gives_others():
    small, large = (load_scenario("worlds").sample(n, 3) for n in (50, 200))
    assert np.array_equal(small.world.slopes, large.world.slopes)
    pd.testing.assert_frame_equal(small.data.frame, RandomWorlds().sample(50, 3).data.frame)
    assert RandomWorlds(family=1).sample(50, 3).world.confounding != small.world.confounding
    fixed = [RandomWorlds(world=3).sample(50, seed) for seed in (0, 1)]
    assert {each.world.confounding for each in fixed} == {small.world.confounding}
    assert not fixed[0].data.frame.equals(fixed[1].data.frame)
    assert {RandomWorlds().sample(30, seed).z.shape[1] for seed in range(12)} == {1, 2, 3}
    with pytest.raises(DataError, match="traits"):
        RandomWorlds(traits=0)


@pytest.mark.parametrize("seed", range(3))
def test_the_effect_is_one_and_the_arms_are_confounded(seed):
    sample = RandomWorlds(family=5).sample(30_000, seed)
    frame, world, traits = sample.data.frame, sample.world, sample.z.numpy()
    known, treated, outcome = frame.filter(regex=r"^c\d").to_numpy(), frame["treatment"], frame["outcome"]
    chance, effects = world.chance(known, traits), outcome - world.untreated(known, traits)
    assert np.average(effects, weights=treated / chance) == pytest.approx(1, abs=0.04)
    assert abs(outcome[treated == 1].mean() - outcome[treated == 0].mean() - 1) > 0.2


@pytest.mark.parametrize(("traits", "seed"), [(1, 0), (1, 1), (3, 2)])
def test_the_true_traits_rank_uniformly_among_their_draws(traits, seed):
    """Simulation-based calibration: it fails if any likelihood differs from what is sampled."""
    scenario = RandomWorlds(family=5, traits=traits)
    sample = scenario.sample(320, seed)
    draws = scenario.posterior(sample, 16).z
    ranks = ((draws < sample.z[:, None]).sum(1) + 0.5) / 17
    assert ranks.mean(0).tolist() == pytest.approx([0.5] * traits, abs=0.05)
    assert ranks.var(0).tolist() == pytest.approx([1 / 12] * traits, abs=0.015)
    assert (draws.var(1).mean(0) < 0.5 * sample.z.var(0)).all()
