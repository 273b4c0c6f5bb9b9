"""A condition on an attribute, in words."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Sequence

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
    """Such as 'age < 40', 'country not in {B, E}' or 'joined from 2024-01-01 or missing'."""
    name = shorten(attribute.name)
    if condition.below is None and not condition.among:
        return f"{name} is {'missing' if answer else 'known'}"
    text = _of_known_values(name, attribute, condition, answer, list(map(shorten, condition.names[:_NAMED])))
    return text + " or missing" * (condition.saw_missing and condition.if_missing == answer)


def _makes_needless(later: Condition, answer: bool, earlier: Condition, earlier_answer: bool) -> bool:
    """Of two answers about one attribute: 'age < 30' after 'age < 40', or 'country is B' after any."""
    if later.below is None:
        return answer
    return earlier.below is not None and answer == earlier_answer


def rule_texts(attributes: Sequence[Attribute], cell: Cell) -> list[str]:
    """The answers on the way to a cell, less those that a later one implies, ready to be joined by 'and'."""
    texts = []
    for depth, (subject, condition, answer) in enumerate(cell):
        later = [step[1:] for step in cell[depth + 1 :] if step[0] == subject]
        if not any(_makes_needless(*step, condition, answer) for step in later):
            texts.append(condition_text(attributes[subject], condition, answer))
    return [f"({text})" if len(texts) > 1 and text.endswith(" or missing") else text for text in texts]
