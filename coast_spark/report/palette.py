"""A leaf's colour, the same in every plot and page. From Okabe and Ito's and Paul Tol's colour-blind-safe sets."""

INK, MUTED, FAINT = "#1f2933", "#7b8794", "#e4e7eb"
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
