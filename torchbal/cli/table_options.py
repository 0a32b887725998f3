"""The options that say how to read a file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from torchbal.cli.options import option_group


class _Location(click.Path):
    """A path, or a URL, whose double slash a `Path` would lose."""

    def __init__(self, *, urls: bool) -> None:
        super().__init__(path_type=Path)
        self._urls = urls

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not isinstance(value, str) or ("://" not in value and "::/" not in value):
            return super().convert(value, param, ctx)
        if not self._urls:
            self.fail("it must be a local path, and not a URL. Only the log can be read from a URL.", param, ctx)
        from torchbal.data.files.places import Place
        from torchbal.errors import DataError

        try:
            return Place.of(value)
        except DataError as error:
            self.fail(str(error), param, ctx)


# The first gives a `Place` for a URL and otherwise a `Path`. The second refuses a URL.
PATH_OR_URL, LOCAL_PATH = _Location(urls=True), _Location(urls=False)


@dataclass(frozen=True)
class TableOptions:
    """How to read the file. But for `drop_incomplete`, these are the arguments of `read_table`."""

    drop_incomplete: bool
    missing: tuple[str, ...]
    decimal: str | None
    delimiter: str | None
    encoding: str | None
    header_line: int | None
    sheet: str | None
    keep_case: bool


table_options = option_group(
    "table",
    TableOptions,
    click.option("--drop-incomplete", is_flag=True, help="Drop and count rows without a treatment or an outcome."),
    click.option(
        "--missing",
        metavar="[PATTERN=]VALUE",
        multiple=True,
        help="More values that mean missing: in some columns, as in 'item_*=8,9', or one in all, as in -99.",
    ),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, where the file leaves it open."),
    click.option("--delimiter", metavar="CHARACTER", help="The character between cells, or 'tab'."),
    click.option("--encoding", metavar="NAME", help="The character encoding, such as cp1251."),
    click.option("--header-line", metavar="N", type=click.IntRange(min=1), help="The line that names the columns."),
    click.option("--sheet", metavar="NAME", help="The sheet of a workbook."),
    click.option("--keep-case", is_flag=True, help="Keep apart labels that differ only in letter case."),
)
