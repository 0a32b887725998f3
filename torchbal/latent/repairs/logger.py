"""Repairs of the logging policy: proxies that it saw, and curves in the traits and the covariates."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchbal.data.labels import show
from torchbal.latent.defining.features import ProxyFeatures
from torchbal.latent.defining.measured import MeasuredModule, Repair
from torchbal.latent.repairs.evidence import Evidence, Proposal, strongest
from torchbal.latent.rows import Rows

_CURVES: dict[str, Callable[[Tensor], Tensor]] = {
    "square": lambda x: x.clamp(-4, 4).square() / 2,
    "vee": lambda x: (x.square() + 0.1).sqrt(),
    "step": lambda x: (2 * x).tanh(),
    "line": lambda x: x,
}
_SHORTLIST = 12


def _term(values: Tensor, form: str, first: int, second: int) -> Tensor:
    """A curve in one column of the values, or the product of two."""
    if form == "product":
        return values[..., first].clamp(-4, 4) * values[..., second].clamp(-4, 4)
    return _CURVES[form](values[..., first])


class SeenProxy(Repair):
    """A path from a proxy to the treatment, which may be a slope or a step."""

    kind, code = "seen", "seen_proxy"

    def __init__(self, module: MeasuredModule, proxy: int) -> None:
        super().__init__(proxy=proxy)
        with torch.device("cpu"):
            self.features = ProxyFeatures(module.schema.proxies, [proxy]).to(module.covariate_slopes.device)
        column = module.schema.proxies[proxy]
        self.steps, self.gaps = column.kind in ("continuous", "ordinal"), column.missing_share > 0
        self.slopes = module.zeros(module.treatment.features.size, self.features.size + self.steps + self.gaps)

    def logit_offsets(self, logits: Tensor, rows: Rows) -> Tensor:
        values, gaps = self.features.filled(rows.proxies).chunk(2, -1)
        columns = [values, *[_CURVES["step"](values)] * self.steps, *[gaps[:, :1]] * self.gaps]
        return logits + torch.cat(columns, -1) @ self.slopes.T

    def sentence(self, module: MeasuredModule) -> str:
        name = show(module.schema.proxies[self.settings["proxy"]].name)
        return (
            f"The proxy {name} predicts the treatment beyond the hidden confounder, so it counts as seen by the logger."
        )


def seen_tests(evidence: Evidence) -> Tensor:
    """Statistics (features, arms) of the paths from proxies to the treatment."""
    values = evidence.module.measurement.features(evidence.rows.proxies).nan_to_num()
    scores = values[:, :, None] * evidence.expected(evidence.arms)[:, None]
    return evidence.test(scores.flatten(1)).view(scores.shape[1:])


def propose_seen(evidence: Evidence) -> Iterator[Proposal]:
    """Most of a trait's proxies must stay unseen: they are what tells a seen one from the rest."""
    seen = {j for j, column in enumerate(evidence.schema.proxies) if column.seen}
    seen |= {settings["proxy"] for settings in evidence.having("seen")}

    def is_open(proxy: int) -> bool:
        group = evidence.group(proxy)
        return proxy not in seen and 2 * (len(seen.intersection(group)) + 1) < len(group)

    statistics = seen_tests(evidence)
    statistics = statistics * statistics.new_tensor(list(map(is_open, evidence.owner.tolist())))[:, None]
    for z, (feature, _) in strongest(statistics, 2):
        repair = SeenProxy(evidence.module, proxy := int(evidence.owner[feature]))
        yield Proposal(repair, z, statistics.numel(), repair.slopes[1:].numel(), frozenset([proxy, "logger"]))


class TraitCurve(Repair):
    """A term of the logger's logits in a dimension of Z, alone or times another dimension or a covariate."""

    kind, code = "trait_curve", "trait_curve"

    def __init__(self, module: MeasuredModule, form: str, first: int, second: int) -> None:
        """`second` counts the traits and then the covariates."""
        super().__init__(form=form, first=first, second=second)
        self.traits, self.slopes = len(module.traits), module.zeros(module.treatment.features.size)

    def term(self, z: Tensor, rows: Rows) -> Tensor:
        form, first, second = (self.settings[name] for name in ("form", "first", "second"))
        if form == "product" and second >= self.traits:
            return z[..., first] * rows.covariates[:, second - self.traits].clamp(-4, 4)
        return _term(z, form, first, second)

    def curves(self, curves: list[Any]) -> list[Any]:
        return [*curves, self]

    def sentence(self, module: MeasuredModule) -> str:
        first, second, names = (
            self.settings["first"],
            self.settings["second"],
            (*module.traits, *module.schema.covariate_names),
        )
        if first >= self.traits:
            return "Noise that the proxies share also moves the treatment, so the logging policy depends on it."
        if self.settings["form"] == "product":
            return f"{show(names[first])} and {show(names[second])} interact in the logger, so it got their product."
        return f"The chance of treatment bends with {show(names[first])}, so that trait got a flexible law in each arm."


def propose_trait_curves(evidence: Evidence) -> Iterator[Proposal]:
    module, covariates, count = evidence.module, evidence.rows.covariates, len(evidence.module.traits)
    if module.discrete:
        return
    hidden = module.treatment.hidden.nonzero()[:, 0].tolist()
    terms = [(form, k, k) for k in hidden for form in ("square", "vee", "step")]
    terms += [("product", k, other) for k in hidden for other in hidden if k < other]
    terms += [("line", k, k) for k in range(count, module.dimensions) if hidden]
    tests = len(terms) + len(hidden) * covariates.shape[1]
    means = evidence.products(evidence.deviations[..., hidden], evidence.arms)
    rough = evidence.screen(means, covariates).view(len(hidden), evidence.arms.shape[-1], covariates.shape[1]).amax(1)
    terms += [("product", hidden[k], count + other) for _, (k, other) in strongest(rough, _SHORTLIST)]
    repairs = [
        each
        for each in (TraitCurve(module, *term) for term in terms)
        if each.settings not in evidence.having(each.kind)
    ]
    if repairs:
        values = torch.stack([each.term(evidence.z, evidence.rows) for each in repairs], -1)
        statistics = evidence.test(evidence.products(values, evidence.arms)).view(len(repairs), -1)
        for z, (place, _) in strongest(statistics, 2):
            freedom = len(repairs[place].slopes) - 1
            yield Proposal(repairs[place], z, tests * statistics.shape[1], freedom, frozenset(["logger", "shape"]))


class CovariateCurve(Repair):
    """A bend in a covariate or a product of two, in the logger's logits and in the traits' means."""

    kind, code = "covariate_curve", "covariate_curve"

    def __init__(self, module: MeasuredModule, form: str, first: int, second: int) -> None:
        super().__init__(form=form, first=first, second=second)
        self.slopes, self.trait_slopes = module.zeros(module.treatment.features.size), module.zeros(len(module.traits))

    def trait_means(self, means: Tensor, rows: Rows) -> Tensor:
        return means + _term(rows.covariates, **self.settings)[:, None] * self.trait_slopes

    def logit_offsets(self, logits: Tensor, rows: Rows) -> Tensor:
        return logits + _term(rows.covariates, **self.settings)[:, None] * self.slopes

    def sentence(self, module: MeasuredModule) -> str:
        first, second = (show(module.schema.covariate_names[self.settings[name]]) for name in ("first", "second"))
        term = f"the product of {first} and {second}" if self.settings["form"] == "product" else f"a bend in {first}"
        return (
            f"The treatment or the hidden confounder is not linear in the covariates, so the latent model got {term}."
        )


def propose_covariate_curves(evidence: Evidence) -> Iterator[Proposal]:
    module, values = evidence.module, evidence.rows.covariates.clamp(-4, 4)
    residuals = evidence.expected(torch.cat([evidence.arms, evidence.deviations[..., : len(module.traits)]], -1))
    count = values.shape[1]
    terms = [(form, k, k) for k in range(count) if len(values[:, k].unique()) > 3 for form in ("square", "vee", "step")]
    tests = (len(terms) + count * (count - 1) // 2) * residuals.shape[1]
    rough = torch.stack([evidence.screen(values * each[:, None], values) for each in residuals.T]).amax(0).triu(1)
    terms += [("product", first, second) for _, (first, second) in strongest(rough, _SHORTLIST)]
    done = [tuple(settings.values()) for settings in evidence.having("covariate_curve")]
    if terms := [term for term in terms if term not in done]:
        columns = torch.stack([_term(evidence.rows.covariates, *term) for term in terms], -1)
        statistics = torch.stack([evidence.test(columns * each[:, None]) for each in residuals.T], -1)
        for z, (place, _) in strongest(statistics, 4):
            subjects = frozenset(("covariate", k) for k in terms[place][1:])
            yield Proposal(CovariateCurve(module, *terms[place]), z, tests, residuals.shape[1], subjects)
