"""What sets some rankings apart from others: a leaf from everyone else, or one ranking from its leaf."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..count.pairs import Counts
from ..model.fitted import Fitted
from ..model.score import score_block
from ..rankings.block import Block
from ..rankings.items import Items


def moved_items(own: Counts, other: Counts, items: Items, most: int) -> list[dict[str, Any]]:
    """The items whose mean ranks differ most."""
    here, there = own.mean_ranks, other.mean_ranks
    order = np.argsort(-np.round(np.abs(here - there), 9), kind="stable")[:most]
    return [
        {"item": items.names[at], "rank": float(here[at]), "other_rank": float(there[at])}
        for at in order
        if abs(here[at] - there[at]) > 1e-9
    ]


def moved_pairs(own: Counts, other: Counts, items: Items, most: int) -> list[dict[str, Any]]:
    """The pairs that differ most, each put the way round that `own` favours more. Shares are of strict preferences."""
    here, there = own.before / own.weight, other.before / other.weight
    shift = np.round(own.probabilities - other.probabilities, 9)
    order = np.argsort(-shift, axis=None, kind="stable")[:most]
    return [
        {
            "first": items.names[i],
            "second": items.names[j],
            "share": float(here[i, j]),
            "other_share": float(there[i, j]),
        }
        for i, j in zip(*np.unravel_index(order, shift.shape))
        if shift[i, j] > 0
    ]


def contrast(own: Counts, everyone: Counts, items: Items, most: int) -> dict[str, Any]:
    """A leaf or a group against everyone else."""
    rest = everyone - own
    if rest.weight <= 1e-9 * everyone.weight:
        return {"items": [], "pairs": [], "text": "This is everyone."}
    by_item, by_pair = moved_items(own, rest, items, most), moved_pairs(own, rest, items, most)
    clauses = [
        f"{row['item']} {'higher' if row['rank'] < row['other_rank'] else 'lower'} "
        f"(place {row['rank']:.1f} on average, against {row['other_rank']:.1f})"
        for row in by_item[:2]
    ]
    text = f"Compared with everyone else, they rank {' and '.join(clauses)}." if clauses else ""
    for row in by_pair[:1]:
        text += f" {row['share']:.0%} put {row['first']} before {row['second']}"
        text += f", against {row['other_share']:.0%} of the rest."
    return {"items": by_item, "pairs": by_pair, "text": text.strip() or "They rank as everyone else does."}


def explain(fitted: Fitted, block: Block, most: int) -> dict[str, Any]:
    """One ranking's scores, the leaf it is judged against, and its pairs that most there would reverse."""
    reference = fitted.calibration.references[int(fitted.calibration.score(block, fitted.grown)[2][0])]
    counts, names = fitted.grown.counts[reference], fitted.items.names
    stated = block.places[:, 0, None] < block.behind[None, :, 0]
    against = np.where(stated & (counts.margins < 0), counts.probabilities.T, 0)
    # Among pairs that the leaf is equally sure of, those it holds furthest apart say most.
    apart = np.abs(counts.mean_ranks[:, None] - counts.mean_ranks)
    order = np.lexsort((-apart.ravel(), -np.round(against, 9).ravel()))[:most]
    shares = counts.before / counts.weight
    pairs = [
        {"first": names[i], "second": names[j], "agree": float(shares[i, j]), "disagree": float(shares[j, i])}
        for i, j in zip(*np.unravel_index(order, against.shape))
        if against[i, j] > 0
    ]
    scores = {
        name: values[0].item() for name, values in score_block(fitted, block, 0.0).items() if name != "is_anomaly"
    }
    against_whom = f"leaf {fitted.ids[reference]}" if reference in fitted.ids else fitted.rule(reference)
    ranking = [fitted.items.named(group) for group in block.groups(0)]
    return {"ranking": ranking, **scores, "judged_against": against_whom, "pairs": pairs}
