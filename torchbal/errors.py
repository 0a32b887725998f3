"""The errors and warnings that torchbal raises."""

from typing import Any


class DataError(ValueError):
    """The input cannot be used as given. The message names the cause and a remedy."""


class NotApplicable(DataError):
    """A method or a model cannot answer this question, or honour a role of this log. Another may."""


class SolverError(RuntimeError):
    """A solve could not be verified, so its result is withheld."""


class TorchbalWarning(UserWarning):
    """A statistical doubt: there is an answer, and a reason not to trust it fully. `finding` has its code."""

    finding: Any = None
