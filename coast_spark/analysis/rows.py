"""Bounded sets of individual rankings, for plots and reports."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..engine.population import Population, Total
from ..model.fitted import Fitted
from ..model.score import Scorer, depths
from ..rankings.block import Block
from ..rankings.joining import joined
from ..rankings.sample import Sample, content_hashes
from ..runtime.arrays import Array

_ODD_RANKINGS = 8


def drawn(population: Population, most: int) -> Block:
    """At most this many distinct rankings, with weights that stand for everyone."""
    sample = population.sample
    return sample.block if len(sample.block) <= most else sample.heaviest(most).reweighted().block


def depth_columns(fitted: Fitted, block: Block, leaf: int | None) -> dict[str, Array]:
    """The points of a DD-plot. Local depth is in each ranking's own leaf or, as in the paper, all in one."""
    scores = Scorer(fitted)(block)
    local = (
        scores["local_depth"]
        if leaf is None
        else depths(block.only(fitted.covered), fitted.tree.counts[fitted.leaf(leaf)])
    )
    return {
        "leaf": scores["leaf"],
        "local_depth": local,
        "global_depth": scores["global_depth"],
        "weight": block.row_weights,
    }


def _oddest_of(scorer: Scorer, most: int, block: Block) -> Block:
    """Among equal scores, the lowest hash comes first."""
    block = block.marked(None)
    scores = scorer.verdicts(block).scores
    candidates = block.take(scores >= np.unique(scores)[-most:][0])
    distinct = Sample.of(candidates, content_hashes(candidates, scorer.fitted.catalogue.keys, 0), None).block
    return distinct.take(np.argsort(-scorer.verdicts(distinct).scores, kind="stable")[:most])


def oddest(fitted: Fitted) -> Total[Block]:
    """A few distinct rankings with the highest anomaly scores, among all the rows."""
    select = partial(_oddest_of, Scorer(fitted), _ODD_RANKINGS)
    return Total(select, 4096, lambda first, second: select(joined([first, second])))
