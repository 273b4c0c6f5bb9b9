"""The report's pictures, for matplotlib: segments by items, one segment, the past days, and the items that moved."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.ticker import PercentFormatter

from ..runtime.errors import percent
from . import canvas
from .canvas import SIZE, fitted_name, write
from .days import Day, followed_ids
from .digest import Bar, Digest
from .palette import ABOVE, BELOW, FAINT, INK, MUTED, colour, lean_colour

_MOST_SEGMENTS = 40


def overview(digest: Digest, ax: Axes | None) -> Axes:
    """A row for each segment, which leaves room for its name however many there are."""
    portraits, items = digest.portraits[:_MOST_SEGMENTS], digest.items
    ax = canvas.axes(ax, (5.0 + 0.42 * len(items), 2.4 + 0.3 * len(portraits)))
    marks = [[digest.mark(portrait, position) for position in items] for portrait in portraits]
    tints = [[to_rgb(FAINT)] * len(items), *([to_rgb(lean_colour(mark.tint)) for mark in row] for row in marks)]
    texts = [list(map(digest.overall_text, items)), *([mark.text for mark in row] for row in marks)]
    ax.imshow(np.reshape(tints, (len(tints), len(items), 3)), aspect="auto", interpolation="none")
    for y, row in enumerate(texts):
        for x, text in enumerate(row):
            write(ax, x, y, text, ha="center")
    for y, portrait in enumerate(portraits, 1):
        length = 1.5 * portrait.segment.share / portraits[0].segment.share
        ax.barh(y, length, 0.6, left=len(items) - 0.3, color=colour(portrait.id))
        write(ax, len(items) - 0.2 + length, y, percent(portrait.segment.share))
    names = [
        "everyone",
        *(f"{fitted_name(portrait.name, 190)} ({portrait.of} {portrait.id})" for portrait in portraits),
    ]
    canvas.name_ticks(ax, "y", range(len(names)), names, 260)
    canvas.name_ticks(ax, "x", range(len(items)), list(map(digest.label, items)), 120, rotation=90)
    ax.set(xlim=(-0.5, len(items) + 2.4), ylim=(len(names) - 0.5, -0.5))
    ax.xaxis.tick_top()
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    some = f"\nThe {len(portraits)} largest of {len(digest.portraits)} segments." * (
        len(portraits) < len(digest.portraits)
    )
    words = textwrap.fill(f"Blue is above everyone else, and orange below. {digest.cell_meaning}", 24 + 5 * len(items))
    return canvas.titled(ax, words + some)


def diverging(bars: Sequence[Bar], title: str, caption: str, between: str, ax: Axes | None) -> Axes:
    ax = canvas.axes(ax, (6.5, 1.1 + 0.3 * max(len(bars), 2)))
    for y, bar in enumerate(bars):
        ax.barh(y, bar.length, 0.6, color=ABOVE if bar.length > 0 else BELOW)
        write(ax, 1.08, y, f"{bar.own} {between} {bar.others}")
    if not bars:
        write(ax, 0.05, 0, "no clear difference")
    canvas.name_ticks(ax, "y", range(len(bars)), [bar.item for bar in bars], 170)
    ax.axvline(0, color=MUTED, linewidth=0.8)
    ax.set(xlim=(-1.05, 2), ylim=(max(len(bars), 1) - 0.5, -0.5), xticks=[])
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    ax.set_title(
        canvas.literal(fitted_name(title, 300, SIZE + 1)), fontsize=SIZE + 1, color=INK, family=canvas.families()
    )
    return canvas.titled(ax, caption)


def history(days: Sequence[Day], titles: Mapping[int, str], ax: Axes | None) -> Axes:
    ax, x = canvas.axes(ax, (9.5, 3.8)), np.arange(len(days))
    for key in followed_ids(days):
        shares = [day.shares.get(key, np.nan) for day in days]
        label = canvas.literal(fitted_name(titles[key], 220))
        ax.plot(x, shares, "-", marker=canvas.marker(key), markersize=3, color=colour(key), label=label)
    effects, tints = [day.effect or 0 for day in days], [BELOW if day.drifted else MUTED for day in days]
    ax.bar(x, effects, 0.7, color=tints, alpha=0.45, label="drift; orange is beyond chance")
    refits = [index for index, day in enumerate(days) if day.refit_reason]
    ax.plot(refits, [0] * len(refits), "o", color=INK, markersize=4, clip_on=False, label="a new model")
    ticks = x[::-1][:: -(-len(days) // 5)][::-1]
    ax.set_xticks(ticks, [days[index].date for index in ticks])
    ax.yaxis.set_major_formatter(PercentFormatter(1, 0))
    ax.legend(frameon=False, prop={"size": SIZE, "family": canvas.families()}, loc="upper left", bbox_to_anchor=(1, 1))
    return canvas.titled(ax, y="share of rankings")
