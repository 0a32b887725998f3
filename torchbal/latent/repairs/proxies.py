"""Repairs of how single proxies arise: paths from covariates, heavy tails, and informative missingness."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchbal._internal.symmetry import canonical_columns
from torchbal.data.labels import show_all
from torchbal.latent.defining.distributions import NormalBlock, StudentBlock
from torchbal.latent.defining.measured import Indicators, MeasuredModule, Repair
from torchbal.latent.repairs.evidence import Evidence, Proposal, strongest
from torchbal.latent.rows import Rows


class CovariatePaths(Repair):
    """Covariates that move a proxy directly. `paths` lists pairs of a feature and a covariate."""

    kind, code = "paths", "covariate_paths"

    def __init__(self, module: MeasuredModule, paths: list[list[int]]) -> None:
        super().__init__(paths=paths)
        self.values = module.zeros(len(paths))
        self.features, self.covariates = map(list, zip(*paths, strict=True))

    def predictors(self, predictors: Tensor, rows: Rows) -> Tensor:
        places = one_hot(rows.treatment.new_tensor(self.features), predictors.shape[-1]).to(predictors.dtype)
        causes = one_hot(rows.treatment.new_tensor(self.covariates), rows.covariates.shape[-1]).to(predictors.dtype)
        if len(rows.covariates) == 1:  # For a row's own score, a matrix of slopes would be made once per row.
            return predictors + (rows.covariates @ causes.T * self.values) @ places
        return predictors + rows.covariates @ (causes.T * self.values @ places)

    def sentence(self, module: MeasuredModule) -> str:
        schema, owner = module.schema, module.measurement.features.owner
        causes = list(dict.fromkeys(schema.covariate_names[k] for k in self.covariates))
        effects = list(dict.fromkeys(schema.proxies[j].name for j in owner[self.features].tolist()))
        return f"Covariates move some proxies directly, so {show_all(causes)} got paths to {show_all(effects)}."


def propose_paths(evidence: Evidence) -> Iterator[Proposal]:
    """One path at most for each covariate, since a missing path also strains that covariate's other proxies."""
    covariates, residuals = evidence.rows.covariates, evidence.expected(evidence.proxies)
    if not covariates.shape[1] or len(evidence.schema.proxies) < 3:
        return
    features, count = evidence.screen(residuals, covariates).argmax(0), residuals.shape[1] * covariates.shape[1]
    statistics = evidence.test(residuals[:, features] * covariates)
    for z, (best,) in strongest(statistics):
        clear = statistics.square() > Proposal(Repair(), z, count).threshold
        paths = [[int(features[k]), k] for k in sorted({best, *clear.nonzero()[:, 0].tolist()})]
        subjects = frozenset(int(evidence.owner[feature]) for feature, _ in paths)
        yield Proposal(CovariatePaths(evidence.module, paths), z, count, len(paths), subjects)


class HeavyTails(Repair):
    """Student's t noise in the continuous proxies, with one hidden scale per row if `joint`, and else one per value."""

    kind, code = "tails", "heavy_tails"

    def __init__(self, module: MeasuredModule, joint: bool) -> None:
        super().__init__(joint=joint)
        self.raw_freedom = module.zeros()

    def tails(self, block: NormalBlock) -> StudentBlock:
        freedom = 1 + 5 * self.raw_freedom.exp()
        # The factor keeps the middle of the law about as wide as the normal's, whatever the freedom.
        return StudentBlock(block.loc, block.scale * (freedom / (freedom + 2)).sqrt(), freedom, self.settings["joint"])

    def sentence(self, module: MeasuredModule) -> str:
        if self.settings["joint"]:
            return "Some rows' proxies are noisier than others', so each row got a noise level of its own."
        return "The proxies' noise has heavy tails, so it was given Student's t distribution."


def propose_tails(evidence: Evidence) -> Iterator[Proposal]:
    module, count = evidence.module, evidence.module.measurement.counts[0]
    if count < 2 or module.measurement.has_known or evidence.having("tails"):
        return
    seen = ~evidence.rows.proxies[:, evidence.owner[:count]].isnan()
    squares = (evidence.proxies[..., :count] * module.measurement.noise(evidence.rows).to(evidence.proxies)).square_()
    total, counts = squares.sum(-1), seen.sum(-1)
    # The scores of 1 / freedom at the normal law.
    joint = (total - counts).square() - 4 * total + 2 * counts
    single = torch.linalg.vecdot(squares, squares) - 6 * total + 3 * counts
    scores = evidence.expected(torch.stack([joint, single], -1))
    # A few huge scores would inflate their own standard error, so the variances under the normal law stand in.
    variances = torch.stack([8 * counts * (counts + 2), 24 * counts], -1).sum(0).clamp(min=1)
    statistics = torch.maximum(evidence.test(scores), len(scores) * evidence.sampling.mean(scores) / variances.sqrt())
    for is_joint, z in zip((True, False), statistics.clamp(min=0).tolist(), strict=True):
        yield Proposal(HeavyTails(module, is_joint), z, 2, 1, frozenset(["shape"]))


class Missingness(Repair):
    """Whether each of some proxies is missing, as a logistic function of the traits and the covariates.

    The gaps of the `proxies` before it enter too, or a block that is skipped whole would pass for a reliable trait.
    """

    kind, code = "missingness", "informative_gaps"

    def __init__(self, module: MeasuredModule, proxies: list[int]) -> None:
        super().__init__(proxies=proxies)
        self.intercept, self.earlier = module.zeros(len(proxies)), module.zeros(2, len(proxies))
        self.slopes = module.zeros(len(proxies), len(module.traits))
        self.covariate_slopes = module.zeros(len(proxies), module.covariate_slopes.shape[1])

    def indicators(self, indicators: list[Indicators], rows: Rows) -> list[Indicators]:
        gaps = rows.proxies[:, self.settings["proxies"]].isnan().to(rows.proxies.dtype)
        last = pad(gaps, (1, -1))
        share = last.cumsum(-1) / torch.ones_like(self.intercept).cumsum(0).sub(1).clamp(min=1)
        offset = (
            self.intercept
            + rows.covariates @ self.covariate_slopes.T
            + self.earlier[0] * last
            + self.earlier[1] * share
        )
        return [*indicators, Indicators(offset, self.slopes, gaps)]

    def sentence(self, module: MeasuredModule) -> str:
        return "Whether a proxy is missing depends on the hidden confounder, so the gaps are used as further proxies."


def _chained(gaps: Tensor) -> list[int]:
    """An order of the columns: first the one with the fewest gaps, and then always the nearest to the last.

    That keeps a skipped block together, and follows a questionnaire that people abandon, whatever the table's order.
    """
    left, last, order = canonical_columns(gaps)[0].tolist(), torch.zeros_like(gaps[:, 0]), []
    while left:
        order.append(left.pop(int((gaps[:, left] != last[:, None]).sum(0).argmin())))
        last = gaps[:, order[-1]]
    return order


def propose_missingness(evidence: Evidence) -> Iterator[Proposal]:
    gaps = evidence.rows.proxies.isnan()
    # A substudy often reads again those whose first reading was high. The likelihood is right for that as it stands.
    proxies = [j for j in (gaps.sum(0) >= 10).nonzero()[:, 0].tolist() if not evidence.schema.proxies[j].replicate]
    if not proxies or evidence.having("missingness"):
        return
    gaps = gaps[:, proxies].to(evidence.z.dtype)
    order = _chained(gaps)
    gaps, proxies = gaps[:, order], [proxies[place] for place in order]
    centered, traits = gaps - gaps.mean(0), evidence.expected(evidence.deviations[..., : len(evidence.module.traits)])
    centered = torch.cat([centered, centered.sum(1, keepdim=True)], 1)
    statistics = evidence.test((centered[:, :, None] * traits[:, None]).flatten(1))
    repair = Missingness(evidence.module, proxies)
    repair.intercept.data.copy_(gaps.mean(0).logit(1e-3))
    for z, _ in strongest(statistics):
        yield Proposal(repair, z, len(statistics))
