"""The interface of a class of outcome functions to balance over."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection

from torch import Tensor

from torchbal.roles import ADJUSTMENT, DESIGN, MEASUREMENT


class FunctionClass(ABC):
    """A set of candidate outcome functions of the confounders, and a way to find weights that balance all of them.

    An instance holds settings only. `fit` leaves it unchanged, so one instance serves many logs.
    """

    supports: Collection[str] = ADJUSTMENT | DESIGN | MEASUREMENT
    """The roles that it honours, which a subclass may narrow. For doses and shards, derive from `NeuralClass`."""

    @abstractmethod
    def fit(
        self, z: Tensor, treatment: Tensor, outcome: Tensor, log_weights: Tensor, *, seed: int
    ) -> Callable[[Tensor], Tensor]:
        """Do the work that no policy affects, and return a function from a policy (n, m) to its weights (n,).

        Args:
            z: (n, B, p) standardized posterior draws, with the covariates as further dimensions.
            treatment: (n,) arms in 0..m-1.
            outcome: (n,) standardized outcomes. A flexible model that is trained on them must be cross-fitted.
            log_weights: (n, B) unnormalized importance weights of the draws.
            seed: the only source of randomness.
        """

    @property
    def _from_sums(self) -> bool:
        """Whether the weights that `fit` gives follow from sums over the rows, so that a log can be streamed."""
        return False
