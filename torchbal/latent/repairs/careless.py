"""A repair for respondents who give one answer throughout, or answer at random."""

import math
from collections.abc import Iterator, Sequence
from copy import copy
from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad, softplus

from torchbal.latent.defining.measured import MeasuredModule, Repair
from torchbal.latent.fitting.analytic import AnalyticLikelihood
from torchbal.latent.fitting.likelihood import few_draws
from torchbal.latent.repairs.evidence import Evidence, Proposal
from torchbal.latent.rows import Rows

_FEWEST_ITEMS = 4
# Every real scale has rows that fit it badly, which on few items pass for random answers. So it takes a share of rows
# with one answer throughout, or a larger share and enough items.
_LEAST_CONSTANT, _LEAST_SHARE, _ENOUGH_ITEMS = 0.04, 0.06, 8
# Real respondents are more consistent than the model. So the rows that it expects to give one answer throughout may be
# half again as common without being careless, unless their treatments speak against their answers by this statistic.
_MORE_CONSISTENT, _UNRELATED = 0.5, -2.0
_STEPS = 60
_SHARE_OF_A_LEVEL = 0.005


class Careless(Repair):
    """A mixture in which a careless row's answers do not depend on its traits.

    `log_odds` are those, against being attentive, of answering at random and of giving each level throughout. Where all
    items are keyed `alike`, an attentive row may well give an end of the scale throughout, so the ends take the mean
    odds of the inner levels. The `mirrored` items were reverse-scored after they were answered.
    """

    kind, code = "careless", "careless_rows"

    def __init__(self, module: MeasuredModule, alike: bool, mirrored: Sequence[int] = ()) -> None:
        super().__init__(alike=alike, **{"mirrored": list(mirrored)} if mirrored else {})
        self.levels = [len(column.levels) for column in module.schema.proxies]
        self.origins = [(count - 1) * (j in mirrored) for j, count in enumerate(self.levels)]
        self.log_odds = module.zeros(1 + max(self.levels) - 2 * alike)

    def log_shares(self, log_odds: Tensor) -> Tensor:
        """(..., 2 + levels): of the attentive, the random, and each level."""
        if self.settings["alike"]:
            end = log_odds[..., 1:].exp().mean(-1, keepdim=True).log()
            log_odds = torch.cat([log_odds[..., :1], end, log_odds[..., 1:], end], -1)
        return pad(log_odds, (1, 0)).log_softmax(-1)

    def log_chances(self, rows: Rows) -> Tensor:
        """(n, 1 + levels): of a row's answers, under each way of being careless."""
        answers, gaps = (rows.proxies - rows.proxies.new_tensor(self.origins)).abs(), rows.proxies.isnan()
        levels = torch.arange(max(self.levels), device=answers.device)
        same = ((answers[..., None] == levels) | gaps[..., None]).all(-2).to(answers.dtype)
        at_random = -((~gaps).to(answers.dtype) @ answers.new_tensor(self.levels).log())
        return torch.cat([at_random[..., None], 1e3 * (same - 1)], -1)

    def log_weights(self, rows: Rows, log_odds: Tensor) -> Tensor:
        """(2, n): the attentive share, and the careless shares times the chances that they give a row's answers."""
        shares = self.log_shares(log_odds)
        careless = (shares[..., 1:] + self.log_chances(rows)).logsumexp(-1)
        return torch.stack([shares[..., 0].expand_as(careless), careless])

    @property
    def share(self) -> float:
        return 1 - float(self.log_shares(self.log_odds.detach())[0].exp())

    def sentence(self, module: MeasuredModule) -> str:
        at_random = float(self.log_shares(self.log_odds.detach())[1].exp())
        return (
            f"About {self.share:.0%} of the rows look careless ({self.share - at_random:.0%} give one answer "
            f"throughout, and {at_random:.0%} answer at random), so their answers count as saying nothing."
        )


def _keyed_alike(module: MeasuredModule, signs: Tensor) -> bool:
    """Whether each trait's items, as they were answered, all run in one direction."""
    loadings = cast(Tensor, module.loadings)[:, : len(module.traits)] * signs[:, None]
    main = loadings * one_hot(loadings.abs().argmax(1), loadings.shape[1])
    return bool(((main >= 0).all(0) | (main <= 0).all(0)).all())


def _scoring(evidence: Evidence, answers: Tensor) -> Tensor:
    """A sign for each item, which is −1 if it has been reverse-scored.

    A row with one answer throughout is then still equally far from the middle in every item. Such rows vote with their
    signs, each by how unlikely the model finds its `answers`, which are log-likelihoods (n,).
    """
    counts, values = {len(column.levels) for column in evidence.schema.proxies}, evidence.rows.proxies
    if len(counts) > 1:
        return torch.ones_like(values[0])
    offsets = values - (counts.pop() - 1) / 2
    level = offsets.abs().nan_to_num(math.inf).amin(1) == offsets.abs().nan_to_num().amax(1)
    votes = level * evidence.sampling.relative(answers) * softplus(math.log(_SHARE_OF_A_LEVEL) - answers)
    # All other rows have a faint vote, which settles the signs where no row has one answer throughout.
    sides = offsets.nan_to_num().sign()
    signs = 1 - 2 * (torch.linalg.eigh(sides.T * (votes + 1e-9) @ sides)[1][:, -1] < 0).to(values.dtype)
    return signs if signs.sum() >= 0 else -signs


def _treatment_follows(evidence: Evidence, chosen: Tensor) -> float:
    """A score statistic that is negative if the `chosen` rows' treatments follow their traits less than the rest's."""
    arms, deviations = evidence.arms, evidence.deviations
    # Within a row, the treatment's residual falls as the draws move along the logging policy's slopes.
    slopes = -evidence.sampling.mean(evidence.products(arms, deviations - evidence.expected(deviations)))
    return float(evidence.test((evidence.products(arms, deviations) @ slopes * chosen)[:, None]))


@torch.no_grad()
def propose_careless(evidence: Evidence) -> Iterator[Proposal]:
    """The shares come from steps of EM with the model held still, whose gain stands in for a score test."""
    module, rows, columns = evidence.module, evidence.rows, evidence.schema.proxies
    rated = all(each.kind == "ordinal" and len(each.levels) > 2 for each in columns)
    if module.discrete or module.careless is not None or not rated or len(columns) < _FEWEST_ITEMS:
        return
    blind = copy(module)
    blind.noise_factor = math.inf
    answers = evidence.likelihood.by_row() - AnalyticLikelihood(blind, rows, few_draws(module)).by_row()
    signs = _scoring(evidence, answers)
    repair = Careless(module, _keyed_alike(module, signs), (signs < 0).nonzero()[:, 0].tolist())
    ratios, weights = pad(repair.log_chances(rows) - answers[:, None], (1, 0)), evidence.sampling.relative(answers)
    repair.log_odds.fill_(-4)
    for _ in range(_STEPS):
        counts = weights @ (ratios + repair.log_shares(repair.log_odds)).softmax(1) + 1
        odds = (counts[1:] / counts[0]).log()
        repair.log_odds.copy_(torch.cat([odds[:1], odds[2:-1]]) if repair.settings["alike"] else odds)
    log_shares = repair.log_shares(repair.log_odds)
    gain = float(weights @ (ratios + log_shares).logsumexp(1)) / evidence.design_effect
    constant, same = float(log_shares[2:].exp().sum()), repair.log_chances(rows)[:, 1:].amax(1) == 0
    if constant > _LEAST_CONSTANT and _treatment_follows(evidence, same) > _UNRELATED:
        attentive = (ratios + log_shares).softmax(1)[:, 0]
        constant -= _MORE_CONSISTENT * float(evidence.sampling.mean(attentive * same))
    if gain > 0 and (constant > _LEAST_CONSTANT or (repair.share > _LEAST_SHARE and len(columns) >= _ENOUGH_ITEMS)):
        yield Proposal(repair, math.sqrt(2 * gain), 1, len(repair.log_odds), frozenset(["shape", *range(len(columns))]))
