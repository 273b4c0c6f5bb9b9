"""The decisions in which an update differs from a fresh fit. An update's answers are in `update.py`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ...runtime.arrays import Array
from .component import Component
from .e_step import Estimate, TasteTotals
from .sums import Prior, TasteSums


class EmPlan(NamedTuple):
    """How the next run of EM steps goes."""

    n_steps: int
    held_out: bool = True  # each person is judged without their own part of the sums
    max_prior_strength: float = np.inf


class SearchPolicy(Protocol):
    """A policy answers from its arguments and its own records. It never sees the search, and changes no component.

    `totals` are the results of an E step, keyed by position in `groups`. A group that drew nobody has none.
    """

    def plan_em(self, affordable_steps: int) -> EmPlan:
        """Plan the next run of EM steps, given how many the budget allows."""

    def sums_for_m_step(
        self, groups: Sequence[Component], totals: Mapping[int, TasteTotals], before: Estimate
    ) -> dict[int, TasteSums]:
        """Return the sums that each group in `totals` takes its worths from. The E step ran under `before`."""

    def survivors(
        self, groups: Sequence[Component], totals: Mapping[int, TasteTotals], weights_before: Array, needed: list[int]
    ) -> list[int]:
        """Return the positions of the groups to keep, ascending. The search's own test keeps the `needed`."""

    def may_merge(self, first: Component, second: Component) -> bool:
        """Say whether two close groups are to be tried for being one."""

    def record_merge(self, first: Component, second: Component, both: Component) -> None:
        """Take note that `both` replaces two groups."""

    def prepare_splits(self, groups: Sequence[Component], prior: Prior) -> None:
        """Look at the groups before a round takes its splits."""

    def accepts_split(self, group: Component) -> bool:
        """Say whether to take a group's split, which its trial found real."""

    def record_split(self, group: Component, halves: Sequence[Component], prior: Prior) -> None:
        """Take note that two halves replace a group."""


class FreshFitPolicy:
    """With no earlier model, the search's own tests decide everything, and there is nothing to record."""

    def plan_em(self, affordable_steps: int) -> EmPlan:
        return EmPlan(affordable_steps)

    def sums_for_m_step(
        self, groups: Sequence[Component], totals: Mapping[int, TasteTotals], before: Estimate
    ) -> dict[int, TasteSums]:
        return {taste: total.sums for taste, total in totals.items()}

    def survivors(
        self, groups: Sequence[Component], totals: Mapping[int, TasteTotals], weights_before: Array, needed: list[int]
    ) -> list[int]:
        return needed

    def may_merge(self, first: Component, second: Component) -> bool:
        return True

    def record_merge(self, first: Component, second: Component, both: Component) -> None:
        pass

    def prepare_splits(self, groups: Sequence[Component], prior: Prior) -> None:
        pass

    def accepts_split(self, group: Component) -> bool:
        return True

    def record_split(self, group: Component, halves: Sequence[Component], prior: Prior) -> None:
        pass
