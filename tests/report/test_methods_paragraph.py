"""Each sentence of the methods paragraph appears on the fits where it is true, and on no other."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit

import torchbal as tb
from torchbal.answers.answer import Answer
from torchbal.latent import DeepVAE, Draws, Training
from torchbal.report import methods_paragraph
from torchbal.report.latex import latex_text
from torchbal.scenarios.proximal import ZivichDesign

pytestmark = pytest.mark.filterwarnings("ignore::torchbal.TorchbalWarning")


def simulate(n=400):
    rng = np.random.default_rng(0)
    z, c = rng.normal(size=(2, n))
    frame = pd.DataFrame(z[:, None] + 0.7 * rng.normal(size=(n, 4))).add_prefix("x")
    t = (rng.random(n) < (chance := expit(frame["x0"]))).astype(int)
    frame = frame.assign(z=z, c=c, t=t, y=t + z + rng.normal(size=n), w=rng.integers(1, 4, n), site=np.arange(n) // 4)
    return frame.assign(
        coin=rng.integers(2, size=n),
        three=rng.integers(3, size=n),
        third=1 / 3,
        chance=np.where(t, chance, 1 - chance),
        false=np.where(t, 0.1, 0.9),
        gaps=frame["y"].mask(rng.random(n) < 0.1),
        time=np.exp(frame["y"] / 3),
        ended=rng.random(n) < 0.8,
        known=frame["z"].where(rng.random(n) < 0.3),
        dose=c + rng.normal(size=n),
    )


FRAME, PROXIES = simulate(), {"proxies": "x*", "treatment": "coin"}
LAYER, ONE_EPOCH = tb.KernelBalanceLayer(gamma=1.0), Training(max_epochs=1)
FITS = {
    "bare": ({"covariates": "c"}, {}),
    "factor": (PROXIES, {}),
    "roles": (PROXIES | {"proxies": {"skill": "x*"}, "seen_by_logger": "x0"}, {}),
    "bridge": (PROXIES | {"seen_by_logger": "x[01]", "affects_outcome": "x[23]"}, {}),
    "views": ({"views": {"a": "x[01]", "b": "x[23]"}, "treatment": "coin"}, {}),
    "verified": (PROXIES | {"verified": "known"}, {}),
    "score": ({"proxies": "x1", "reliability": {"x1": 0.7}}, {}),
    "lone score": ({"proxies": "x1"}, {}),
    "vae": (PROXIES, {"latent": DeepVAE(1, hidden=2, ensemble=0), "training": ONE_EPOCH}),
    "ensemble": (PROXIES, {"latent": DeepVAE(1, hidden=2, ensemble=2), "training": ONE_EPOCH}),
    "draws": ({}, {"latent": Draws(torch.tensor(FRAME[["z"]].to_numpy())[:, None])}),
    "design": ({"weights": "w", "cluster": "site", "outcome": "gaps", "missing_outcomes": "balance"}, {}),
    "counts": ({"counts": "w", "missing_outcomes": "balance"}, {}),
    "imputed": ({"imputation": "copy"}, {}),
    "propensity": ({"propensity": "chance"}, {}),
    "false propensity": ({"propensity": "false"}, {}),
    "three arms": ({"treatment": "three", "propensity": "third"}, {}),
    "layer": ({"treatment": "three", "propensity": "third", "covariates": "c"}, {"balance": LAYER}),
    "time": ({"outcome": "time", "event": "ended", "horizon": 2}, {}),
    "dose": ({"treatment": "dose", "dose": True}, {}),
    "repaired": ({"covariates": ["c", "z"], "outcome": "bent"}, {}),
    "bootstrap": ({}, {}),
    "both": (PROXIES, {}),
}
LATENT = {"factor", "roles", "bridge", "views", "verified", "score", "lone score", "vae", "ensemble", "both"}
SENTENCES = {
    "The proxies were": {"factor", "bridge", "verified", "lone score", "vae", "ensemble", "both"},
    "The proxies of skill were": {"roles"},
    "The views were a (2 principal axes)": {"views"},
    "had the confounder itself in known": {"verified"},
    "The reliabilities were taken as 0.70 for x1": {"score"},
    "The treatment could depend directly on x0": {"roles", "bridge"},
    "The outcome could depend directly on x2, x3": {"bridge"},
    "The covariates were": {"bare", "layer", "repaired"},
    "Rows were weighted by w": {"design"},
    "Each row stood for w units": {"counts"},
    "Errors were clustered by site": {"design"},
    "The imputations numbered by copy were pooled": {"imputed"},
    "The outcome was a censored time": {"time"},
    "Its mean up to 2 came from": {"time"},
    "The dose was balanced as a quantity": {"dose"},
    "The weights came from KernelBalanceLayer": {"layer"},
    "Missing outcomes were taken to be missing at random": {"design"},
    "did not match the treatments": {"false propensity"},
    "The logged propensities in chance were balanced": {"propensity"},
    "were balanced.": {"propensity"},
    "gave first weights, which the balancing corrected": {"false propensity", "three arms"},
    "The weights did not use third": {"layer"},
    "posterior was given as draws": {"draws"},
    "The latent model, which did not see the outcome": LATENT,
    "The bridge follows Miao": {"bridge", "views"},
    "could not show the noise in x1, so none was assumed": {"lone score"},
    "Tests on the data called for these changes": {"repaired"},
    "and what the proxies measure": LATENT,
    "to bear on it and on the outcome only through": LATENT - {"verified"},
    "to bear on it only through": {"verified"},
    "The intervals come from each row's influence": set(FITS) - {"bootstrap", "both"},
    "The intervals come from a bootstrap with 3 replicates.": {"bootstrap"},
    "Some intervals come from a bootstrap with 3 replicates, in each of which the latent model": {"both"},
    "The others come from each row's influence": {"both"},
    "take the draws' model as known": {"draws"},
    "include the error of the latent model.": LATENT - {"vae", "ensemble"},
    "from an ensemble of 2": {"ensemble"},
    "leave out the error of the latent model": {"vae"},
}


@cache
def paragraph(name):
    roles, settings = FITS[name]
    frame = FRAME.assign(bent=FRAME["y"] + 4 * FRAME["c"] * FRAME["z"])
    frame = pd.concat([frame.assign(copy=1), frame.assign(copy=2)], ignore_index=True) if name == "imputed" else frame
    data = tb.LoggedData.from_frame(frame, **{"treatment": "t", "outcome": "y"} | roles)
    evaluator = tb.PolicyEvaluator(**settings).fit(data)
    if name in ("bootstrap", "both"):
        evaluator.bootstrap({"treated": 1}, 3)
    if name != "bootstrap":
        evaluator.evaluate(1)
    return methods_paragraph(evaluator)


@pytest.mark.parametrize("sentence", SENTENCES)
def test_a_sentence_appears_where_it_is_true(sentence):
    assert {name for name in FITS if sentence in paragraph(name)} == SENTENCES[sentence]


def test_model_uncertainty_is_stated_and_shown_beside_the_sampling_error():
    """A bridge cannot follow a policy that looks at the proxy on the outcome's side."""
    evaluator = tb.PolicyEvaluator().fit(ZivichDesign().sample(4000).data)
    untreated, treated = evaluator.evaluate(0), evaluator.evaluate(1)
    assert "model uncertainty" not in methods_paragraph(evaluator)
    assert "sampling alone" not in treated.summary()
    assert not Answer(evaluator, [untreated, treated]).notes
    frame = evaluator.data.frame
    evaluator = evaluator.apply(frame.assign(outcome=frame["outcome"] + 12 * frame["treatment"] * frame["w"]))
    doubtful = evaluator.evaluate(lambda rows: (rows["w"] > 0).astype(int))
    share = 1 - (doubtful.sampling_stderr / doubtful.stderr) ** 2
    assert f"That is up to {share:.0%} of a variance" in methods_paragraph(evaluator)
    assert "sampling alone" in doubtful.summary()
    assert "sampling alone gives" in Answer(evaluator, [doubtful]).notes[0]
    assert "model uncertainty" not in methods_paragraph(evaluator, evaluator.evaluate(0))


def test_latex_prints_ranges_signs_and_greek_letters():
    assert latex_text("10--20 {a}") == r"10-{}-20 \{a\}"
    assert latex_text("≥65, β, Δ, Α, µg/m², é") == r"$\geq$65, $\beta$, $\Delta$, A, $\mu$g/m\textsuperscript{2}, é"
