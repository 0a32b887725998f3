"""The answers for all outcomes, with what they share: corrected p-values and findings."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from torchbal.answers.answer import Answer
from torchbal.answers.comparison import Quantity
from torchbal.data.labels import show, show_all
from torchbal.estimators import PolicyEvaluator
from torchbal.estimators.results.comparisons import corrected
from torchbal.findings import Finding, folded, gravest_first, sentences
from torchbal.latent import Draws


@dataclass(frozen=True, eq=False)
class Results:
    """All that an output shows.

    Attributes:
        answers: One for each outcome. They share the first one's latent model.
        correction: "holm" or "fdr", to correct the p-values of the differences as one family.
        raised: The warnings that came up on the way, as in reading the file.
        correct_groups: Whether the differences within groups belong to that family.
    """

    answers: Sequence[Answer]
    correction: str | None = None
    raised: Sequence[Finding] = ()
    correct_groups: bool = True

    @property
    def evaluator(self) -> PolicyEvaluator:
        return self.answers[0].evaluator

    @property
    def latent(self) -> str:
        """The latent model, in a few words."""
        posterior = self.evaluator.posterior
        if posterior is not None:
            return posterior.description
        return "given as draws" if isinstance(self.evaluator.latent, Draws) else "none, since there are no proxies"

    @property
    def understood(self) -> list[str]:
        """What every output opens with: the log's counts, and those that differ for each further outcome."""
        first, *others = self.answers
        lines = [" ".join(first.understood["sentences"])]
        for answer in others:
            if own := [part for part in answer.understood["sentences"] if part not in first.understood["sentences"]]:
                lines.append(f"For {show(answer.outcome)}: {' '.join(own)}")
        return lines

    @cached_property
    def corrected(self) -> dict[Quantity, float]:
        """The corrected p-values, or none if there is no correction. Placebos stay out."""
        family = [
            difference
            for answer in self.answers
            if self.correction is not None and not answer.placebo
            for comparison in (answer.overall, *(answer.groups.values() if self.correct_groups else ()))
            for difference in comparison.differences
        ]
        p_values = corrected([difference.estimate.p_value for difference in family], self.correction)
        return dict(zip(family, p_values, strict=True))

    @property
    def p_title(self) -> str:
        """The heading of a column of `p_value`."""
        return f"p ({self.correction})" if self.correction else "p"

    def p_value(self, quantity: Quantity) -> float:
        """After any correction. NaN for a policy's own value."""
        return float("nan") if quantity.is_policy_value else self.corrected.get(quantity, quantity.estimate.p_value)

    @property
    def repairs(self) -> list[str]:
        return list(dict.fromkeys(text for answer in self.answers for text in answer.evaluator.repairs))

    @cached_property
    def findings(self) -> dict[Answer, list[Finding]]:
        """For each outcome. Those about the table and the model are listed under the first outcome only."""
        first, *others = self.answers
        shared = {finding.message for finding in self.evaluator.findings}
        known = {(finding.code, finding.subject) for answer in self.answers for finding in answer.findings}
        raised = [finding for finding in self.raised if (finding.code, finding.subject) not in known]
        return {first: raised + first.findings} | {
            answer: [finding for finding in answer.findings if finding.message not in shared] for answer in others
        }

    def sentences(self, kind: str) -> list[str]:
        """The long list of the findings of one kind, "warning" or "repair", outcome by outcome."""
        return [
            text if answer is self.answers[0] else f"Outcome {show(answer.outcome)}: {text}"
            for answer, findings in self.findings.items()
            for text in sentences(folded(findings), kind)
        ]

    @cached_property
    def brief_findings(self) -> list[Finding]:
        """The short list: one for each code, the gravest first. Each names its other subjects and outcomes."""
        by_code: dict[str, list[tuple[Any, Finding]]] = {}
        for answer, findings in self.findings.items():
            for finding in findings:
                key = finding.message if finding.code == "other" else finding.code
                by_code.setdefault(key, []).append((answer.outcome, finding))
        return gravest_first(self._merged(*first, rest) for first, *rest in by_code.values())

    def _merged(self, outcome: Any, first: Finding, rest: list[tuple[Any, Finding]]) -> Finding:
        """The first finding with some code, reworded to stand for the rest, which come with their outcomes."""
        message = first.message
        others = (finding.subject for _, finding in rest if finding.subject not in (None, first.subject))
        subjects = dict.fromkeys(subject for subject in others if repr(subject) not in message)
        outcomes = dict.fromkeys(other for other, _ in rest if other != outcome)
        shared = any(finding.message == message for finding in (*self.raised, *self.evaluator.findings))
        if len(self.answers) > 1 and not shared and show(outcome) not in message:
            message = f"For {show(outcome)}: {message}"
        if subjects or outcomes:
            message += f" Likewise for {show_all([*subjects, *outcomes])}."
        return replace(first, message=self.answers[0].labelled(message))
