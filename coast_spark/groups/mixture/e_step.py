"""The task of a pass: give people to their likely tastes, and return each taste's sums and a sample of its members.

Executors keep nothing between passes, so nobody knows which taste a person was counted in the last time. But that taste
remembers them, and so is their likeliest. Each person is therefore judged twice: by the worths as they are, and then
held out of the tastes that those point to.

Only the first judgement costs entries times tastes. The rest is done taste by taste, on the few people it concerns.
"""

from __future__ import annotations

import operator
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ...data.block import PERSON_SHIFT, Block, Ragged, gathered
from ...data.sample import Budget, Sample, mixed, sample_hashes
from ...engine.base import fold
from ...runtime.arrays import Array, dot, rows_by_label
from ...runtime.caching import cached_property
from .choices import Choices
from .damping import softmax
from .people import Influence
from .plackett_luce import PlackettLuceMixture
from .sums import DenseTaste, Prior, TasteSums, dense_sums

_UNLIKELY_NATS = 4.7  # below a person's likeliest taste, which is under 1%: such a taste does not count them
_MAX_NOVELTY_FACTOR = 4  # few lists pass so many times their taste's usual novelty
# A person needs no second judgement if their likeliest taste leads by this much, past all that it could owe to having
# counted them.
_SAFE_LEAD_NATS = 3.0
_MAX_RESPONSIBILITY = 0.999  # in the losses, so that a dozen people are needed to keep a taste, however well it suits
TO_UNIT = 2.0 ** (int(PERSON_SHIFT) - 64)  # from a person's bits of a hash to [0, 1)
GATHERED_WORK = 2**24  # blocks are joined to about two million entries, to share out each taste's fixed cost


@dataclass(frozen=True, eq=False)
class Estimate:
    """A mixture, as the sums that it is made from."""

    sums: list[TasteSums]
    prior: Prior
    coverages: Array  # the share of each taste's people that its sums are of: below 1 if they come from a sample

    @classmethod
    def of(cls, sums: list[TasteSums], prior: Prior) -> Estimate:
        return cls(sums, prior, np.ones(len(sums)))

    def __len__(self) -> int:
        return len(self.sums)

    def __getstate__(self) -> dict[str, Any]:
        return {"sums": self.sums, "prior": self.prior, "coverages": self.coverages}

    @property
    def weights(self) -> Array:
        return np.array([sums.weight for sums in self.sums]) / self.coverages

    @cached_property
    def mixture(self) -> PlackettLuceMixture:
        return self.prior.mixture(self.sums, self.weights)

    @cached_property
    def novelties(self) -> Array:
        """For each taste, its items over its wins: about the share of a usual choice's worth that is due to it."""
        return np.array([len(sums.items) / max(sums.wins.sum(dtype=float), 1e-9) for sums in self.sums], np.float32)

    def only(self, tastes: list[int]) -> Estimate:
        if tastes == list(range(len(self))):
            return self
        return Estimate([self.sums[taste] for taste in tastes], self.prior, self.coverages[tastes])

    def with_strength(self, strength: float) -> Estimate:
        return replace(self, prior=self.prior.with_strength(strength))

    def dense(self, taste: int) -> DenseTaste:
        scale = self.mixture.tastes[taste].scale / self.prior.strength
        return DenseTaste(self.sums[taste].dense(), self.prior, self.worths(taste), scale)

    def worths(self, taste: int) -> Array:
        """A taste's worths for every item, adding up to 1 exactly, which its stored float32 do not."""
        return self.mixture.of_taste(taste) / self.mixture.tastes[taste].total


class TasteMembers(NamedTuple):
    """The people whom one taste counts."""

    taste: int
    people: Array  # ascending
    responsibilities: Array


class Candidates(NamedTuple):
    """Each person's likeliest few tastes, as [rank, person]."""

    tastes: Array
    log_joints: Array

    @classmethod
    def of(cls, mixture: PlackettLuceMixture, lists: Ragged) -> Candidates:
        parts = [choices.likeliest(mixture.table, np.log(mixture.shares)) for choices in mixture.parts_of(lists)]
        return cls(*map(np.hstack, zip(*parts)))

    def responsibilities(self, temperatures: Array | float = 1.0) -> Array:
        below = (self.log_joints - self.log_joints.max(axis=0)) / temperatures
        odds = np.exp(below, out=np.zeros(below.shape), where=below >= -_UNLIKELY_NATS)
        return odds / odds.sum(axis=0)

    def best_two(self) -> tuple[Array, Array, Array]:
        """Each person's likeliest taste, their second likeliest, and the first's lead over it."""
        people = np.arange(self.tastes.shape[1])
        others = self.log_joints.copy()
        first = _argmax_of_rows(others)
        others[first, people] = -np.inf
        second = _argmax_of_rows(others)
        leads = self.log_joints[first, people] - self.log_joints[second, people]
        return self.tastes[first, people], self.tastes[second, people], leads

    def by_taste(self, chosen: Array) -> Iterator[tuple[int, Array, Array]]:
        """Yield each taste that some chosen cells have, with their people, ascending, and their ranks."""
        people, ranks = np.nonzero(chosen.T)
        return ((taste, people[part], ranks[part]) for taste, part in rows_by_label(self.tastes[ranks, people]))

    def memberships(self) -> Iterator[TasteMembers]:
        responsibilities = self.responsibilities()
        for taste, people, ranks in self.by_taste(responsibilities > 0):
            yield TasteMembers(taste, people, responsibilities[ranks, people])


def memberships(mixture: PlackettLuceMixture, influence: Influence, choices: Choices) -> Iterator[TasteMembers]:
    """Yield the people whom each taste counts, with nobody held out. Damping shares a person among many tastes."""
    if not influence.damping:
        yield from Candidates.of(mixture, choices.lists).memberships()
        return
    log_joints = choices.pooled(choices.log_likelihoods(mixture.table)) + np.log(mixture.shares)
    responsibilities = softmax(log_joints / influence.temperatures(choices)[:, None])
    responsibilities[responsibilities < np.exp(-_UNLIKELY_NATS) * responsibilities.max(axis=1, keepdims=True)] = 0
    responsibilities /= responsibilities.sum(axis=1, keepdims=True)
    for taste, column in enumerate(responsibilities.T):
        if len(people := np.flatnonzero(column)):
            yield TasteMembers(taste, people, column[people])


def sums_of_members(
    estimate: Estimate, influence: Influence, choices: Choices, members: Iterable[TasteMembers]
) -> Iterator[tuple[int, TasteSums]]:
    weights, person_weights = influence.weights(choices), influence.person_weights(choices)
    for taste, people, factors in members:
        sums = dense_sums(choices, people, weights, factors, estimate.worths(taste))
        yield taste, TasteSums.of_dense(sums, dot(person_weights[people], factors))


def held_out_candidates(estimate: Estimate, influence: Influence, choices: Choices) -> Candidates:
    """Each person's likeliest tastes, judged again without their own part of the sums where the call is close."""
    lists = choices.lists
    candidates = Candidates.of(estimate.mixture, lists)
    if len(estimate) > 1:
        counted = candidates.responsibilities(influence.temperatures(choices))
        log_shares = np.log(estimate.mixture.shares)
        own = influence.own_weights(choices)
        # What a person owes to being remembered is at most this, and in a large taste far less.
        likeliest = lists.to_rankings(candidates.tastes[0])
        owed = np.minimum(1 / estimate.prior.strength, _MAX_NOVELTY_FACTOR * estimate.novelties[likeliest])
        owed = np.log1p(own * owed * estimate.coverages[likeliest]) * choices.counts
        is_close = candidates.log_joints[0] - candidates.log_joints[1] < lists.by_person(owed) + _SAFE_LEAD_NATS
        for taste, people, ranks in candidates.by_taste((counted > 0) & is_close):
            factors = counted[ranks, people] * estimate.coverages[taste]
            log_likelihoods = estimate.dense(taste).held_out(choices, people, own, factors)
            candidates.log_joints[ranks, people] = log_likelihoods + log_shares[taste]
    return candidates


@dataclass(frozen=True, eq=False)
class TasteTotals:
    """What a pass finds of one taste."""

    sums: TasteSums
    # Over its members, by their second likeliest taste: their weight, and their lead in log-likelihood for each choice.
    rivals: Array
    sample: Sample | None
    budget: Budget | None  # of the sample
    # What the held-out log-likelihood would lose without it, before its share is dealt out; and the sum of squares.
    losses: Array

    def __add__(self, other: TasteTotals) -> TasteTotals:
        if self.sample and other.sample:
            sample: Sample | None = self.sample.merged(other.sample, self.budget)
        else:
            sample = self.sample or other.sample
        return TasteTotals(
            self.sums + other.sums, self.rivals + other.rivals, sample, self.budget, self.losses + other.losses
        )

    def would_be_missed(self, weight: float, z: float) -> bool:
        """Whether the held-out likelihood would fall by `z` standard errors if the others took over this weight."""
        loss, squares = self.losses
        return bool(loss - weight > z * np.sqrt(squares))


@dataclass(frozen=True, eq=False)
class Sampling:
    """Each taste's sample is its members whose hash is under a threshold, so a partition sends only its part."""

    keys: pa.Array
    seed: int
    rates: Array  # for each taste
    budgets: list[Budget]  # bound a sample whose taste has grown since its rate was set

    def hashes(self, lists: Ragged) -> Array:
        return sample_hashes(lists, self.keys, self.seed)


@dataclass(frozen=True, eq=False)
class EStep:
    """The E step as a task: from blocks to each taste's totals."""

    estimate: Estimate
    influence: Influence
    sampling: Sampling | None = None

    def __call__(self, blocks: Iterator[Block]) -> Iterable[tuple[int, TasteTotals]]:
        parts = map(Choices, filter(len, gathered(blocks, GATHERED_WORK)))
        return fold((keyed for choices in parts for keyed in self.of_choices(choices)), operator.add).items()

    def of_choices(self, choices: Choices, hashes: Array | None = None) -> Iterator[tuple[int, TasteTotals]]:
        """Yield each taste's totals over some lists.

        `hashes` are for lists that are people already, among whom equal lists are not to be merged.
        """
        candidates = held_out_candidates(self.estimate, self.influence, choices)
        person_weights = self.influence.person_weights(choices)
        if self.sampling:
            rivals = self._rivals(candidates, choices, person_weights)
        else:
            rivals = np.zeros((2, len(self.estimate), 0))
        samples = dict(self._samples(candidates, choices.lists, hashes))
        members: Iterable[TasteMembers] = list(candidates.memberships())
        losses = np.zeros((len(self.estimate), 2))
        for taste, people, responsibilities in members:
            lost = -np.log1p(-np.minimum(responsibilities, _MAX_RESPONSIBILITY))
            losses[taste] = dot(person_weights[people], lost), dot(person_weights[people], lost**2)
        if self.influence.damping:  # for the sums alone: a sample drawn by it would mix tastes, and invite a split
            members = memberships(self.estimate.mixture, self.influence, choices)
        for taste, sums in sums_of_members(self.estimate, self.influence, choices, members):
            budget = self.sampling.budgets[taste] if self.sampling else None
            yield taste, TasteTotals(sums, rivals[:, taste], samples.get(taste), budget, losses[taste])

    def _rivals(self, candidates: Candidates, choices: Choices, weights: Array) -> Array:
        """The members' weight and lead, as [weight or lead, likeliest taste, second likeliest]."""
        first, second, leads = candidates.best_two()
        count = len(self.estimate)
        summed = weights, weights * leads / np.maximum(choices.person_counts, 1)
        return np.stack([np.bincount(first * count + second, each, count**2).reshape(count, count) for each in summed])

    def _samples(self, candidates: Candidates, lists: Ragged, hashes: Array | None) -> Iterator[tuple[int, Sample]]:
        """Yield each taste's sample. A person is drawn into a taste by their responsibilities, so that it is fair."""
        if not (sampling := self.sampling):
            return
        hashes = sampling.hashes(lists) if hashes is None else hashes
        of_people = hashes[lists.person_offsets[:-1]] >> PERSON_SHIFT
        uniform = (mixed(of_people) >> PERSON_SHIFT) * TO_UNIT
        reached = np.cumsum(candidates.responsibilities(), axis=0)
        is_drawn = np.diff(reached > uniform * reached[-1], axis=0, prepend=False)
        is_sampled = is_drawn & (of_people * TO_UNIT < sampling.rates[candidates.tastes])
        for taste, people, _ in candidates.by_taste(is_sampled):
            rows = lists.rows_of_people(people)
            yield taste, Sample.of(lists.take(rows), hashes[rows], sampling.budgets[taste])


def _argmax_of_rows(values: Array) -> Array:
    """The `argmax` down a few rows, which NumPy is slow at."""
    ranks = np.zeros(values.shape[1], np.intp)
    best = values[0]
    for rank, row in enumerate(values[1:], 1):
        ranks[row > best] = rank
        best = np.maximum(best, row)
    return ranks
