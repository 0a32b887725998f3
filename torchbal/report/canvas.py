"""What the plots share: colours, a frame, rows with labels, and an axis for outcomes of any size."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter
from numpy.typing import ArrayLike

from torchbal.report.text import exponent, shorten, shorten_all

# Blue and orange stay apart under colour blindness, and the marks also differ in shape, for print.
BLUE, PALE_BLUE, ORANGE, GREY, RULE, INK = "#1b5fa8", "#dfeaf6", "#c8650f", "#77818d", "#e6e9ed", "#1c2530"
# Narrow enough that the text can still be read when a figure shrinks to the width of a phone.
WIDTH = 4.7
FONT_SIZE = 9
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False, "color": INK, "fontsize": FONT_SIZE}
"""Text settings under which a label is drawn as it is spelled."""
NOTE: dict[str, Any] = LITERAL | {"color": "#55606d", "style": "italic"}
LINE_ROOM, MARGIN_ROOM = 56, 24
"""How many letters fit across a figure, and beside its axes."""


def new_figure(height: float) -> Figure:
    return Figure(figsize=(WIDTH, height), dpi=130, layout="constrained", facecolor="white")


def style(axes: Axes, label: str = "") -> Axes:
    axes.set_facecolor("white")
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.spines["bottom"].set_color(GREY)
    axes.tick_params(labelsize=FONT_SIZE, length=0, pad=4, labelcolor=INK)
    axes.grid(False)
    axes.grid(axis="x", color=RULE, linewidth=0.8)
    axes.set_axisbelow(True)
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.set_xlabel(label, **LITERAL)
    return axes


def rows_labelled_beside(names: Sequence[object], label: str, pitch: float = 0.24) -> tuple[Figure, Axes]:
    """A figure whose row i lies at y = i, from the top down."""
    figure = new_figure(1.0 + pitch * len(names))
    axes = style(figure.add_subplot(), label)
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.set_yticks(range(len(names)), shorten_all(names, MARGIN_ROOM), **LITERAL)
    return figure, axes


def rows_labelled_above(names: Sequence[object], label: str, pitch: float) -> tuple[Figure, Axes]:
    """As `rows_labelled_beside`, with room for long names. Marks have the space from i − 0.3 to i + 0.3."""
    figure = new_figure(1.0 + pitch * len(names))
    axes = style(figure.add_subplot(), label)
    axes.set_ylim(len(names) - 0.55, -0.65)
    axes.set_yticks([])
    for row, name in enumerate(shorten_all(names, LINE_ROOM - 6)):
        place = axes.get_yaxis_transform()
        axes.text(0, row - 0.46, name, transform=place, va="center", weight="bold", in_layout=False, **LITERAL)
    return figure, axes


def add_legend(figure: Figure, entries: dict[str, Artist]) -> None:
    figure.legend(
        list(entries.values()),
        list(entries),
        loc="outside upper left",
        ncols=len(entries),
        frameon=False,
        fontsize=FONT_SIZE - 0.5,
        labelcolor=INK,
        handlelength=1.2,
        handletextpad=0.5,
        columnspacing=1.2,
        borderaxespad=0.1,
    )


def highest(scores: ArrayLike, most: int) -> list[int]:
    """The positions of the highest scores, in their original order."""
    return sorted(np.argsort(-np.asarray(scores, dtype=float), kind="stable")[:most].tolist())


def note_selection(figure: Figure, shown: int, total: int, which: str) -> None:
    """Say on the figure that it leaves something out, if it does."""
    if shown < total:
        figure.supxlabel(f"Shown: the {shown} of {total:,} {which}.", **NOTE)


def histogram(values: ArrayLike, edges: np.ndarray) -> np.ndarray:
    """Bar heights of at most 1. A bar that holds anything is tall enough to see."""
    counts = np.histogram(values, edges)[0]
    return np.where(counts > 0, np.maximum(counts / max(1, counts.max()), 0.05), 0)


@dataclass(frozen=True)
class Ruler:
    """Maps outcomes to short numbers, so that an axis works however large, small or close together they are."""

    origin: float
    power: int
    low: float
    high: float

    @classmethod
    def covering(cls, values: Iterable[float]) -> "Ruler":
        finite = [float(value) for value in values if np.isfinite(value)] or [0.0]
        low, high = min(finite), max(finite)
        size = max(abs(low), abs(high))
        margin = 0.06 * high - 0.06 * low if high - low > 1e-14 * size else 0.1 * size or 1.0
        origin = round(low, -exponent(margin) - 3) if margin < 1e-5 * size else 0.0
        low, high = low - origin - margin, high - origin + margin
        power = exponent(max(abs(low), abs(high)))
        power = 0 if -2 <= power <= 4 else 3 * (power // 3)
        return cls(origin, power, low / 10.0**power, high / 10.0**power)

    def __call__(self, values: ArrayLike) -> np.ndarray:
        return (np.asarray(values, dtype=float) - self.origin) / 10.0**self.power

    def label(self, quantity: str, room: float = LINE_ROOM - 12) -> str:
        ending = f" {'minus' if self.origin > 0 else 'plus'} {abs(self.origin):,.15g}" if self.origin else ""
        ending += f", in units of 1e{self.power}" if self.power else ""
        return shorten(quantity, max(12, room - len(ending))) + ending

    @staticmethod
    def formatter() -> ScalarFormatter:
        formatter = ScalarFormatter(useOffset=False, useMathText=False)
        formatter.set_scientific(False)
        return formatter
