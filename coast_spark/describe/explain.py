"""Individual rankings against a model: why one is odd, which are the oddest, and a sample of them to plot."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import cast

import numpy as np

from ..count.pairs import Counts
from ..data.block import Block, Ragged, joined
from ..data.sample import Sample, content_hashes
from ..engine.population import Population, Total
from ..model.fitted import Fitted
from ..model.segment import Segment, segments_of
from ..runtime.arrays import Array
from ..runtime.results import ExplanationSummary, OddPair, RareItem
from ..scoring.score import Scorer, depths
from .profile import ModelProfile

_MAX_PAIRED_ENTRIES = 500  # evenly spaced entries of a long list, among which odd pairs are sought
_QUOTED_RANKINGS = 8  # the most odd rankings that a report quotes
_ODDEST_RESULT_BYTES = 4096  # the size of one task's odd rankings, as told to the engine


def _pairs_against_counts(fitted: Fitted, block: Block, counts: Counts, most: int) -> list[OddPair]:
    """The ranking's pairs that the segment most surely orders the other way."""
    names = fitted.items.names
    ranking = block.dense()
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


def _pairs_against_worths(fitted: Fitted, ranking: Ragged, segment: Segment, most: int) -> list[OddPair]:
    """The list's least probable pairs under the segment's Plackett-Luce worths."""
    all_worths = segment.worths
    assert all_worths is not None
    entries = np.unique(np.linspace(0, ranking.size - 1, min(ranking.size, _MAX_PAIRED_ENTRIES)).astype(int))
    items, places = ranking.items[entries], ranking.places[entries]
    names = fitted.catalogue.names
    worths = all_worths[items]
    probabilities = worths[:, None] / (worths[:, None] + worths)
    first, second = np.nonzero((places[:, None] < places) & (probabilities < 0.5))
    order = np.argsort(probabilities[first, second], kind="stable")[:most]
    return [
        {
            "first": names[items[i]],
            "second": names[items[j]],
            "agree": float(probabilities[i, j]),
            "disagree": float(probabilities[j, i]),
        }
        for i, j in zip(first[order], second[order])
    ]


def _rare_items(fitted: Fitted, ranking: Ragged, segment: Segment, most: int) -> list[RareItem]:
    """The items on the list that are worth least to the segment, if less than its members' usual choice is."""
    if ranking.unknown or not fitted.open_ended:
        return []
    worths = segment.worths
    assert worths is not None and segment.item_counts
    ranked = segment.item_counts.ranked
    usual = np.exp(ranked @ np.log(worths) / ranked.sum()) if ranked.any() else 0.0
    rare = ranking.items[worths[ranking.items] < usual]
    rarest = rare[np.argsort(worths[rare], kind="stable")[:most]]
    return [
        {"item": fitted.catalogue.names[item], "share": float(ranked[item] / segment.counts.weight)} for item in rarest
    ]


def explain(
    profile: ModelProfile, scorer: Scorer, block: Block, most: int, new_items: Sequence[str] = ()
) -> ExplanationSummary:
    """One ranking's scores, the segment that it is judged against, and what is most unlike that segment."""
    fitted = profile.fitted
    ranking = block.ragged().in_item_order()
    nearest = int(scorer.anomalies(block).nearest[0])
    leaves, groups = fitted.calibration.leaves, fitted.calibration.groups
    if nearest < len(leaves):
        leaf = leaves[nearest]
        if leaf in fitted.ids:
            against_whom = f"leaf {fitted.ids[leaf]}"
            name = profile.by_id("leaf")[fitted.ids[leaf]].name
        else:
            against_whom, name = fitted.rule(leaf), None
        counts = fitted.grown.counts[leaf]
    else:
        segment = segments_of(fitted, "everyone" if fitted.one_taste else "group")[groups[nearest - len(leaves)]]
        if segment.id is None:
            against_whom, name = "everyone", None
        else:
            against_whom = f"group {segment.id}"
            name = profile.by_id("group")[segment.id].name
        counts = segment.counts
    if fitted.tastes:
        pairs = _pairs_against_worths(fitted, ranking, segment, most)
        items = _rare_items(fitted, ranking, segment, most)
    else:
        pairs = _pairs_against_counts(fitted, block, counts, most)
        items = []
    if fitted.by_attributes and block.attributes is None:  # a ranking alone has no leaf
        anomalies = scorer.anomalies(block)
        columns = {"anomaly_score": anomalies.scores, "anomaly_p_value": anomalies.p_values}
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
        "pairs_are_estimates": bool(fitted.tastes),
        "new_items": list(new_items),
    }
    if fitted.labels:
        in_pairs = [[pair["first"], pair["second"]] for pair in pairs]
        explanation["labels"] = fitted.labels_of(item for some in tiers + in_pairs for item in some)
    return cast(ExplanationSummary, explanation)


# Bounded sets of rankings, for plots and reports


def sample_rankings(population: Population, most: int) -> Block:
    """A sample of at most `most` distinct rankings, reweighted to represent everyone."""
    sample = population.sample()
    return sample.block if len(sample.block) <= most else sample.heaviest(most).reweighted().block


def depth_columns(fitted: Fitted, block: Block, leaf: int | None) -> dict[str, Array]:
    """The points of a DD-plot. Local depth is in each ranking's own leaf or, as in the paper, all in one."""
    scores = Scorer(fitted)(block)
    if leaf is None:
        local = scores["local_depth"]
    else:
        local = depths(block.only(fitted.covered), fitted.tree.counts[fitted.leaf(leaf)])
    return {
        "leaf": scores["leaf"],
        "local_depth": local,
        "global_depth": scores["global_depth"],
        "weight": block.row_weights,
    }


def _oddest_of(scorer: Scorer, most: int, block: Block) -> Block:
    """The block's distinct rankings with the highest anomaly scores. Ties go to the lowest hash."""
    block = block.with_ranking_keys(None)
    scores = scorer.anomalies(block).scores
    candidates = block.take(scores >= np.unique(scores)[-most:][0])
    distinct = Sample.of(candidates, content_hashes(candidates, scorer.fitted.catalogue.keys, 0), None).block
    return distinct.take(np.argsort(-scorer.anomalies(distinct).scores, kind="stable")[:most])


def oddest(fitted: Fitted) -> Total[Block]:
    """A pass that finds a few distinct rankings with the highest anomaly scores, among all the rows."""
    select = partial(_oddest_of, Scorer(fitted), _QUOTED_RANKINGS)
    return Total(select, _ODDEST_RESULT_BYTES, lambda first, second: select(joined([first, second])))
