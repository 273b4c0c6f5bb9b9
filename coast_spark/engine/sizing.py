"""How many tasks a stage should have.

A Python task has a fixed cost: it is started, unpickles the model, and sends a result to be merged. So a pass has one
task for each slot, fewer if they would be too short to repay that, and more only if they would be long.

Work is in the unit of `Block.work`. A core does about 2 ** 25 of it in a second.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from .packing import Totals

_LEAST_TASK_WORK = 2**21
_MOST_TASK_WORK = 2**28  # so that a lost task costs little, and a cluster that can grow sees tasks waiting
_FEWEST_TASKS = 2
_GROUPS_PER_SCAN = 8  # weighing an entry under so many groups costs as much as the rest of a pass
_USUAL_WIDTH = 64  # places in a ranking, past which the work on its pairs outgrows that on its places
_LEAST_MERGED_BYTES = 4 * 2**20  # that repay a merging task
MOST_MERGED_BYTES = 64 * 2**20
"""The most that one merging task should be sent."""

Slots = Callable[[], int]
"""Gives the number of tasks that the cluster runs at once. It may cost a job, so it is asked only if it matters."""


def pass_work(totals: Totals, groups: int) -> float:
    """The work of a pass that weighs each entry under so many groups, or with none that counts pairs."""
    if groups:
        return totals.work * (1 + groups / _GROUPS_PER_SCAN)
    width = totals.places / max(totals.rankings, 1)
    return max(totals.work, totals.places * width / _USUAL_WIDTH)


def pass_tasks(work: float, slots: Slots) -> int:
    if (worthwhile := math.ceil(work / _LEAST_TASK_WORK)) <= _FEWEST_TASKS:
        return _FEWEST_TASKS
    waves = math.ceil(work / _MOST_TASK_WORK / slots())
    return min(worthwhile, waves * slots())


def merge_tasks(total_bytes: float, keys: int, partitions: int, slots: Slots) -> int:
    """The tasks of the first round of merging.

    With few keys it takes another round to merge their results. The two are shortest if each merges equally many.
    """
    worthwhile = min(int(total_bytes / _LEAST_MERGED_BYTES), max(keys, math.isqrt(partitions)))
    return max(math.ceil(total_bytes / MOST_MERGED_BYTES), min(worthwhile, slots()) if worthwhile > 1 else 1)
