"""What is balanced beyond the kernels: the means, and the bends and interactions that the search finds."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit

import torchbal as tb
from torchbal.estimators import KernelClass
from torchbal.estimators.saved.tunings import saved_tuning
from torchbal.estimators.specify.score_tests import Regression
from torchbal.estimators.specify.term_search import search_terms
from torchbal.estimators.weighting.embedded import Embedded
from torchbal.estimators.weighting.kernel_class import Basis
from torchbal.estimators.weighting.points import Points
from torchbal.estimators.weighting.terms import ChosenTerms, columns_of, standard_curve, term_values
from torchbal.estimators.weighting.tuning import CURRENT
from torchbal.latent import Draws
from torchbal.latent.rows import Sampling

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")
SMALL = KernelClass(lengthscales=(1.0,), max_rank=24)


def simulated(on_treatment, on_outcome, seed=1, n=1200):
    """Column 0 is a trait, 1 is correlated with it, and 6 and 7 are binary. The effect is 1."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(8, n))
    x[1], x[6:] = 0.6 * x[0] + 0.8 * x[1], x[6:] > 0
    treated = rng.random(n) < expit(0.5 * x[0] + on_treatment(x))
    outcome = treated + x[0] + on_outcome(x) + rng.normal(size=n)
    return torch.tensor(x.T), torch.tensor(treated).long(), torch.tensor(outcome)


def searched(x, treatment, outcome):
    points = Points(x[:, None, :1], x.new_zeros(len(x), 1), x[:, 1:])
    return search_terms(points, Embedded.of(x, treatment, outcome, Sampling(), 1.0), 2, CURRENT.terms)


def evaluated(x, treatment, outcome, tuning):
    frame = pd.DataFrame(x.numpy()).add_prefix("c").assign(t=treatment.numpy(), y=outcome.numpy())
    data = tb.LoggedData.from_frame(frame, treatment="t", outcome="y", proxies="c0", covariates=list(frame)[1:8])
    evaluator = tb.PolicyEvaluator(latent=Draws(x[:, None, :1]), balance=SMALL)
    evaluator._tuning = tuning
    return evaluator.fit(data)


@pytest.mark.parametrize(
    ("shape", "columns"),
    [
        (lambda x: np.abs(x[2]), (2,)),
        (lambda x: np.sin(3 * x[2]), (2,)),
        (lambda x: 2.0 * (x[3] > 0.8), (3,)),
        (lambda x: x[2] * x[6], (2, 6)),
        (lambda x: 2 * x[6] * x[7], (6, 7)),
        (lambda x: 0.5 * x[0] * x[4], (0, 4)),
    ],
)
def test_the_search_names_the_columns_and_spans_the_shape(shape, columns):
    x, treatment, outcome = simulated(lambda x: 0, shape)
    terms = [term for term, _ in searched(x, treatment, outcome)]
    assert columns in set(map(columns_of, terms))
    assert {column for term in terms for column in columns_of(term)} == set(columns)
    design, truth = np.c_[np.ones(len(x)), x, term_values(terms, x)], shape(x.T.numpy())
    assert np.var(truth - design @ np.linalg.lstsq(design, truth, rcond=None)[0]) < 0.1 * truth.var()


def test_a_bend_in_the_treatment_alone_is_found():
    found = searched(*simulated(lambda x: 0.6 * x[3] ** 2 - 0.6, lambda x: 0))
    assert {(columns_of(term), response) for term, response in found} == {((3,), "the treatment")}


def test_straight_covariates_a_rare_outcome_and_a_bend_in_the_trait_add_nothing():
    fired = 0
    for seed in range(8):
        x, treatment, outcome = simulated(lambda x: 0.5 * x[2], lambda x: x[3], seed)
        for own in (outcome, (outcome > 4).double(), outcome + x[:, 0].exp()):
            fired += bool(searched(x, treatment, own))
    assert fired <= 1


def test_the_linear_score_test_is_the_drop_in_squared_error():
    x, treatment, outcome = simulated(lambda x: 0, lambda x: 0.1 * x[2] ** 2)
    fit = Regression(Embedded.of(x, treatment, outcome, Sampling(), 1.0), torch.arange(len(x)), outcome, CURRENT.terms)
    fit.fit(x)
    before, after = (np.linalg.lstsq(own, outcome, rcond=None)[1][0] for own in (x, np.c_[x, x[:, 2] ** 2]))
    assert fit.test(x[:, 2:3] ** 2)[0].item() == pytest.approx((before - after) / before * (len(x) - 8), rel=1e-4)


def test_found_terms_remove_the_bias_and_are_named_and_saved(tmp_path):
    log = simulated(lambda x: 0.8 * x[2] * x[3], lambda x: np.sign(x[2]) * x[3])
    mended, plain = evaluated(*log, CURRENT), evaluated(*log, CURRENT.without_repairs())
    mended.save(tmp_path / "fit.torchbal")
    loaded = tb.PolicyEvaluator.load(tmp_path / "fit.torchbal")
    good, bad, again = (each.evaluate(1) - each.evaluate(0) for each in (mended, plain, loaded))
    assert abs(good.value - 1) < 2 * good.stderr < abs(bad.value - 1)
    assert (again.value, again.stderr) == pytest.approx((good.value, good.stderr))
    assert loaded._fitted.fit.embedding.basis.repairs == (
        "The weights also balance the interaction of 'c2' and 'c3', because it predicts the outcome and the treatment.",
    )
    assert not plain._fitted.fit.embedding.basis.repairs


def test_the_means_are_balanced_however_noisy_the_outcome():
    x, treatment, outcome = simulated(lambda x: x[2], lambda x: 0)
    outcome = outcome + 100 * torch.tensor(np.random.default_rng(5).normal(size=len(x)))
    now, before = (
        evaluated(x, treatment, outcome, own).evaluate(1).diagnostics.balance for own in (CURRENT, saved_tuning())
    )
    assert now["after"].abs().max() < 0.02 < 0.05 < before["after"].abs().max()


def test_features_and_their_slopes_are_those_of_the_joined_draws():
    x, treatment, outcome = simulated(lambda x: 0, lambda x: 2 * x[0] * x[2], n=300)
    noise = torch.tensor(np.random.default_rng(0).normal(size=(300, 5, 2)))
    points = Points(x[:, None, :1] + 0.3 * noise[..., :1], noise[..., 1].log_softmax(-1), x[:, 1:3])
    found = search_terms(points, Embedded.of(points.mean(), treatment, outcome, Sampling(), 1.0), 2, CURRENT.terms)
    terms = ChosenTerms([standard_curve("vee", 0, 0), *(term for term, _ in found)])
    basis, rows = Basis.fit(SMALL, points, treatment, outcome, 2, CURRENT, terms=terms)
    logs = points.log_weights.clone().requires_grad_()
    means = points._replace(log_weights=logs).mean()
    square = (logs.softmax(-1)[..., None] * (points.z**2 - 1)).sum(1) / 2**0.5
    kernels = (own(points.joined(), logs) for own in basis.maps)
    plain = torch.cat([means, square, term_values(basis.terms[1:], means), *kernels], 1)
    assert basis.terms[1:]
    torch.testing.assert_close(rows.features, plain.detach())
    slopes = rows.features.flip(0)
    torch.testing.assert_close(
        basis.draw_slopes(points, torch.eye(len(slopes)).double(), slopes), torch.autograd.grad(plain, logs, slopes)[0]
    )


@pytest.mark.parametrize(
    "spoiled",
    [
        lambda x, t, y: (x, t, y * 0),
        lambda x, t, y: (x, t, x.sum(1)),
        lambda x, t, y: (x, (torch.arange(len(t)) == 0).long(), y),
        lambda x, t, y: (torch.cat([x[:, :1], x[:, 6:], 1 - x[:, 6:], 0 * x[:, :1]], 1), t, y),
        lambda x, t, y: (x[:8], t[:8], y[:8]),
    ],
    ids=["constant", "no noise", "one treated", "collinear indicators", "few rows"],
)
def test_degenerate_logs_add_nothing(spoiled):
    assert not searched(*spoiled(*simulated(lambda x: 0, lambda x: 0)))


def test_a_treatment_that_one_column_decides_implicates_no_other():
    x, _, outcome = simulated(lambda x: 0, lambda x: 0)
    assert {columns_of(term) for term, _ in searched(x, (x[:, 2] > 0).long(), outcome)} <= {(2,)}
