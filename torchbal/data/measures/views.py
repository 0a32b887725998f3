"""Blocks of columns or vectors, such as embeddings and images, reduced to a few axes."""

import re
from collections.abc import Hashable, Iterable, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from torchbal.data.frames import VECTOR, find_column, is_numeric, numbers, thinned, where
from torchbal.data.labels import MISSING, show, spells
from torchbal.data.measures.canonical import FOLDS, most_pooled, shared_directions
from torchbal.errors import DataError

HOW_TO_EMBED = (
    "Embed it first, as with sentence_transformers.SentenceTransformer('all-MiniLM-L6-v2').encode(texts), and give the "
    "vectors as a view (--view, or views= in Python)."
)
_MOST_AXES, _MOST_ROWS = 48, 10_000
_FOLDS_PER_DEVIATION = 100


class View(NamedTuple):
    """Its values less their `center`, times each of the `axes`, are the columns named by `axis_names`.

    With a `splitter`, the axes are cross-fitted. They are then one set for each fold, and a row's fold follows from the
    late digits of its value along that vector. With no axes at all, its values are kept as they are.
    """

    name: str
    columns: tuple[Hashable, ...]
    center: tuple[float, ...]
    axes: tuple[tuple[float, ...], ...]
    splitter: tuple[float, ...] = ()

    @property
    def axis_names(self) -> list[str]:
        if not self.axes:
            return [f"{self.name}[{number}]" for number in range(len(self.center))]
        return [f"{self.name} axis {number + 1}" for number in range(len(self.axes) // (FOLDS if self.splitter else 1))]

    @classmethod
    def fit(cls, name: str, columns: Sequence[Hashable], frame: pd.DataFrame, most: int) -> "View":
        """With at `most` so many principal axes."""
        values = _values(thinned(frame, _MOST_ROWS), name, columns)
        values = values[~np.isnan(values).all(1)]
        center = np.nan_to_num(pd.DataFrame(values).mean().to_numpy())
        values = np.nan_to_num(values - center)
        count = min(most, *values.shape)
        wide = values.shape[1] > len(values)
        spread, vectors = (
            each[..., : -count - 1 : -1] for each in np.linalg.eigh(values @ values.T if wide else values.T @ values)
        )
        if not len(spread) or not spread[0] > 0:
            raise DataError(f"The view {show(name)} has the same values in every row. Check its columns.")
        axes = (values.T @ vectors if wide else vectors).T[spread > 1e-10 * spread[0]]
        axes = axes / np.linalg.norm(axes, axis=1, keepdims=True) * np.sign(axes.sum(1, keepdims=True) + 1e-12)
        return cls(name, tuple(columns), tuple(center.tolist()), tuple(map(tuple, axes.round(7).tolist())))

    @classmethod
    def whole(cls, column: Hashable, frame: pd.DataFrame) -> "View":
        """Of one column of vectors, which is not reduced."""
        return cls(str(column), (column,), (0.0,) * _values(frame, str(column), [column]).shape[1], ())

    def values(self, frame: pd.DataFrame) -> np.ndarray:
        return _values(frame, self.name, self.columns, len(self.center))

    def centered(self, frame: pd.DataFrame) -> np.ndarray:
        return self.values(frame) - self.center

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        """(n, axes). A missing value counts as its mean, unless the row lacks the whole view."""
        values = self.centered(frame)
        if not self.axes:
            return values
        result = (filled := np.nan_to_num(values)) @ np.array(self.axes).T
        if self.splitter:
            result = result.reshape(len(values), FOLDS, -1)[np.arange(len(values)), _folds(filled @ self.splitter)]
        return np.where(np.isnan(values).all(1, keepdims=True), np.nan, result)


def axis_columns(views: Iterable[View]) -> set[str]:
    """The names of the columns that hold the views' axes."""
    return {name for view in views for name in view.axis_names}


def _folds(standardized: np.ndarray) -> np.ndarray:
    return (np.abs(standardized) * _FOLDS_PER_DEVIATION % FOLDS).astype(int)


def fit_views(blocks: Sequence[tuple[str, Sequence[Hashable]]], frame: pd.DataFrame, bridged: bool) -> tuple[View, ...]:
    """Principal axes. If the views are `bridged` and wide, each gets the directions that it shares with the other side.

    The even and the odd views are the two sides.
    """
    if not bridged:
        return tuple(View.fit(*block, frame, min(_MOST_AXES, max(4, len(frame) // 40))) for block in blocks)
    views = [View.fit(*block, frame, most_pooled(len(frame))) for block in blocks]
    values = [view(thinned(frame, _MOST_ROWS)) for view in views]
    complete = ~np.isnan(np.column_stack(values)).any(1)
    # A bridge's first stage fits some noise, which is a bias in proportion to its axes per row.
    few = min(_MOST_AXES, max(4, len(frame) // 160))
    result = [view._replace(axes=view.axes[:few]) for view in views]
    for number, view in enumerate(views):
        if len(view.axes) <= few or complete.sum() < 20 * few:
            continue
        scores, others = values[number][complete], [each[complete] for each in values[1 - number % 2 :: 2]]
        if not (spread := scores[:, 0].std()) > 0:
            continue
        ranks, axes = np.concatenate([np.arange(each.shape[1]) for each in others]), np.array(view.axes)
        directions = shared_directions(scores, np.column_stack(others), ranks, _folds(scores[:, 0] / spread))
        crossed, splitter = np.concatenate(directions) @ axes, axes[0] / spread
        result[number] = view._replace(axes=tuple(map(tuple, crossed.tolist())), splitter=tuple(splitter.tolist()))
    return tuple(result)


def is_text(cells: Iterable[Any]) -> bool:
    """Whether cells are sentences, and not labels."""
    counts = [
        sum(word[0].isalpha() for word in cell.split()) if isinstance(cell, str) else 0 for cell in islice(cells, 200)
    ]
    return len(counts) >= 20 and bool(np.median(counts) >= 6)


def holds_vectors(column: pd.Series) -> bool:
    cells = () if is_numeric(column) else (cell for cell in map(_plain, column.dropna()) if cell is not None)
    return any(np.ndim(cell) for cell in islice(cells, 1))


def _plain(cell: Any) -> Any:
    """A tensor as an array, and a vector that a text file spells out, such as "[0.1, -2]", as its numbers."""
    if isinstance(cell, str):
        if spells(cell, MISSING):
            return None
        if VECTOR.fullmatch(cell):
            return re.sub(r"[][(){},;]", " ", cell).split()
    return cell.detach().cpu().float().numpy() if isinstance(cell, Tensor) else cell


def _vectors(frame: pd.DataFrame, name: Hashable) -> list[np.ndarray | None]:
    cells = list(map(_plain, frame[name]))
    if odd := [at for at, cell in enumerate(cells) if isinstance(cell, str)]:
        raise DataError(f"Column {show(name)} holds vectors, but has {show(cells[odd[0]])} in {where(frame, odd[0])}.")
    try:
        return [np.asarray(cell, dtype=float).ravel() if np.ndim(cell) else None for cell in cells]
    except (TypeError, ValueError) as error:
        raise DataError(f"Column {show(name)} must hold vectors of numbers: {error}") from error


def _values(frame: pd.DataFrame, view: str, columns: Sequence[Hashable], width: int | None = None) -> np.ndarray:
    names = [own if own in frame.columns else find_column(frame, own, f"view {show(view)}") for own in columns]
    if all(kind.kind in "biuf" for kind in frame[names].dtypes):
        blocks = [frame[names].to_numpy(dtype=float, na_value=np.nan)]
    else:
        blocks = [_block(frame, name) for name in names]
    values = np.column_stack(blocks)
    if width not in (None, values.shape[1]) and not np.isnan(values).all():
        raise DataError(f"The view {show(view)} has {values.shape[1]:,} values in a row, and had {width:,} in the fit.")
    if (bad := np.isinf(values).any(1)).any():
        raise DataError(f"The view {show(view)} is infinite in {where(frame, int(bad.argmax()))}. Correct that row.")
    return values if width in (None, values.shape[1]) else np.full((len(values), width or 0), np.nan)


def _block(frame: pd.DataFrame, name: Hashable) -> np.ndarray:
    if is_text(frame[name].dropna()):
        raise DataError(f"Column {show(name)} holds raw text. {HOW_TO_EMBED}")
    if not holds_vectors(frame[name]):
        return numbers(frame, name)
    cells = _vectors(frame, name)
    size = len(next(cell for cell in cells if cell is not None))
    if odd := [at for at, cell in enumerate(cells) if cell is not None and len(cell) != size]:
        raise DataError(f"The vectors of {show(name)} have {size:,} values, but not in {where(frame, odd[0])}.")
    return np.stack([np.full(size, np.nan) if cell is None else cell for cell in cells])


def with_axes(frame: pd.DataFrame, views: Sequence[View]) -> pd.DataFrame:
    """The frame with each view's axes as columns. Tensors and images become plain vectors, which a file can hold."""
    for view in views:
        axes = pd.DataFrame(view(frame), frame.index, view.axis_names)
        own, attrs = frame.drop(columns=view.axis_names, errors="ignore"), frame.attrs
        for name in (name for name in view.columns if name in own.columns and holds_vectors(own[name])):
            own[name] = pd.Series(_vectors(own, name), own.index, dtype=object)
        frame = pd.concat([own.reset_index(drop=True), axes.reset_index(drop=True)], axis=1).set_axis(frame.index)
        frame.attrs = attrs
    return frame
