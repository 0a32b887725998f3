"""Parquet files and folders as pieces that can be read in batches of bounded size."""

import io
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from torchbal.data.files import lakes
from torchbal.data.files.layout import check_width
from torchbal.data.files.places import Location, Place
from torchbal.data.frames import ORIGIN, ROW, natural_key
from torchbal.data.labels import Label, as_number, show_all
from torchbal.errors import DataError

BATCH_ROWS = 65_536
BATCH_CELLS = 8_000_000
PIECE_ROWS = 4 * BATCH_ROWS

_SUFFIXES = (".parquet", ".parq", ".pq")
STORED_INDEX = re.compile(r"__index_level_\d+__")


@dataclass(frozen=True)
class Piece:
    """Some consecutive row groups of one file.

    Attributes:
        file: The file.
        row_groups: Their numbers in the file.
        start: The position of the first row in the whole log.
        offset: Its position in the file.
        rows: How many rows there are.
        columns: The file's columns, in the order of the log's first file.
        partition: The columns and values that the file's folders spell, as in day=3/.
        content: The file itself, if a worker could not reach it.
        absent: Those of `columns` that the file lacks, which count as missing.
    """

    file: Place
    row_groups: tuple[int, ...]
    start: int
    offset: int
    rows: int
    columns: tuple[str, ...]
    partition: tuple[tuple[str, Label | None], ...] = ()
    content: bytes | None = field(default=None, repr=False)
    absent: frozenset[str] = frozenset()

    @property
    def path(self) -> str:
        """The file's absolute path."""
        return self.file.path

    @property
    def name(self) -> str:
        """The file, as messages name it."""
        return self.file.name


def is_parquet(path: Location) -> bool:
    """Whether a path is a folder, which can only be read as Parquet shards, or a Parquet file."""
    place = Place.of(path)
    if place.base.lower().endswith(_SUFFIXES) or place.is_dir():
        return True
    if not place.is_file():
        return False
    with _reading(place.name), place.open() as file:
        return file.read(4) == b"PAR1"


def find_pieces(path: Location) -> tuple[Piece, ...]:
    """The pieces of a file or a folder in order, after checking that all shards have the same columns."""
    root = Place.of(path)
    if not root.exists():
        raise DataError(f"{root} does not exist. Check the path.")
    pieces: list[Piece] = []
    paths, types = _shards(root) if root.is_dir() else ([""], {})
    for below in paths:
        folders = (folder.partition("=") for folder in below.split("/")[:-1])
        partition = {unquote(key): unquote(value) for key, equals, value in folders if equals}
        pieces += _split(
            root / below if below else root, pieces[-1].start + pieces[-1].rows if pieces else 0, partition
        )
    if not pieces:
        raise DataError(f"{root} holds no rows of Parquet. Name a Parquet file, a folder of them, or one other file.")
    if types:
        # A column that was added to a table is missing in the rows that were written before.
        declared = (name for name in types if name not in dict(pieces[0].partition))
        columns = tuple(dict.fromkeys([*(name for piece in pieces for name in piece.columns), *declared]))
        pieces = [replace(piece, columns=columns, absent=frozenset(columns) - set(piece.columns)) for piece in pieces]
    _check_columns(pieces)
    return _with_typed_partitions(pieces, types)


def read_piece(piece: Piece) -> Iterator[pd.DataFrame]:
    """The rows of a piece in batches, each indexed by position in the whole log."""
    size = max(min(BATCH_ROWS, BATCH_CELLS // max(len(piece.columns), 1)), 1)
    start = piece.start
    with _opened(piece.file, piece.content) as file:
        for batch in file.iter_batches(size, row_groups=piece.row_groups, use_threads=False):
            stored = batch.select([name for name in piece.columns if name not in piece.absent])
            frame = stored.to_pandas(ignore_metadata=True, use_threads=False)
            if piece.absent:
                frame = frame.reindex(columns=list(piece.columns))
            frame.index = pd.RangeIndex(start, start + len(frame), name=ROW)
            for key, value in piece.partition:
                frame[key] = value
            frame.attrs = {ORIGIN: [[piece.start, piece.offset, "row", piece.name]]}
            start += len(frame)
            yield frame
    if start != piece.start + piece.rows:
        raise DataError(f"{piece.name} changed while it was being read. Run again once it is written.")


def join(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Batches as one frame, keeping the categorical columns whose categories differ between batches."""
    joined = pd.concat(frames)
    for name, dtype in frames[0].dtypes.items():
        parts = [frame[name].dtype for frame in frames]
        if isinstance(dtype, pd.CategoricalDtype) and all(isinstance(part, pd.CategoricalDtype) for part in parts):
            joined[name] = joined[name].astype(object).astype(widest(parts))
    joined.attrs = {}
    return joined


def widest(dtypes: Sequence[Any]) -> pd.CategoricalDtype:
    """One dtype for categorical batches. It is ordered only if one of them shows the order of every category."""
    longest = max(dtypes, key=lambda dtype: len(dtype.categories))
    categories = list(dict.fromkeys(value for dtype in (longest, *dtypes) for value in dtype.categories))
    return pd.CategoricalDtype(categories, ordered=longest.ordered and len(categories) == len(longest.categories))


def _shards(root: Place) -> tuple[list[str], dict[str, Any]]:
    """The Parquet files of a folder in order, as paths below it, and the types that a Delta Lake table declares."""
    lakes.check_outside_tables(root)
    paths, types = lakes.snapshot(root) if (root / "_delta_log").is_dir() else (_walk(root, "", set()), {})
    return sorted(paths, key=lambda below: (natural_key(below), below)), types


def _walk(root: Place, below: str, visited: set[str]) -> Iterator[str]:
    folder = root / below.rstrip("/") if below else root
    if (real := os.path.realpath(folder.path) if folder.filesystem is None else folder.path) in visited:
        return
    visited.add(real)
    folders, files = folder.children()
    if kind := lakes.lake_format(folder, folders, files):
        raise lakes.refusal(folder, kind, root)
    # Writers keep their bookkeeping in names such as _SUCCESS, _temporary/ and .part-0.crc.
    yield from (below + name for name in files if not name.startswith(("_", ".")) and is_parquet(folder / name))
    for name in folders:
        if "=" in name or not name.startswith(("_", ".")):
            yield from _walk(root, f"{below}{name}/", visited)


def _split(file: Place, start: int, partition: dict[str, str]) -> Iterator[Piece]:
    content = file.filesystem.cat_file(file.path) if file.is_private else None
    with _opened(file, content) as shard:
        sizes = [shard.metadata.row_group(group).num_rows for group in range(shard.num_row_groups)]
        columns = tuple(name for name in shard.schema_arrow.names if not STORED_INDEX.fullmatch(name))
    check_width(len(columns), str(file))
    if len(set(columns)) < len(columns):
        raise DataError(f"{file} has two columns named {Counter(columns).most_common(1)[0][0]!r}. Rename one.")
    keys = tuple((key, value) for key, value in partition.items() if key not in columns)
    groups: list[int] = []
    offset = rows = 0
    for group, size in enumerate(sizes):
        groups += [group] * bool(size)
        rows += size
        if rows >= PIECE_ROWS or (rows and group == len(sizes) - 1):
            yield Piece(file, tuple(groups), start + offset, offset, rows, columns, keys, content)
            groups, offset, rows = [], offset + rows, 0


def _check_columns(pieces: list[Piece]) -> None:
    layouts = [(frozenset(piece.columns), frozenset(dict(piece.partition))) for piece in pieces]
    usual = Counter(layouts).most_common(1)[0][0]
    for piece, layout in zip(pieces, layouts, strict=True):
        if layout != usual:
            lacks = sorted((usual[0] - layout[0]) | (usual[1] - layout[1]))
            adds = sorted((layout[0] - usual[0]) | (layout[1] - usual[1]))
            faults = [f"{verb} {show_all(names)}" for verb, names in (("lacks", lacks), ("adds", adds)) if names]
            raise DataError(
                f"The shard {piece.name} has other columns than {pieces[layouts.index(usual)].name}: it "
                f"{' and '.join(faults)}. Write it again, or move it out of the folder."
            )


def _with_typed_partitions(pieces: list[Piece], types: dict[str, Any]) -> tuple[Piece, ...]:
    typed: dict[tuple[str, Any], Label | None] = {}
    for key, _ in pieces[0].partition:
        texts = {str(dict(piece.partition)[key]) for piece in pieces} - {"__HIVE_DEFAULT_PARTITION__"}
        numbers = {text: None if text.lower() in ("yes", "no") else as_number(text) for text in texts}
        numeric = None not in numbers.values() and len(set(numbers.values())) == len(texts)
        numeric = numeric and types.get(key) not in ("string", "binary")
        typed.update({(key, text): numbers[text] if numeric else text for text in texts})
    return tuple(
        replace(
            piece, columns=pieces[0].columns, partition=tuple((pair[0], typed.get(pair)) for pair in piece.partition)
        )
        for piece in pieces
    )


@contextmanager
def _opened(file: Place, content: bytes | None) -> Iterator[pq.ParquetFile]:
    source: Any = file.open()
    if file.filesystem is None or content is not None:
        source = nullcontext(file.path if content is None else io.BytesIO(content))
    # With a buffer and no read-ahead, pages are read as they are needed, however large the row group is.
    with _reading(file.name), source as opened, pq.ParquetFile(opened, buffer_size=1 << 16, pre_buffer=False) as shard:
        yield shard


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except (pa.ArrowException, OSError, KeyError, UnicodeError) as error:
        raise DataError(f"{name} cannot be read ({error}). Write it again, or move it out of the way.") from error
