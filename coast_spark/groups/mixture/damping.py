"""How much less a long list says than its length suggests.

The mixture takes a person's choices to be independent, given their taste. In a real log they come in runs, such as the
films of a series, and from more than one interest. So n choices are worth only n / (1 + (n - 1) c) independent ones,
where c is the correlation between two of them. That divisor is Kish's design effect.

It is used twice: `Damping` in the fit's last stage, and `Temperature` in the probabilities that a model reports.
Neither changes which taste is the likeliest for a list. `half_lists.py` chooses both.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...runtime.arrays import Array

FIRM_PROBABILITY = 0.8
"""A person is *placed firmly* if their group has at least this probability. A convention: odds of four to one."""


def design_effects(n_choices: Array | float, correlation: float) -> Array:
    return 1 + np.maximum(np.asarray(n_choices, float) - 1, 0) * correlation


@dataclass(frozen=True)
class Damping:
    """The rule by which EM shares a long list among tastes, and gives it less weight. The default does neither."""

    correlation: float = 0.0
    usual_choices: float = 1.0  # a person who makes so many has a weight of 1

    def __bool__(self) -> bool:
        return self.correlation > 0

    def temperatures(self, n_choices: Array) -> Array:
        """What each person's log-posteriors are divided by."""
        return design_effects(n_choices, self.correlation)

    def weights(self, n_choices: Array) -> Array:
        """A factor for each person's wins and exposures.

        The root is a compromise. The whole design effect would leave the worths of a large catalogue too little data.
        """
        return np.sqrt(design_effects(self.usual_choices, self.correlation) / self.temperatures(n_choices))


NO_DAMPING = Damping()


@dataclass(frozen=True)
class Temperature:
    """The calibration of a mixture's probabilities, by temperature scaling. The default changes nothing."""

    base: float = 1.0
    correlation: float = 0.0

    def of(self, n_choices: Array) -> Array:
        """What each person's log-posteriors are divided by. Someone who makes no choice has the tastes' shares."""
        return np.where(n_choices > 0, self.base, 1.0) * design_effects(n_choices, self.correlation)


UNCALIBRATED = Temperature()


def softmax(log_odds: Array) -> Array:
    """The probabilities along the last axis."""
    odds = np.exp(log_odds - log_odds.max(axis=-1, keepdims=True))
    return odds / odds.sum(axis=-1, keepdims=True)
