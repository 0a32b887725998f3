"""What went into the intervals of some estimates, for a description of the methods."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from torchbal.estimators.results.doubt import doubt_share
from torchbal.estimators.results.estimate import Estimate
from torchbal.estimators.results.trace import Cause


@dataclass
class ErrorSources:
    """It keeps no estimate.

    Attributes:
        by_influence: Whether any error came from the rows' influence.
        replicates: The numbers of refits of any bootstraps.
        doubt: The largest share of a variance that is uncertainty about the latent model's form.
    """

    by_influence: bool = False
    replicates: set[int] = field(default_factory=set)
    doubt: float = 0.0

    def add(self, estimates: Iterable[Estimate]) -> "ErrorSources":
        for estimate in estimates:
            refits = {len(part.terms.left) for part in estimate._trace.parts if part.kind is Cause.BOOTSTRAP}
            self.by_influence, self.replicates = self.by_influence or not refits, self.replicates | refits
            self.doubt = max(self.doubt, doubt_share(estimate._trace))
        return self
