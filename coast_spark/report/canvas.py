"""What the plots share: fonts, axes of a fitting size, and names made safe and short enough to draw."""

from __future__ import annotations

import os
import re
import unicodedata
from collections import Counter
from functools import cache
from typing import Any

from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties, findfont, fontManager, get_font

from ..runtime.errors import printable
from .markup import INK, MUTED, N_COLOURS

FONT_SIZE = 9  # points, for all text
_MARKERS = "os^DvP"  # matplotlib's codes
# Fonts for the scripts that DejaVu Sans lacks, used if they are installed.
_FALLBACK_FONTS = ("Noto Sans CJK JP", "Noto Sans CJK SC", "Microsoft YaHei", "PingFang SC", "Arial Unicode MS")
_WIDE_ADVANCE = 1.05  # ems, for an East Asian character or one that DejaVu Sans lacks


def marker(leaf: int) -> str:
    """A leaf's marker, by which leaves that share a colour differ."""
    return _MARKERS[(leaf // N_COLOURS) % len(_MARKERS)]


@cache
def families() -> list[str]:
    """The font families to draw text in, in order of preference."""
    installed = {entry.name for entry in fontManager.ttflist}
    return ["DejaVu Sans", *(name for name in _FALLBACK_FONTS if name in installed), "sans-serif"]


def axes(ax: Axes | None, size: tuple[float, float]) -> Axes:
    """`ax`, or the axes of a new figure of this size in inches, in the package's style."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(MUTED)
    ax.tick_params(labelsize=FONT_SIZE, color=MUTED, labelcolor=INK)
    return ax


def apply_layout(ax: Axes) -> None:
    """Let an automatic layout place the axes now, so that `extent` is what they will have."""
    figure = ax.figure.figure
    if engine := figure.get_layout_engine():
        engine.execute(figure)


def extent(ax: Axes) -> tuple[float, float]:
    """The axes' width and height in points."""
    scale = 72 / ax.figure.dpi
    return ax.bbox.width * scale, ax.bbox.height * scale


@cache
def _advance(character: str) -> float:
    """A character's width in ems."""
    face = get_font(findfont(FontProperties(family=["DejaVu Sans"])))
    if unicodedata.east_asian_width(character) in "WF" or not face.get_char_index(ord(character)):
        return _WIDE_ADVANCE
    face.set_size(100, 72)
    return face.load_char(ord(character)).linearHoriAdvance / 65536 / 100


def width(text: str, size: float = FONT_SIZE) -> float:
    """About how wide a text is drawn, in points."""
    return sum(map(_advance, text)) * size


def shorten(name: object, points: float, size: float = FONT_SIZE) -> str:
    """A name that fits in `points`. It is cut in the middle, since long names often differ at either end."""
    text = whole = printable(name)
    for kept in range(min(len(whole) - 1, int(points / 2)), 1, -1):
        if width(text, size) <= points:
            break
        text = whole[: (kept + 1) // 2] + "\u2026" + whole[len(whole) - kept // 2 :]
    return text


def shorten_name(name: str, points: float, size: float = FONT_SIZE) -> str:
    """A segment's name that fits in `points`. It may be one that the user gave.

    Each half is cut on its own, or 'a higher, b lower' could come to read as 'a lower'.
    """
    if width(name, size) > points:
        name = name.replace(", such as ", ": ", 1)
    halves = re.split(r"(?:(?<= first)|(?<= higher)), ", name, maxsplit=1)
    if width(name, size) <= points or len(halves) == 1:
        return shorten(name, points, size)
    room = (points - width(", ", size)) / 2
    parts = (half.rpartition(" ") for half in halves)
    return ", ".join(f"{shorten(item, room - width(' ' + word, size), size)} {word}" for item, _, word in parts)


def _distinct_labels(names: list[str], points: float, size: float) -> list[str]:
    """The names, shortened. Those that would then look alike lose their shared start instead."""
    short = [shorten(name, points, size) for name in names]
    for text in [text for text, count in Counter(short).items() if count > 1]:
        alike = [index for index, other in enumerate(short) if other == text]
        start = os.path.commonprefix([names[index] for index in alike]).rfind(" ") + 1
        if not start:
            continue
        for namesake in alike:
            short[namesake] = shorten("\u2026" + names[namesake][start:], points, size)
    return short


def literal(text: str) -> str:
    """The text with its dollars escaped, since matplotlib reads what lies between two as mathematics."""
    return text.replace("$", r"\$")


def write(ax: Axes, x: float, y: float, text: str, size: float = FONT_SIZE, color: str = INK, **style: Any) -> None:
    """Draw a text that the automatic layout makes no room for."""
    label = ax.text(x, y, literal(text), va="center", color=color, family=families(), size=size, **style)
    label.set_in_layout(False)


def name_ticks(
    ax: Axes, side: str, positions: Any, names: list[Any], points: float, size: float = FONT_SIZE, **style: Any
) -> None:
    """Label the ticks of the 'x' or the 'y' axis with names, each shortened to `points`."""
    labels = list(map(literal, _distinct_labels(list(map(str, names)), points, size)))
    getattr(ax, f"set_{side}ticks")(positions, labels, family=families(), size=size, **style)


def title(ax: Axes, text: str) -> None:
    ax.set_title(literal(text), fontsize=FONT_SIZE + 1, color=INK, family=families())


def hide_frame(ax: Axes) -> None:
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)


def label_axes(ax: Axes, x: str = "", y: str = "") -> Axes:
    ax.set_xlabel(x, fontsize=FONT_SIZE, color=INK)
    ax.set_ylabel(y, fontsize=FONT_SIZE, color=INK)
    return ax
