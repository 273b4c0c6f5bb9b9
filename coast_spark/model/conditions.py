"""A condition on an attribute, in words."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from ..count.cells import Cell, Condition
from ..rankings.attributes import EPOCH, Attribute

_NAMED = 8


def threshold_text(attribute: Attribute, below: float) -> str:
    if attribute.kind != "number":
        return (EPOCH + datetime.timedelta(below)).isoformat()
    return str(int(below)) if below.is_integer() and abs(below) < 1e15 else repr(below)


def _of_known_values(name: str, attribute: Attribute, condition: Condition, answer: bool, names: list[str]) -> str:
    if condition.below is not None:
        signs = ("<", ">=") if attribute.kind == "number" else ("before", "from")
        return f"{name} {signs[not answer]} {threshold_text(attribute, condition.below)}"
    if len(names) == 1:
        return f"{name} {'is' if answer else 'is not'} {names[0]}"
    more = f" and {len(condition.names) - _NAMED} more" if len(condition.names) > _NAMED else ""
    return f"{name} {'in' if answer else 'not in'} {{{', '.join(names)}{more}}}"


def condition_text(
    attribute: Attribute, condition: Condition, answer: bool, shorten: Callable[[str], str] = str
) -> str:
    """Such as 'age < 40', 'country not in {B, E}' or 'joined from 2024-01-01 or is missing'."""
    name = shorten(attribute.name)
    if condition.below is None and not condition.among:
        return f"{name} is {'missing' if answer else 'known'}"
    text = _of_known_values(name, attribute, condition, answer, list(map(shorten, condition.names[:_NAMED])))
    return text + " or is missing" * (condition.saw_missing and condition.if_missing == answer)


class _Answer(NamedTuple):
    condition: Condition
    is_yes: bool


def _makes_needless(later: Condition, answer: bool, earlier: Condition, earlier_answer: bool) -> bool:
    """Of two answers about one attribute: 'age < 30' after 'age < 40', or 'country is B' after any."""
    if later.below is None:
        return answer
    return earlier.below is not None and answer == earlier_answer


def _about_one(attribute: Attribute, steps: list[_Answer]) -> str:
    """Without the answers that a later one implies: one or two bounds, or one set of categories."""
    kept = [
        step
        for index, step in enumerate(steps)
        if not any(_makes_needless(*later, *step) for later in steps[index + 1 :])
    ]
    last, last_answer = steps[-1]
    with_missing = last.saw_missing and last.if_missing == last_answer
    kept = [_Answer(replace(condition, saw_missing=False), answer) for condition, answer in kept]
    if any(condition.among for condition, _ in kept):
        inside = [name for condition, answer in kept if answer for name in condition.names]
        outside = sorted(name for condition, answer in kept if not answer for name in condition.names)
        names = tuple(name for name in inside if name not in outside) if inside else tuple(outside)
        kept = [_Answer(Condition(None, tuple(map(attribute.code, names)), names), bool(inside))]
    elif any(condition.below is not None for condition, _ in kept):
        kept = sorted((step for step in kept if step.condition.below is not None), key=lambda step: step.is_yes)
    else:
        with_missing = False  # the question was itself about that
    text = " and ".join(condition_text(attribute, *step) for step in kept)
    return text + f", or {attribute.name} is missing" * with_missing


def rule_texts(attributes: Sequence[Attribute], cell: Cell) -> list[str]:
    """What the way to a cell says of each attribute, ready to be joined by 'and'."""
    subjects = dict.fromkeys(step.subject for step in cell)
    texts = [
        _about_one(
            attributes[subject], [_Answer(step.against, step.answer) for step in cell if step.subject == subject]
        )
        for subject in subjects
    ]
    return [f"({text})" if len(texts) > 1 and ", or " in text else text for text in texts]
