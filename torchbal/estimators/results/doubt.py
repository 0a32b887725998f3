"""The warning that doubt about the latent model, and not chance, sets the width of an interval."""

from collections.abc import Iterator

from torchbal.estimators.results.trace import Trace

_ADVICE = {
    "rivals": "Other models fit about as well and disagree; more proxies would tell them apart.",
    "direct effects": "Several proxies seem to move the outcome; mark those that do with --affects-outcome.",
    "misfit": "The proxies depend on each other in ways that the repairs did not remove; drop near copies, or name "
    "further traits.",
}


def doubt_warnings(name: str, trace: Trace) -> Iterator[str]:
    """The parts of the variance that hold such doubt have names that start with its cause."""
    causes = {
        cause: sum(part.variance for own, part in trace.parts.items() if own.startswith(cause)) for cause in _ADVICE
    }
    if (doubt := sum(causes.values())) and 2 * doubt > sum(part.variance for part in trace.parts.values()):
        yield (
            f"Doubt about the latent model could move {name!r} by about {1.96 * trace.unit * doubt**0.5:.2g}, which is "
            f"more than chance does, so its interval was widened. {_ADVICE[max(causes, key=causes.__getitem__)]}"
        )
