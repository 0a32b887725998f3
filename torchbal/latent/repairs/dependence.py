"""Repairs for proxies that stay correlated given the traits: nuisance factors, and further loadings."""

from collections.abc import Iterator
from typing import Any, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbal.data.labels import show, show_all
from torchbal.latent.defining.factor import FactorModule
from torchbal.latent.defining.measured import MeasuredModule, Repair
from torchbal.latent.defining.spectral import standardized
from torchbal.latent.repairs.evidence import Evidence, Proposal, strongest

_MOST_PAIRS = 240
_MOST_PROPOSED = 4
_MOST_NUISANCE = 6
_FEWEST_IN_BLOCK = 5
_LEAST_LEFT = 0.05
# The level of a style's test is divided among all ways to score so many proxies. More would underflow it.
_MOST_SCORED = 900


class _Loadings(Repair):
    """Loadings `values` · `pattern` on one dimension of Z."""

    pattern: Tensor

    def __init__(self, module: MeasuredModule, place: int, pattern: Tensor, **settings: Any) -> None:
        super().__init__(**settings)
        self.place, self.values = place, module.zeros(len(pattern))
        self.register_buffer("pattern", pattern.to(self.values.detach()), persistent=False)

    def joining(self, module: MeasuredModule) -> None:
        if self.nuisance:
            self.place = module.dimensions

    def loadings(self, loadings: Tensor) -> Tensor:
        column = (self.values @ self.pattern)[:, None]
        return loadings + pad(column, (self.place, loadings.shape[1] - self.place - 1))

    @torch.no_grad()
    def starting(self, loadings: Tensor) -> "_Loadings":
        """Set the values that come closest to these loadings (features,)."""
        self.values.copy_(self.pattern @ loadings / self.pattern.square().sum(1))
        return self


def _features_of(module: MeasuredModule, proxies: list[int]) -> Tensor:
    """An indicator (features,) for each feature of some proxies."""
    owner = module.measurement.features.owner
    return torch.ones_like(owner).diag_embed()[torch.isin(owner, owner.new_tensor(proxies))]


def _names(module: MeasuredModule, proxies: list[int]) -> str:
    return show_all([module.schema.proxies[j].name for j in proxies])


class SharedNoise(_Loadings):
    """A factor on which a pair or a block of proxies load, and which does not move the treatment."""

    kind, code, nuisance = "shared_noise", "shared_noise", 1

    def __init__(self, module: MeasuredModule, proxies: list[int], ratio: float | None = None) -> None:
        """Two loadings show only in their product, so a pair's second loading is `ratio` times its first."""
        pattern = _features_of(module, proxies).to(module.covariate_slopes.dtype)
        super().__init__(
            module, module.dimensions, pattern if ratio is None else pattern[:1] + ratio * pattern[1:], proxies=proxies
        )
        self.settings |= {} if ratio is None else {"ratio": ratio}

    def sentence(self, module: MeasuredModule) -> str:
        return f"The proxies {_names(module, self.settings['proxies'])} share noise, so they got a nuisance factor."


class ResponseStyle(_Loadings):
    """A factor that moves all answers of one type by the same amount, whichever way they are keyed.

    The `mirrored` proxies were reverse-scored after they were answered, and move the other way. Numbers move by the
    same share of their standard deviations, or by the same raw amount in a model that was saved without that list.
    """

    kind, code, nuisance = "response_style", "response_style", 1

    def __init__(self, module: MeasuredModule, mirrored: list[int] | None = None) -> None:
        owner = module.measurement.features.owner.tolist()
        columns = [module.schema.proxies[j] for j in owner]
        kinds = [kind for kind in ("continuous", "binary", "ordinal") if any(each.kind == kind for each in columns)]
        members = module.covariate_slopes.new_tensor([[each.kind == kind for each in columns] for kind in kinds])
        if mirrored is None:
            units = [1 if each.levels else each.scale for each in columns]
        else:
            units = [-1 if j in mirrored else 1 for j in owner]
        pattern = members.view(-1, len(columns)) / members.new_tensor(units)
        super().__init__(module, module.dimensions, pattern / pattern.abs().amax(1, keepdim=True))
        self.settings |= {} if mirrored is None else {"mirrored": mirrored}

    def sentence(self, module: MeasuredModule) -> str:
        mirrored = self.settings.get("mirrored")
        if not mirrored:
            return "Some rows answer high or low on all proxies alike, so this response style got a nuisance factor."
        return (
            f"Some noise moves all proxies equally, and {_names(module, mirrored)} the other way, as a response style "
            "does after items are reverse-scored. It got a nuisance factor."
        )


class FurtherLoading(_Loadings):
    """A proxy's loading on another trait, or on a nuisance factor."""

    kind, code = "loading", "further_loading"

    def __init__(self, module: MeasuredModule, proxy: int, place: int) -> None:
        super().__init__(module, place, _features_of(module, [proxy]), proxy=proxy)
        self.settings["place"] = place

    def sentence(self, module: MeasuredModule) -> str:
        what = f"the trait {show(module.traits[self.place])}" if self.place < len(module.traits) else "shared noise"
        return f"The proxy {_names(module, [self.settings['proxy']])} also reflects {what}, so it loads on that too."


def pair_tests(evidence: Evidence, *, worst: bool) -> tuple[Tensor, Tensor]:
    """Pairs (2, k) of features of different proxies, with their statistics. Of many, the worst or an even spread."""
    residuals = evidence.proxies
    pairs = (evidence.owner[:, None] < evidence.owner).nonzero().T
    if pairs.shape[1] > _MOST_PAIRS and worst:
        pairs = pairs[:, evidence.correlations[pairs[0], pairs[1]].abs().topk(_MOST_PAIRS // 4).indices]
    pairs = pairs[:, :: max(1, -(-pairs.shape[1] // _MOST_PAIRS))]
    if len(evidence.owner) ** 2 <= 4 * pairs.shape[1]:  # One matrix product then gives them all sooner.
        weighted = (residuals * evidence.mass.to(residuals)[..., None]).permute(1, 2, 0)
        return pairs, evidence.test((weighted @ residuals.transpose(0, 1))[:, pairs[0], pairs[1]].double())
    scores = [evidence.expected(residuals[..., first] * residuals[..., second]) for first, second in pairs.split(16, 1)]
    return pairs, evidence.test(torch.cat(scores, 1))


def _are_answers(evidence: Evidence) -> bool:
    """Whether the proxies could be answers on a common scale. Amounts and counts pile up at one end."""
    values = standardized(evidence.module.measurement.features(evidence.rows.proxies))
    return bool(values.pow(3).mean(0).abs().gt(1).double().mean() < 0.5)


def _reverse_scored(evidence: Evidence, variances: Tensor) -> list[int]:
    """The proxies whose reversal lets a style explain the most, found by turning one proxy at a time.

    A style with the signs s has a score statistic of about s′Cs / s′Ps. C holds the residuals' covariances, and P their
    `variances` less what the loadings can take up.
    """
    used = evidence.module.measurement.features.level < 0
    loadings = cast(Tensor, evidence.module.loadings)[used]
    variances = variances[used].clamp(min=1e-9)
    covariances = evidence.correlations.double()[used][:, used] * variances.outer(variances).sqrt()
    weighted = loadings * variances[:, None]
    taken = weighted @ torch.linalg.pinv(loadings.T @ weighted, hermitian=True) @ weighted.T
    forms = torch.stack([covariances, (1 + _LEAST_LEFT) * variances.diag_embed() - taken])
    signs = 1 - 2 * (torch.linalg.eigh(covariances)[1][:, -1] < 0).double()
    for _ in range(len(signs)):
        shares = forms @ signs * signs
        now = shares.sum(1)
        turned = now[:, None] + 4 * (forms.diagonal(dim1=1, dim2=2) - shares)
        best, place = (turned[0] / turned[1]).max(0)
        if not best > now[0] / now[1]:
            break
        signs[place] *= -1
    return sorted(evidence.owner[used][signs < 0 if signs.sum() >= 0 else signs > 0].tolist())


def _spare_covariances(module: MeasuredModule) -> int:
    """How many more covariances the proxies have than the model has parameters for them."""
    owner, traits = module.measurement.features.owner, len(module.traits)
    used = len(cast(Tensor, module.free_loadings)) + traits * (traits - 1) // 2
    used += sum(len(each.values) for each in module.repairs if isinstance(each, _Loadings))
    return int((owner[:, None] < owner).sum()) - used


def propose_nuisance(evidence: Evidence) -> Iterator[Proposal]:
    module, owner = evidence.module, evidence.owner.tolist()
    if module.discrete or module.nuisance >= _MOST_NUISANCE or len(evidence.schema.proxies) < module.dimensions + 3:
        return
    variances = evidence.expected(evidence.proxies.square()).mean(0)
    # The change in each predictor that is about as large as its noise.
    unit = variances.clamp(min=0.25).rsqrt()
    (pairs, statistics), count = pair_tests(evidence, worst=True), len(owner) * (len(owner) - 1) // 2
    for rank, (z, (place,)) in enumerate(strongest(statistics, _MOST_PROPOSED)):
        first, second = pairs[:, place].tolist()
        start, proxies = torch.zeros_like(unit), [owner[first], owner[second]]
        start[first], start[second] = 0.6, 0.6 if z > 0 else -0.6
        start = start * unit
        ratio = round(float(start[max(first, second)] / start[min(first, second)]), 2)
        pair = SharedNoise(module, proxies, ratio if sum(map(owner.count, proxies)) == 2 else None).starting(start)
        yield Proposal(pair, z, count, max(1, len(pair.values) - 1), frozenset(proxies))
        block = sorted({*evidence.group(proxies[0]), *evidence.group(proxies[1])})
        if not rank and len(block) >= _FEWEST_IN_BLOCK and {"proxies": block} not in evidence.having("shared_noise"):
            inside = _features_of(module, block).sum(0)
            values, vectors = torch.linalg.eigh(evidence.correlations * inside * inside[:, None])
            wide = SharedNoise(module, block).starting(vectors[:, -1] * unit * values[-1].clamp(0.3, 2).sqrt())
            # A model with more parameters than covariances has a ridge of maxima, on which rounding picks the answer.
            if len(wide.values) <= _spare_covariances(module):
                yield Proposal(wide, 0.99 * z, count, len(wide.values) - 1, frozenset(block))
    numbers = int((module.measurement.features.level < 0).sum())
    if numbers and not evidence.having("response_style") and _are_answers(evidence):
        style = ResponseStyle(module, _reverse_scored(evidence, variances))
        steps = evidence.proxies * style.pattern.sum(0).float()
        scores = evidence.expected((steps.sum(-1).square() - steps.square().sum(-1))[..., None])
        # Where all proxies are keyed alike, a style cannot be told from the trait.
        z = float(evidence.test(scores, least_left=_LEAST_LEFT))
        start, scorings = 0.4 * unit * style.pattern.sum(0), 2 ** min(numbers - 1, _MOST_SCORED)
        yield Proposal(style.starting(start), max(z, 0.0), scorings, len(style.values), frozenset(owner))


def propose_loadings(evidence: Evidence) -> Iterator[Proposal]:
    module = evidence.module
    if not isinstance(module, FactorModule) or not (fixed := module.loadings == 0).any():
        return
    statistics = evidence.test(evidence.products(evidence.proxies, evidence.deviations)).view_as(fixed) * fixed
    for z, (feature, place) in strongest(statistics, _MOST_PROPOSED):
        repair = FurtherLoading(module, proxy := int(evidence.owner[feature]), place)
        yield Proposal(repair, z, int(fixed.sum()), len(repair.values), frozenset([proxy]))
