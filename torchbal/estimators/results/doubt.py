"""The warning that doubt about the latent model, and not chance, decides what an interval says."""

from collections.abc import Iterator

from torchbal.estimators.results.trace import Cause, Trace
from torchbal.findings import Finding, rounded

_ADVICE = {
    Cause.RIVALS: "Other models fit about as well and disagree; more proxies would tell them apart.",
    Cause.DIRECT_EFFECTS: "Several proxies seem to move the outcome; mark those that do with --affects-outcome.",
    Cause.MISFIT: "The proxies depend on each other in ways that the repairs did not remove; drop near copies, or name "
    "further traits.",
}


_MOST_WIDENING, _NOTABLE_WIDENING = 2.5, 1.25
_MOST_NETWORK_SHARE = 0.6


def sampling_stderr(trace: Trace) -> float:
    return trace.unit * max(trace.variance() - trace.variance(*_ADVICE), 0.0) ** 0.5


def doubt_share(trace: Trace) -> float:
    """The share of the variance that is uncertainty about the latent model's form."""
    return trace.variance(*_ADVICE) / total if (total := trace.variance()) > 0 else 0.0


def is_widened(trace: Trace) -> bool:
    """Whether model uncertainty adds so much to an error that a reader should see the sampling part beside it."""
    return trace.stderr > _NOTABLE_WIDENING * sampling_stderr(trace)


def doubt_findings(name: str, trace: Trace, gap: float | None = None) -> Iterator[Finding]:
    """Where it hides a comparison's `gap` from no effect that chance alone would not, or multiplies the width."""
    if (networks := trace.variance(Cause.NETWORKS)) > _MOST_NETWORK_SHARE * trace.variance():
        shift = trace.unit * networks**0.5
        text = (
            f"The neural networks have learned the confounding only roughly, which may bias {name!r} by about "
            f"{rounded(shift)}. The interval allows for that, but the bias can be larger. More rows, or fewer "
            "covariates and traits, would reduce it."
        )
        yield Finding("network_bias", text, name, {"shift": shift})
    doubt, chance = trace.variance(*_ADVICE), sampling_stderr(trace)
    hidden = gap is not None and 1.96 * chance < abs(gap) <= 1.96 * trace.stderr and trace.stderr > 1.1 * chance
    if doubt and (hidden or trace.stderr > _MOST_WIDENING * chance):
        shift = 1.96 * trace.unit * doubt**0.5
        effect = "leaves it unclear whether there is a difference" if hidden else "sets the width of its interval"
        text = (
            f"Doubt about the latent model could move {name!r} by about {rounded(shift)}, and that {effect}. "
            f"{_ADVICE[max(_ADVICE, key=trace.variance)]}"
        )
        yield Finding("model_doubt", text, name, {"shift": shift})
