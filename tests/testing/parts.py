"""The manual's own parts, and the comparison of a part's verdicts with the roles that it should refuse."""

import re
from functools import cache
from pathlib import Path

from torchbal.testing import check_roles

PAGE = (Path(__file__).parents[2] / "docs" / "extending.md").read_text(encoding="utf-8")


@cache
def from_the_manual(name):
    """A class as the manual prints it, without the lines that use it."""
    imports = "\n".join(re.findall(r"^(?:import|from) .*", PAGE, re.MULTILINE))
    exec(imports + "\n" + re.search(rf"^class {name}\b.*\n(?:(?:    .*)?\n)+", PAGE, re.MULTILINE)[0], names := {})
    return names[name]


def assert_right_or_refused(part, refused, **settings):
    table = check_roles(part, **settings)
    expected = {role: "refused" if role in refused else "right" for role in table.index}
    assert table["verdict"].to_dict() == expected, table.to_string()
