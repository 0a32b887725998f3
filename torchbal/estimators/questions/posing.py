"""From a user's policies and groups to estimands, each with what it must be adjusted for."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchbal.data import LoggedData
from torchbal.data.frames import name_key
from torchbal.data.labels import Lookup, show
from torchbal.errors import DataError
from torchbal.estimators.checks.second_reading import Extras
from torchbal.estimators.fitting.fit import Fit
from torchbal.estimators.fitting.logs import Chunk, Estimand, FromTable, PerRow
from torchbal.estimators.fitting.propensities import Inverse
from torchbal.estimators.fitting.streaming import check_not_listed, check_rowwise
from torchbal.estimators.questions.dosing import AtKnots, DosePolicy
from torchbal.estimators.questions.effects import TraitScores
from torchbal.estimators.questions.groups import AllOf, Grouping, Mask, Ranges, parse_among
from torchbal.estimators.specify.adjusting import BY_OUTCOME, Adjuster, Adjustment, Subject
from torchbal.findings import Finding

_FEWEST_MEMBERS = 20


@dataclass(frozen=True, eq=False)
class Population:
    """The rows that an estimate describes, with what they must be adjusted for."""

    name: str | None = None
    mask: PerRow | None = None
    adjustments: tuple[Adjustment, ...] = ()
    label: Hashable = None


@dataclass(frozen=True, eq=False)
class Question:
    estimand: Estimand
    adjustments: tuple[Adjustment, ...]

    @property
    def extras(self) -> Extras:
        return extras_of(self.adjustments)


def extras_of(adjustments: Sequence[Adjustment]) -> Extras:
    return tuple(dict.fromkeys(each.extra for each in adjustments if each.extra is not None))


@dataclass(frozen=True, eq=False)
class _Within:
    """The rows of one of a grouping's groups, inside a mask."""

    codes: PerRow
    code: int
    mask: PerRow | None

    def __call__(self, chunk: Chunk) -> Tensor:
        inside = (self.codes(chunk) == self.code).double()
        return inside if self.mask is None else inside * self.mask(chunk)


@dataclass(frozen=True, eq=False)
class _Product:
    first: PerRow
    second: PerRow

    def __call__(self, chunk: Chunk) -> Tensor:
        return self.first(chunk) * self.second(chunk)


class Poser:
    """Poses questions to a fit, whose kept rows are `data`."""

    def __init__(self, data: LoggedData, fit: Fit) -> None:
        self.data, self.fit, self.adjuster = data, fit, Adjuster(fit)

    def per_row(self, name: str, policy: Any) -> PerRow:
        """A policy as a matrix over the treatment's levels."""
        if self.fit.axis is None:
            return self._checked(f"Policy {name!r}", policy, partial(_matrix, policy))
        knots = self.fit.axis.knots
        return AtKnots(self._checked(f"Policy {name!r}", policy, DosePolicy(policy, knots)), knots)

    def populations(self, among: Any = None, by: Any = None) -> list[Population]:
        """One, or one for each group of `by`."""
        if self.fit.log.streamed:
            # A function is not frozen by its values, so it serves one call only.
            self.adjuster.known.clear()
        whole = Population() if among is None else self._among(parse_among(among, self.data, self._is_whole))
        return [whole] if by is None else list(self._by(self._grouping(by), whole))

    def _grouping(self, by: Any) -> Grouping:
        """A hidden trait is cut into thirds of what the proxies and covariates say of it."""
        traits = tuple(dict.fromkeys([*self.fit.source.traits, *self.fit.schema.traits]))
        columns = set(map(name_key, self.data.frame.columns))
        if not isinstance(by, str) or name_key(by) in columns or (place := Lookup(traits)(by)) < 0:
            return Grouping.of(by, self.data)
        scores = TraitScores.of(self.fit, traits[place])
        return Grouping(Ranges.of(scores, self.data.frame, ("low", "middle", "high")), traits[place], recorded=True)

    @property
    def _is_whole(self) -> bool:
        return len(self.data) == self.fit.size

    def _checked(self, subject: str, given: Any, values: FromTable) -> PerRow:
        if self.fit.log.streamed:
            check_rowwise(subject, given, values, self.data)
        return self.fit.log.per_row(values)

    def _refuse_outcome(self, subject: str, given: Any, values: FromTable) -> None:
        """A function shows what it reads when the outcomes change places."""
        if callable(given) and not isinstance(given, AllOf) and (name := self.data.schema.outcome) in self.data.frame:
            frame = self.data.frame.copy()
            frame[name] = frame[name].array[::-1]
            first, again = values(self.data), values(self.data)
            if torch.equal(first, again) and not torch.equal(first, values(replace(self.data, frame=frame))):
                raise DataError(f"{subject} {BY_OUTCOME.format(show(name))}")

    def _among(self, among: Any) -> Population:
        self._refuse_outcome("The group", among, Mask(among))
        mask = self._checked("The group", among, Mask(among))
        if not (members := int(mask(self.fit.log.whole).sum())) and self._is_whole:
            raise DataError("The group has no rows. Choose a group that the log has.")
        name = among.name if isinstance(among, AllOf) else str(self.adjuster.describe(mask) or "")
        if not name:
            name = f"{members:,} chosen rows" if self._is_whole else f"{members / len(self.data):.1%} of the rows"
        self._check_outcomes(name, mask)
        return Population(name, mask, (self.adjuster.for_groups(Subject("The group", name), mask),))

    def _check_outcomes(self, name: str, mask: PerRow) -> None:
        kept = self.fit.log.whole
        if self._is_whole and kept.batch.outcome[mask(kept) > 0].isnan().all():
            raise DataError(
                f"No row of the group {show(name)} has an outcome, so its value cannot be estimated. Choose another "
                "group, or add its outcomes."
            )

    def _by(self, grouping: Grouping, whole: Population) -> Iterator[Population]:
        subject = Subject("Each group of", grouping.name)
        if self.fit.log.streamed:
            check_not_listed(str(subject), grouping.given)
        grouping, gaps = grouping.labelled(self.fit.log)
        self._refuse_outcome(str(subject), grouping.given, grouping)
        codes = self._checked(str(subject), grouping.given, grouping)
        levels = torch.arange(-gaps, len(grouping.labels), dtype=torch.float64, device=self.fit.positions.device)
        adjustments = [
            *whole.adjustments,
            *([] if grouping.recorded else [self.adjuster.for_groups(subject, codes, levels)]),
        ]
        if gaps:
            text = f"The rows that lack {show(grouping.name)} are in none of its groups."
            adjustments.append(Adjustment(finding=Finding("rows_without_group", text, grouping.name)))
        kept = self.fit.log.whole
        counted = kept.batch.sampling.relative(kept.batch.outcome)
        for code, label in enumerate(grouping.labels):
            mask, name = _Within(codes, code, whole.mask), f"{grouping.name}={label}"
            # The sample of a streamed log may miss a rare group, which then still has rows unless `among` took them.
            if (mask(kept) * counted).any() or not (self._is_whole or whole.mask):
                name = name if whole.name is None else f"{whole.name} and {name}"
                yield Population(name, mask, tuple(adjustments), label)

    def questions(self, policies: Mapping[str, Any], populations: Sequence[Population]) -> Iterator[Question]:
        inverses = [self._inverse(each) for each in populations]
        for name, policy in policies.items():
            values = self.per_row(name, policy)
            chances = values.as_chances(self.fit.sample) if isinstance(values, AtKnots) else values
            adjustment = Adjustment() if chances is None else self.adjuster.for_policy(name, chances)
            for own, inverse in zip(populations, inverses, strict=True):
                estimand = Estimand(name, values, own.mask, own.name, inverse)
                checks = self._size_check(own), self._propensity_check(own, inverse)
                yield Question(estimand, (*own.adjustments, adjustment, *checks))

    def _propensity_check(self, population: Population, inverse: PerRow | None) -> Adjustment:
        if (
            inverse is not None
            or self.data.propensities is None
            or (self.fit.arms == 2 and self.fit.specification.calibrated)
        ):
            return Adjustment()
        text = (
            f"The logged propensities do not give a row's chance to be in the group {show(population.name)}, so its "
            "estimates adjust for the covariates and proxies alone. Name all that the logger saw as covariates."
        )
        return Adjustment(finding=Finding("propensities_unused", text, population.name))

    def _size_check(self, population: Population) -> Adjustment:
        if population.mask is None or not self._is_whole:
            return Adjustment()
        if self.fit.log.kept.outcome[population.mask(self.fit.log.whole) > 0].isnan().all():
            text = f"No row of the group {show(population.name)} has an outcome, so its estimate rests on other rows."
            return Adjustment(finding=Finding("group_without_outcomes", text, population.name))
        if (members := int(population.mask(self.fit.log.whole).sum())) >= _FEWEST_MEMBERS:
            return Adjustment()
        rows = "1 row" if members == 1 else f"{members} rows"
        text = f"The group {show(population.name)} has only {rows}, too few to trust its interval."
        return Adjustment(finding=Finding("small_group", text, population.name, {"rows": members}))

    def _inverse(self, population: Population) -> PerRow | None:
        """None without logged propensities, or if they do not give a row's chance to be in the population."""
        if self.data.propensities is None:
            return None
        log, mask, calibrated = self.fit.log, population.mask, self.fit.specification.calibrated
        if mask is None or not self.adjuster.confined(mask):
            inverse = log.per_row(Inverse.of(self.data, calibrated))
            return inverse if mask is None else _Product(inverse, mask)
        for arm in (0, 1) if self.fit.arms == 2 and calibrated else ():
            if torch.equal(mask(log.whole) > 0, log.kept.rows.treatment == arm):
                return log.per_row(Inverse.of(self.data, True, arm))
        return None


def _matrix(policy: Any, data: LoggedData) -> Tensor:
    return data.policy_matrix(policy)
