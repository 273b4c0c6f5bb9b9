"""Families that a user gathers by hand, and how they pass to the groups of an update."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from ..groups.families import families_of, likest_families
from ..groups.groups import Groups
from ..model.fitted import Fitted
from ..runtime.errors import CoastError, listed

OTHER_GROUPS = "other groups"  # the name of the family of the tastes that were not listed


def _gathered(fitted: Fitted, groups: Groups, families: list[int] | None, are_own: bool) -> Fitted:
    return replace(fitted, groups=replace(groups, families=families, has_own_families=are_own))


def _with_family_names(fitted: Fitted, names: dict[int, str]) -> Fitted:
    return replace(fitted, names=fitted.names | {"family": names}, named_after=fitted.named_after | {"family": {}})


def _kinds(groups: Groups) -> list[Any]:
    return groups.kinds or ["taste"] * len(groups.ids)


def _with_the_rest_by_kind(groups: Groups, families: Mapping[int, int], first_id: int) -> list[int]:
    """Each group's family. Those that have none get one for each kind, of which tastes come first."""
    unlisted = sorted({kind for key, kind in zip(groups.ids, _kinds(groups)) if key not in families}, reverse=True)
    return [
        families[key] if key in families else first_id + unlisted.index(kind)
        for key, kind in zip(groups.ids, _kinds(groups))
    ]


def with_automatic_families(fitted: Fitted) -> Fitted:
    if not (groups := fitted.groups) or not groups.has_own_families or not groups.item_counts:
        return fitted
    families = families_of(groups.item_counts, _kinds(groups), fitted.spec.unranked == "unknown", None, groups.halves)
    return _with_family_names(_gathered(fitted, groups, families, are_own=False), {})


def _by_group(families: Mapping[Any, Any], ids: list[int]) -> dict[int, int]:
    """The number of each listed group's family."""
    known, by_group, names = {str(key): key for key in ids}, dict[int, int](), list(families)
    for number, (name, members) in enumerate(families.items()):
        if not isinstance(name, str) or not name.strip():
            raise CoastError(f"A family's name must be text, as in {{'Bakers': [0, 3]}}, not {name!r}.")
        members = list(members) if isinstance(members, Iterable) and not isinstance(members, str) else [members]
        if not members:
            raise CoastError(f"The family {name!r} has no groups.")
        for member in members:
            if (key := known.get(str(member))) is None:
                raise CoastError(
                    f"The family {name!r} lists the group {member!r}, which the model lacks. "
                    f"Its groups are {listed(sorted(ids), 30)}."
                )
            if by_group.setdefault(key, number) != number:
                raise CoastError(f"Group {key} is in both {names[by_group[key]]!r} and {name!r}. It can be in one.")
    return by_group


def with_own_families(fitted: Fitted, families: Mapping[Any, Any]) -> Fitted:
    """The model with these families, by name. Their ids count from 0 in the order given."""
    if not isinstance(families, Mapping) or not families:
        raise CoastError(f"families must map names to group ids, such as {{'Bakers': [0, 3]}}, not {families!r}.")
    if not (groups := fitted.groups):
        raise CoastError("The model has no groups to gather. Fit it with groups='auto' or a number.")
    if not groups.item_counts:
        raise CoastError("A model of format version 1 has no counts to describe families by. Fit it again.")
    by_group, names = _by_group(families, groups.ids), [" ".join(name.split()) for name in families]
    has_other_tastes = any(key not in by_group and kind == "taste" for key, kind in zip(groups.ids, _kinds(groups)))
    if has_other_tastes and OTHER_GROUPS not in names:
        names.append(OTHER_GROUPS)
    gathered = _gathered(fitted, groups, _with_the_rest_by_kind(groups, by_group, len(families)), are_own=True)
    return _with_family_names(gathered, dict(enumerate(names)))


def with_inherited_families(fitted: Fitted, earlier: Mapping[int, int]) -> Fitted:
    """The model in which each group keeps its `earlier` family, which a user gave it.

    A new group joins the family of the group that it was split from, or else the one that it is most like. New copies
    and scatters stay apart.
    """
    if not (groups := fitted.groups) or not groups.item_counts:
        return fitted
    born = [each for each in fitted.changes or () if (each["of"], each["change"]) == ("group", "born")]
    parents = {each["id"]: each["other"] for each in born if each["other"] is not None}
    families = [earlier.get(key, earlier.get(parents.get(key, key), -1)) for key in groups.ids]
    if max(families) < 0:
        return _with_family_names(fitted, {})
    likest = likest_families(groups.item_counts, fitted.spec.unranked == "unknown", families)
    joined = {
        key: family
        for key, family, kind in zip(groups.ids, likest, _kinds(groups))
        if key in earlier or kind == "taste"
    }
    first_id = 1 + max([*earlier.values(), *fitted.names.get("family", ())])
    return _gathered(fitted, groups, _with_the_rest_by_kind(groups, joined, first_id), are_own=True)
