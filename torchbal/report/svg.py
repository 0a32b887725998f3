"""Figures as inline SVG, whose labels stay text and are drawn with the browser's fonts."""

import io
import warnings
from collections.abc import Callable
from xml.etree import ElementTree

import matplotlib.style
from markupsafe import Markup
from matplotlib.figure import Figure

from torchbal._internal.threads import exclusive


def inline_svg(description: str, draw: Callable[[], Figure]) -> Markup:
    """Draw a figure in matplotlib's default style. The description must differ between the figures of a page."""
    file = io.StringIO()
    settings = {"svg.fonttype": "none", "svg.hashsalt": description}
    # Matplotlib takes these two options from its global settings only, so they are set and restored under a lock.
    with exclusive(), matplotlib.style.context(["default", settings]), warnings.catch_warnings():
        # Matplotlib's font only measures the labels here.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        draw().savefig(file, format="svg")
    root = ElementTree.fromstring(file.getvalue())
    _simplify(root)
    root.attrib = {"viewBox": root.attrib["viewBox"], "role": "img", "aria-label": description}
    return Markup(ElementTree.tostring(root, encoding="unicode"))


def _simplify(element: ElementTree.Element) -> None:
    """Drop what a page does not need or must not repeat: namespaces, metadata, style sheets, the names of groups."""
    element.tag = _local(element.tag)
    element.attrib = {_local(key): " ".join(value.split()) for key, value in element.attrib.items()}
    element.tail = None
    if element.tag == "g":
        element.attrib.pop("id", None)
    if element.tag != "text":
        element.text = None
    element[:] = [child for child in element if _local(child.tag) not in ("metadata", "style")]
    for child in element:
        _simplify(child)


def _local(name: str) -> str:
    return name.rpartition("}")[2]
