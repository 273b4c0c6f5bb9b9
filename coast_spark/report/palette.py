"""A segment's colour, the same in every plot and page. From Okabe and Ito's and Paul Tol's colour-blind-safe sets."""

INK, MUTED, FAINT = "#1f2933", "#7b8794", "#e4e7eb"
ABOVE, BELOW = "#2b83d3", "#e8710a"
_COLOURS = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#CC79A7",
    "#56B4E9",
    "#D55E00",
    "#332288",
    "#999933",
    "#882255",
    "#555555",
)


def colour(leaf: int) -> str:
    return _COLOURS[leaf % len(_COLOURS)]


def _channels(tint: str) -> list[int]:
    return [int(tint[start : start + 2], 16) for start in (1, 3, 5)]


def lean_colour(lean: float) -> str:
    """From white at 0 to ABOVE at 1, and to BELOW at -1. It stays pale enough for dark text."""
    amount = 0.62 * min(abs(lean), 1) + 0.08 * bool(lean)
    return "#" + "".join(
        f"{round(255 + (full - 255) * amount):02x}" for full in _channels(ABOVE if lean > 0 else BELOW)
    )


def ink_on(tint: str) -> str:
    red, green, blue = _channels(tint)
    return "#000000" if 0.3 * red + 0.59 * green + 0.11 * blue > 125 else "#ffffff"
