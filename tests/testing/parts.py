"""The manual's own parts, and the comparison of a part's verdicts with the roles that it should refuse."""

import re
from functools import cache
from pathlib import Path

from torchbal.testing import check_roles

DOCS = Path(__file__).parents[2] / "docs"


@cache
def from_the_manual(name, page="extending.md", needs=()):
    """A class as the manual prints it, without the lines that use it."""
    text = (DOCS / page).read_text(encoding="utf-8")
    imports = re.findall(r"^(?:import|from) .*", text, re.MULTILINE)
    classes = [re.search(rf"^class {each}\b.*\n(?:(?:    .*)?\n)+", text, re.MULTILINE)[0] for each in (*needs, name)]
    exec("\n".join([*imports, *classes]), names := {})
    return names[name]


def assert_right_or_refused(part, refused, **settings):
    table = check_roles(part, **settings)
    expected = {role: "refused" if role in refused else "right" for role in table.index}
    assert table["verdict"].to_dict() == expected, table.to_string()
