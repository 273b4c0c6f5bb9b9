"""Keep updates from making people surer every night.

The sums that an update carries over hold mostly today's people again, so the worths remember their members better each
time. That keeps people in their groups, as it should. It is no evidence, and must not raise their probabilities.
"""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import replace

import numpy as np

from ...data.block import Block
from ...runtime.arrays import Array, dot, rows_by_label
from .damping import FIRM_PROBABILITY, Temperature
from .folds import FoldedSums
from .plackett_luce import PlackettLuceMixture

_FACTORS = [2 ** (step / 384) for step in range(1024)]  # of the temperature; coarser ones would lose people each night
_TOLERANCE = 0.02  # by about so much a share of people rises if the worths have all the folds, and not all but one


def _firm_weight(mixture: PlackettLuceMixture, temperature: Temperature, lists: Block) -> float:
    probabilities: Array = mixture.place(temperature, lists)[1][lists.person_offsets[:-1]]
    return dot(lists.person_weights, (probabilities >= FIRM_PROBABILITY).astype(float))


def no_surer_than_before(
    mixture: PlackettLuceMixture, temperature: Temperature, folded: FoldedSums, lists: Block, earlier_share: float
) -> Temperature:
    """Raise the temperature until no more are placed firmly than were before, or than are by the other folds."""
    people = lists.ragged()
    held_out = sum(
        _firm_weight(folded.without_each[fold].mixture, temperature, people.take_people(members))
        for fold, members in rows_by_label(folded.source.folds.of_people(people))
    )
    everyone = float(people.person_weights.sum())
    most = max(earlier_share * everyone, held_out + _TOLERANCE * everyone)

    def raised(factor: float) -> Temperature:
        return replace(temperature, base=float(np.float32(temperature.base * factor)))

    def is_enough(factor: float) -> bool:
        return _firm_weight(mixture, raised(factor), people) <= most

    if is_enough(1.0):
        return temperature
    return raised(_FACTORS[bisect_left(_FACTORS, True, hi=len(_FACTORS) - 1, key=is_enough)])
