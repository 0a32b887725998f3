"""The options that say how to read a file."""

from dataclasses import dataclass

import click

from torchbal.cli.options import option_group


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
    click.option("--missing", metavar="VALUE", multiple=True, help="One more value that means missing, such as -99."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, where the file leaves it open."),
    click.option("--delimiter", metavar="CHARACTER", help="The character between cells, or 'tab'."),
    click.option("--encoding", metavar="NAME", help="The character encoding, such as cp1251."),
    click.option("--header-line", metavar="N", type=click.IntRange(min=1), help="The line that names the columns."),
    click.option("--sheet", metavar="NAME", help="The sheet of a workbook."),
    click.option("--keep-case", is_flag=True, help="Keep apart labels that differ only in letter case."),
)
