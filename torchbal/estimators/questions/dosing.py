"""Policies of a dose, as shares of the knots at which its curve is estimated, and the policies that make a slope."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbal.data.frames import find_column, numbers
from torchbal.data.labels import plain, show_all
from torchbal.data.logged import LoggedData
from torchbal.data.measures.doses import knot_shares
from torchbal.data.policies import dose_values
from torchbal.data.values.scales import scale_order
from torchbal.errors import DataError
from torchbal.estimators.fitting.logs import Chunk, PerRow

_FOLLOWS_LOG = 0.98


@dataclass(frozen=True, eq=False)
class DosePolicy:
    """A user's policy, from a table to each row's dose (n, 1), or if it draws them, to shares (n, knots)."""

    policy: Any
    knots: Tensor

    def __call__(self, data: LoggedData) -> Tensor:
        doses, chances = dose_values(self.policy, data.frame, data.treatments, data.further["dose"].cpu().numpy())
        if len(odd := doses[(doses < float(self.knots[0])) | (doses > float(self.knots[-1]))]):
            raise DataError(
                f"The dose {odd[0]:g} lies far beyond all that were logged. Ask about doses that the log has."
            )
        own = torch.tensor(doses)
        return own[:, None] if chances is None else torch.from_numpy(chances) @ knot_shares(own, self.knots.cpu())


@dataclass(frozen=True, eq=False)
class AtKnots:
    """The `values` of a `DosePolicy` as shares (n, knots), which are made for one chunk at a time."""

    values: PerRow
    knots: Tensor

    def __call__(self, chunk: Chunk) -> Tensor:
        values = self.values(chunk)
        return knot_shares(values[:, 0], self.knots) if values.shape[1] == 1 else values

    def doses(self, chunk: Chunk) -> Tensor:
        """(n,): the mean that each row gets."""
        values = self.values(chunk)
        return values[:, 0] if values.shape[1] == 1 else values @ self.knots

    def as_chances(self, sample: Chunk) -> "_Chances | None":
        """A stand-in for the search for what it depends on. None if it is constant or follows the logged dose."""
        doses, rows = self.doses(sample), sample.batch.rows
        both = pd.DataFrame(torch.stack([doses, rows[-1]], 1).cpu().numpy())
        if not doses.std() > 1e-9 * doses.abs().max() or both.corr("spearman").to_numpy()[0, 1] > _FOLLOWS_LOG:
            return None
        return _Chances(self, float(doses.mean()), float(doses.std()))


@dataclass(frozen=True, eq=False)
class _Chances:
    """Probabilities (n, 2) whose log odds are the standardized dose."""

    policy: AtKnots
    center: float
    scale: float

    def __call__(self, chunk: Chunk) -> Tensor:
        return pad(((self.policy.doses(chunk) - self.center) / self.scale)[:, None], (1, 0)).softmax(1)


@dataclass(frozen=True)
class _Nudged:
    """The logged dose plus a step, within the logged range."""

    name: Hashable
    step: float
    ends: tuple[float, ...]

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        return (numbers(frame, find_column(frame, self.name, "treatment")) + self.step).clip(*self.ends)


def slope_terms(data: LoggedData) -> tuple[dict[str, Any], list[float]]:
    """Policies, and the factors with which their values add up to the slope."""
    schema, labels = data.schema, data.treatments
    if schema.doses is not None:
        (low, *_, high), step = schema.doses.knots, 0.25 * schema.doses.deviation
        up, down = (_Nudged(schema.treatment, sign * step, (low, high)) for sign in (1, -1))
        weights = None if data.weights is None else data.weights.cpu().numpy()
        span = float(np.average(up(data.frame) - down(data.frame), weights=weights))
        return {"a higher dose": up, "a lower dose": down}, [1 / span, -1 / span]
    kind = data.frame[find_column(data.frame, schema.treatment, "treatment")].dtype
    order: Any = list(map(plain, kind.categories)) if isinstance(kind, pd.CategoricalDtype) and kind.ordered else None
    if not any(isinstance(label, str) for label in labels):
        places = np.array(labels, dtype=float)
    elif order := order or scale_order(dict.fromkeys(map(str, labels), 1)):
        places = np.array([list(order).index(label) for label in labels], dtype=float)
    else:
        raise DataError(
            f"The treatments {show_all(labels)} have no order. Give them as numbers, or as ordered categories."
        )
    places -= places.mean()
    return {f"always:{label}": label for label in labels}, (places / (places @ places)).tolist()
