"""Best-first growth, in few passes. The engine counts; the driver decides.

A pass over the data costs far more than arithmetic on a sample. So in each round:

1. the driver drafts the whole tree, guessing from the sample wherever a cell has not been counted (`draft`);
2. one pass counts the likely questions of every guessed cell, and the counts decide those cells (`evidence`).

Where the counts overturn a guess, the cells below it are new, and the next round counts only those. Growth ends with
a draft that needed no guess, so guesses change the number of passes and never the tree.
"""

from __future__ import annotations

from dataclasses import replace

from ..engine.population import Population
from ..runtime.messages import progress
from ..runtime.options import FitOptions
from .criteria import CRITERIA
from .draft import Draft
from .evidence import Evidence
from .limits import refuse_runaway
from .list_rule import ListRule, suits_list_rule
from .pair_rules import RULES, rule_name
from .rules import Rule
from .tree import Tree


class Grower:
    """Remembers what it has counted, so that growing a larger tree goes on from a smaller one."""

    def __init__(self, population: Population, options: FitOptions) -> None:
        self.population, self.options = population, options
        self.split = rule_name(options.split, population)
        self._evidence = Evidence(population, self._rule())
        self._scout = self._screened_scout()

    def _rule(self) -> Rule:
        population, options = self.population, self.options
        criterion, least = CRITERIA[options.criterion], options.min_leaf_size or 0.0
        if suits_list_rule(population, options, self.split):
            shares = population.ranked / population.weight
            return ListRule(population.pairs, criterion, least, exact=self.split == "exact", shares=shares)
        return RULES[self.split](population.pairs, criterion, least)

    def _screened_scout(self) -> Grower | None:
        """Where counting every pair of pairs is costly, the screened tree is the guess. It is nearly always right."""
        is_costly = not self._evidence.everyone.complete and rule_name("auto", self.population) == "screened"
        screened = replace(self.options, split="screened")
        if self.split == "exact" and is_costly and not suits_list_rule(self.population, screened, "screened"):
            return Grower(self.population, screened)
        return None

    def draft(self, max_leaves: float) -> Draft:
        """The tree as far as it can be told without another pass."""
        with progress("Choosing questions"):
            return Draft(self._evidence, self.options, max_leaves)

    def grow(self, max_leaves: float) -> Tree:
        evidence = self._evidence
        refuse_runaway(evidence.rule, evidence.everyone, self.options, max_leaves)
        if self._scout:
            self._scout.grow(max_leaves)
            evidence.take_guesses_from(self._scout._evidence)
        while not (draft := self.draft(max_leaves)).is_final:
            with progress(f"Counting in {len(draft.to_count) + len(draft.to_sample)} cells"):
                if draft.to_count:
                    evidence.count(draft.to_count)
                if draft.to_sample:
                    evidence.draw_samples(draft.to_sample)
        with progress("Counting pairs in the leaves"):
            return evidence.rule.tree(self.population, draft.sums, draft.questions)
