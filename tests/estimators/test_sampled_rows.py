"""The regression and its weights under sampling weights, clusters and missing outcomes, and with no draws."""

import numpy as np
import pytest
import torch

import torchbal as tb
from torchbal.balance.sums import PolicyMoments
from torchbal.balance.value.steps import balancing_weights, held_out_residuals
from torchbal.estimators import DeepKernelClass, KernelClass
from torchbal.estimators.weighting.batch import Batch
from torchbal.estimators.weighting.embedded import fitted_total
from torchbal.estimators.weighting.embedding import Embedding, Standardized
from torchbal.estimators.weighting.folds import assign_folds
from torchbal.estimators.weighting.layer_class import LayerClass
from torchbal.estimators.weighting.row_classes import RowRule
from torchbal.estimators.weighting.sources import GivenDraws
from torchbal.estimators.weighting.terms import ChosenTerms
from torchbal.estimators.weighting.tuning import CURRENT
from torchbal.latent import Draws, Rows
from torchbal.latent.rows import Sampling

N = 300
COUNTS = torch.tensor(np.random.default_rng(1).integers(0, 4, N))


def simulated(traits=1, covariates=1):
    rng = np.random.default_rng(2)
    x, noise = torch.tensor(rng.normal(size=(N, 2))), torch.tensor(rng.normal(size=N))
    treatment = (x.sum(1) / 2 + torch.tensor(rng.logistic(size=N)) > 0).long()
    draws = Draws(x[:, None, :traits], x.new_zeros(N, 1))
    balanced, outcome = x[:, 1 : 1 + covariates], x[:, 0] + x[:, 1].sin() + treatment + noise
    return Batch(Rows(x[:, :0], balanced, treatment), outcome, balanced, ("age",)[:covariates], draws)


def embedded(batch):
    sample = Standardized.of(GivenDraws(batch.draws.z.shape[-1]), batch)
    embedding, rows, _ = Embedding.fit(sample, KernelClass(), ChosenTerms(), 2, CURRENT, False)
    return embedding, sample.points, rows


def treat_all(batch):
    """The value of treatment 1, its standard error, and the weights."""
    embedding, _, rows = embedded(batch)
    ridge, share = embedding.basis.regress(rows, 2), batch.sampling.relative(batch.outcome) / len(batch.outcome)
    target = PolicyMoments.of(rows.features, torch.stack([0 * share, share], 1))
    weights = balancing_weights(ridge, target)(rows.features, rows.treatment, rows.precision)
    scores = share * (rows.fitted(ridge)[:, 1] - fitted_total(ridge, target)) + weights * held_out_residuals(
        ridge, rows
    )
    scores = scores if rows.clusters is None else rows.clusters.bincount(scores)
    return embedding.in_units(weights @ rows.outcome), embedding.unit * float(scores.norm()), weights


def test_whole_weights_of_any_scale_act_as_repeated_rows():
    batch = simulated()
    value, error, weights = treat_all(batch._replace(sampling=Sampling(COUNTS.double())))
    assert treat_all(batch._replace(sampling=Sampling(1e-9 * COUNTS.double())))[:2] == pytest.approx((value, error))
    assert treat_all(batch.take(torch.arange(N).repeat_interleave(COUNTS)))[0] == pytest.approx(value, abs=error / 4)
    assert not weights[COUNTS == 0].any()


def test_rows_of_weight_zero_change_nothing():
    batch = simulated()._replace(sampling=Sampling(COUNTS.double()))
    spoiled = batch._replace(outcome=batch.outcome.masked_fill(COUNTS == 0, 1e12))
    assert treat_all(spoiled)[:2] == pytest.approx(treat_all(batch.take(COUNTS > 0))[:2])


def test_copies_in_a_cluster_count_once():
    batch, index = simulated(), torch.arange(N).repeat(4)
    value, error, _ = treat_all(batch)
    copies = batch.take(index)._replace(sampling=Sampling(clusters=index))
    assert treat_all(copies)[:2] == pytest.approx((value, error), abs=error / 20)


def test_rows_without_an_outcome_stay_in_the_population():
    batch = simulated()
    missing = (batch.draws.z[:, 0, 0] > 0) & (torch.arange(N) % 4 > 0)
    value, error, weights = treat_all(batch._replace(outcome=batch.outcome.masked_fill(missing, torch.nan)))
    assert not weights[missing].any()
    assert abs(value - treat_all(batch)[0]) < 1.5 * error < abs(value - treat_all(batch.take(~missing))[0])
    with pytest.raises(tb.DataError, match="has an outcome"):
        embedded(batch._replace(outcome=batch.outcome * torch.nan))


def test_with_nothing_to_balance_the_value_is_the_arms_mean():
    batch = simulated(traits=0, covariates=0)
    treated = batch.outcome[batch.rows.treatment == 1].numpy()
    assert treat_all(batch)[:2] == pytest.approx((treated.mean(), treated.std() / len(treated) ** 0.5), rel=0.01)


def test_covariates_alone_are_balanced_as_draws_would_be():
    batch = simulated(traits=0)
    as_draws = batch._replace(
        draws=batch.draws._replace(z=batch.balanced[:, None]), balanced=batch.balanced[:, :0], balanced_names=()
    )
    assert treat_all(batch)[0] == pytest.approx(treat_all(as_draws)[0], abs=0.01)


def test_folds_keep_clusters_whole_and_spread_a_rare_treatment():
    clusters = torch.arange(120) // 4 * 11
    treatment = (torch.arange(120) % 40 == 0).long()
    folds = assign_folds(treatment, clusters, 3, seed=1)
    assert (folds.view(30, 4) == folds[::4, None]).all()
    assert sorted(folds[treatment == 1].tolist()) == [0, 1, 2]


@pytest.mark.parametrize("balance", [LayerClass(tb.KernelBalanceLayer()), DeepKernelClass(steps=2)])
def test_other_classes_give_no_weight_to_a_missing_outcome(balance):
    batch, clusters = simulated(), torch.arange(N) // 3
    batch = batch._replace(outcome=batch.outcome.masked_fill(COUNTS == 0, torch.nan), sampling=Sampling(None, clusters))
    _, points, rows = embedded(batch)
    rule = RowRule.fit(balance, points, rows, 2, 0, {}, CURRENT.deep)
    weights = rule(torch.tensor([0.0, 1.0]).double().expand(N, 2))
    assert not weights[COUNTS == 0].any()
    np.testing.assert_allclose(weights @ points.mean() / N, points.mean().mean(0), atol=0.1)
    if isinstance(balance, DeepKernelClass):
        assert set(clusters.bincount(rule.state()["0.inside"].double()).tolist()) == {0, 3}
