"""What makes one ranking odd among the people it is most like."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np

from ..count.cells import Cell
from ..model.fitted import Fitted
from ..model.misfit import sizeable
from ..model.score import Scorer
from ..model.segment import Segment, segments_of
from ..rankings.block import Block
from ..rankings.forms import Ragged
from ..runtime.summaries import ExplanationSummary, OddPair, RareItem
from .item_stats import Describer
from .names import segment_names

_PAIRED_ENTRIES = 500  # of a long list, whose pairs are looked through


def _pairs_against_leaf(fitted: Fitted, block: Block, leaf: Cell, most: int) -> list[OddPair]:
    counts, names, ranking = fitted.grown.counts[leaf], fitted.items.names, block.dense()
    stated = ranking.places[:, 0, None] < ranking.behind[None, :, 0]
    against = np.where(stated & (counts.margins < 0), counts.probabilities.T, 0)
    first, second = np.nonzero(against)
    # Among pairs that the leaf is equally sure of, those it holds furthest apart say most.
    apart = np.abs(counts.mean_ranks[first] - counts.mean_ranks[second])
    order = np.lexsort((-apart, -np.round(against[first, second], 9)))[:most]
    shares = counts.before / counts.weight
    return [
        {"first": names[i], "second": names[j], "agree": float(shares[i, j]), "disagree": float(shares[j, i])}
        for i, j in zip(first[order], second[order])
    ]


def _pairs_against_taste(fitted: Fitted, ranking: Ragged, segment: Segment, most: int) -> list[OddPair]:
    """Pairs on the list, with the chances that the taste gives to their order."""
    assert segment.worths is not None
    entries = np.unique(np.linspace(0, ranking.size - 1, min(ranking.size, _PAIRED_ENTRIES)).astype(int))
    items, places, names = ranking.items[entries], ranking.places[entries], fitted.catalogue.names
    worths = segment.worths[items]
    chances = worths[:, None] / (worths[:, None] + worths)
    first, second = np.nonzero((places[:, None] < places) & (chances < 0.5))
    order = np.argsort(chances[first, second], kind="stable")[:most]
    return [
        {
            "first": names[items[i]],
            "second": names[items[j]],
            "agree": float(chances[i, j]),
            "disagree": float(chances[j, i]),
        }
        for i, j in zip(first[order], second[order])
    ]


def _rare_items(fitted: Fitted, ranking: Ragged, segment: Segment, most: int) -> list[RareItem]:
    """The items on the list that are worth least to the taste, if less than its people's usual choice is."""
    assert segment.worths is not None and segment.listings
    if ranking.unknown or not fitted.open_ended:
        return []
    worths, ranked = segment.worths, segment.listings.ranked
    usual = np.exp(ranked @ np.log(worths) / ranked.sum()) if ranked.any() else 0.0
    rare = ranking.items[worths[ranking.items] < usual]
    rarest = rare[np.argsort(worths[rare], kind="stable")[:most]]
    return [
        {"item": fitted.catalogue.names[item], "share": float(ranked[item] / segment.counts.weight)} for item in rarest
    ]


def explain(scorer: Scorer, block: Block, most: int, new_items: Sequence[str] = ()) -> ExplanationSummary:
    """One ranking's scores, the segment that it is judged against, and what is most unlike that segment."""
    fitted, ranking = scorer.fitted, block.ragged().in_item_order()
    nearest = int(scorer.verdicts(block).nearest[0])
    if tastes := fitted.tastes:
        segment = segments_of(fitted, "everyone" if fitted.one_taste else "group")[sizeable(tastes.shares)[nearest]]
        against_whom = "everyone" if segment.id is None else f"group {segment.id}"
        name = None if segment.id is None else segment_names(Describer(fitted), "group")[segment.id]
        pairs, items = _pairs_against_taste(fitted, ranking, segment, most), _rare_items(fitted, ranking, segment, most)
    else:
        leaf = fitted.calibration.references[nearest]
        against_whom = f"leaf {fitted.ids[leaf]}" if leaf in fitted.ids else fitted.rule(leaf)
        name = segment_names(Describer(fitted), "leaf")[fitted.ids[leaf]] if leaf in fitted.ids else None
        pairs, items = _pairs_against_leaf(fitted, block, leaf, most), []
    if fitted.by_attributes and block.attributes is None:  # a ranking alone has no leaf
        verdicts = scorer.verdicts(block)
        columns = {"anomaly_score": verdicts.scores, "anomaly_p_value": verdicts.p_values}
    else:
        columns = scorer(block)
    scores = {name: values[0].item() for name, values in columns.items() if name != "is_anomaly"}
    tiers = [fitted.catalogue.named(tier) for tier in block.tiers(0)]
    explanation = {
        "ranking": tiers,
        **scores,
        "judged_against": against_whom,
        "pairs": pairs,
        "items": items,
        "segment_name": name,
        "pairs_are_estimates": bool(tastes),
        "new_items": list(new_items),
    }
    if fitted.labels:
        in_pairs = [[pair["first"], pair["second"]] for pair in pairs]
        explanation["labels"] = fitted.labels_of(item for some in tiers + in_pairs for item in some)
    return cast(ExplanationSummary, explanation)
