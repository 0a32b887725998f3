"""From a file's bytes to its text: compression and character encodings."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from itertools import islice, pairwise
from pathlib import PurePath
from typing import IO, Any

import charset_normalizer
import pyarrow as pa

from torchbal._internal.memory import check_memory
from torchbal.data.labels import show, show_all
from torchbal.data.limits import TEXT_GROWTH
from torchbal.errors import DataError
from torchbal.findings import Finding, warn

_BLOCK = 1 << 24
_MOST_LAYERS = 4
_STREAMS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
}
# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_WESTERN_PAGES = ("cp1252", "mac_roman", "cp850", "cp1250")
_USUAL_LETTERS = frozenset("àáâãäåæçèéêëìíîïñòóôõöøùúûüßœąćčďęěłńňőřśšťůűźżž")
_USUAL_SIGNS = frozenset("€£°±µ×–—\xa0")


def read_bytes(file: IO[bytes], name: str) -> bytes:
    """All of a stream, refused as soon as it is too long to become a table in memory."""
    blocks, size = [], 0
    while block := file.read(_BLOCK):
        blocks.append(block)
        size += len(block)
        check_size(size, name)
    return b"".join(blocks)


def check_size(size: int, name: str) -> None:
    """Refuse a file of `size` bytes if reading it would exhaust the memory."""
    check_memory(TEXT_GROWTH * size, f"Reading {name}", "Save the log as Parquet, which is read in batches.")


def decompress(raw: bytes, name: str) -> bytes:
    """The content of gzip, bzip2, xz or Zstandard streams and of zip archives of one file. Other bytes pass."""
    for _ in range(_MOST_LAYERS):
        if (inner := _unwrap(raw, name)) is raw:
            return raw
        raw = inner
    raise DataError(f"{name} is compressed many times over. Unpack it, and name the file inside.")


def _unwrap(raw: bytes, name: str) -> bytes:
    try:
        for magic, opener in _STREAMS.items():
            if re.match(magic, raw):
                with opener(io.BytesIO(raw)) as file:
                    return read_bytes(file, name)
        return _unzip(raw, name) if raw.startswith(b"PK\x03\x04") else raw
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise DataError(f"{name} is damaged or cut short ({error}). Copy or export it again.") from error


def _unzip(raw: bytes, name: str) -> bytes:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), name)
        if "[Content_Types].xml" in archive.namelist():
            return raw
        members = [item for item in archive.namelist() if item[-1] != "/" and not PurePath(item).name.startswith(".")]
        if len(members) != 1:
            raise DataError(
                f"{name} is an archive of {len(members)} files ({show_all(members, 4)}). "
                "Unpack it and name one, or save the table as CSV or .xlsx."
            )
        with archive.open(members[0]) as member:
            return read_bytes(member, name)


def decode(raw: bytes, name: str, encoding: str | None) -> tuple[str, str]:
    """The text, and the encoding that it was read in."""
    chosen = encoding or _unicode_form(raw)
    try:
        text = raw.decode(chosen)
    except LookupError as error:
        raise DataError(f"{show(encoding)} is not an encoding. Try --encoding utf-8, utf-16 or cp1252.") from error
    except UnicodeError as error:
        if encoding or chosen != "utf-8":
            raise DataError(f"{name} is not valid {chosen} ({error}). Name its encoding with --encoding.") from error
        text, chosen = _decode_legacy(raw, name)
    # Old programs end a file with Ctrl-Z or pad it with zeros, and joined files have a mark at each seam.
    text = text.rstrip("\x1a\x00").replace("\ufeff", "")
    if _is_binary(text[:65_536]):
        raise _not_text(name)
    # A table copied from a chat or a README comes with its code fence. The lines stay, to keep their numbers.
    text = re.sub(r"(?m)^```\w*(?=\r?$)", "", text) if text.startswith("```") else text
    return text.replace("\x00", ""), chosen


def _is_binary(text: str) -> bool:
    """Whether there are more control characters than the zeros that pad a cell here and there."""
    return text.count("\x00") > len(text) / 2 or len(re.findall(r"[\x01-\x08\x0e-\x1a]", text)) > len(text) / 100


def _unicode_form(raw: bytes) -> str:
    if marked := next((form for mark, form in _MARKS.items() if raw.startswith(mark)), None):
        return marked
    head = raw[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _decode_legacy(raw: bytes, name: str) -> tuple[str, str]:
    """Guess a code page, which no file declares, and say what the guess makes of the text."""
    if _is_binary(raw[:65_536].decode("latin-1")):
        raise _not_text(name)
    mixed = raw.decode(errors="surrogateescape")
    if len(_STRAY_BYTE.findall(mixed)) < len(re.findall("[\x80-\udbff]", mixed)):
        line = mixed.count("\n", 0, next(_STRAY_BYTE.finditer(mixed)).start()) + 1
        _warn(f"{name} is UTF-8 with stray bytes, first on line {line}, which were read as cp1252.")
        return _STRAY_BYTE.sub(lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), mixed), "utf-8"
    lines = (line for line in raw.splitlines() if not line.isascii())
    cells = (cell for line in lines for cell in re.split(rb"[,;\t]", line) if not cell.isascii())
    sample = b"\n".join(dict.fromkeys(islice(cells, 10_000)))
    page: str | None = max(_WESTERN_PAGES, key=lambda page: _plausibility(sample.decode(page, errors="replace")))
    # Latin alphabets have an accent here and there. Whole words beyond ASCII belong to another script.
    if re.search(rb"[\x80-\xff]{4}", sample):
        match = charset_normalizer.from_bytes(sample).best()
        page = match.encoding if match else None
    try:
        text = raw.decode(page or "utf-8")
    except UnicodeError as error:
        raise DataError(f"{name} is not UTF-8, and its encoding is unclear. Name it with --encoding.") from error
    examples = show_all(sample.decode(str(page), errors="replace").split("\n")[:3])
    _warn(f"{name} is not UTF-8, and was read as {page}, which gives {examples}.")
    return text, str(page)


def _warn(guess: str) -> None:
    warn(Finding("guessed_encoding", f"{guess} If that is wrong, pass --encoding."))


def _plausibility(text: str) -> int:
    letters = sum(
        letter.lower() in _USUAL_LETTERS and not (letter.isupper() and before.islower())
        for before, letter in pairwise(f" {text}")
    )
    return letters + sum(map(text.count, _USUAL_SIGNS)) + len(re.findall(r"\w’\w|“\w|\w”(?!\w)", text))


def _not_text(name: str) -> DataError:
    return DataError(
        f"{name} is not a table in a known format. Save it as CSV, TSV, Parquet, Feather, Excel, Stata, SPSS, SAS, "
        "R or JSON Lines, or name its encoding with --encoding."
    )
