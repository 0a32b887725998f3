"""Sphinx's settings for the manual. `scripts/docs` builds it."""

import re

project = "torchbal"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = "torchbal"
html_show_copyright = False
# Summaries are fetched, which a browser refuses where the site is opened as files.
html_show_search_summary = False
html_static_path = ["_static"]
html_css_files = ["manual.css"]

myst_heading_anchors = 3
smartquotes = False
default_role = "code"
# A docstring line of the form "words: more words" is no reference to a type.
suppress_warnings = ["ref.python"]

nb_execution_mode = "force"
# This one downloads an encoder and a corpus.
nb_execution_excludepatterns = ["examples/texts.ipynb"]
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 180
nb_merge_streams = True
# The examples print their warnings with their answers.
nb_output_stderr = "remove"

autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_param = False


def as_plain_text(app, what, name, member, options, lines):
    """Docstrings are written for `help`, so their formulas' signs are escaped and their displays kept as they are."""
    in_section = in_display = False
    for number, line in enumerate(lines):
        if line and not line.startswith(" "):
            in_section, in_display = line in ("Args:", "Attributes:", "Returns:", "Example:"), False
            in_example = line == "Example:"
        elif line.startswith("    ") and not (in_section or in_display) and not lines[number - 1]:
            lines[number - 1], in_display = None, True
        if not (in_display or (in_section and in_example)):
            lines[number] = re.sub(r"`[^`]*`(\w)?|[|*]|_\b", _escaped, line)
    lines[:] = [each for line in lines for each in (("", "::", "") if line is None else (line,))]


def _escaped(match):
    if match[0][0] != "`":
        return "\\" + match[0]
    return match[0] if match[1] is None else f"{match[0][:-1]}\\ {match[1]}"


def setup(app):
    app.connect("autodoc-process-docstring", as_plain_text, priority=400)
