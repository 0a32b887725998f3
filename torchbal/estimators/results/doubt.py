"""The warning that doubt about the latent model, and not chance, sets the width of an interval."""

from collections.abc import Iterator

from torchbal.estimators.results.trace import Cause, Trace
from torchbal.findings import Finding

_ADVICE = {
    Cause.RIVALS: "Other models fit about as well and disagree; more proxies would tell them apart.",
    Cause.DIRECT_EFFECTS: "Several proxies seem to move the outcome; mark those that do with --affects-outcome.",
    Cause.MISFIT: "The proxies depend on each other in ways that the repairs did not remove; drop near copies, or name "
    "further traits.",
}


def doubt_findings(name: str, trace: Trace) -> Iterator[Finding]:
    if (doubt := trace.variance(*_ADVICE)) and 2 * doubt > trace.variance():
        shift = 1.96 * trace.unit * doubt**0.5
        text = (
            f"Doubt about the latent model could move {name!r} by about {shift:.2g}, which is more than chance does, "
            f"so its interval was widened. {_ADVICE[max(_ADVICE, key=trace.variance)]}"
        )
        yield Finding("model_doubt", text, name, {"shift": shift})
