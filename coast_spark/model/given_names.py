"""The names that a user gives to segments."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..runtime.errors import CoastError, listed
from .fitted import Fitted


def with_names(fitted: Fitted, of: str, names: Mapping[Any, str | None]) -> Fitted:
    if not isinstance(names, Mapping):
        raise CoastError(f"names must be a mapping from id to name, not {type(names).__name__}.")
    ids = {str(key): key for key in (fitted.groups.ids if fitted.groups and of == "group" else fitted.ids.values())}
    given = dict(fitted.names.get(of, {}))
    for key, name in names.items():
        if str(key) not in ids:
            raise CoastError(f"The model has no {of} {key!r}. Its ids are {listed(sorted(ids.values()), 30)}.")
        if not isinstance(name, str | None):
            raise CoastError(f"The name of {of} {key} must be text, not {name!r}.")
        given[ids[str(key)]] = " ".join((name or "").split())
    return replace(fitted, names=fitted.names | {of: {key: name for key, name in sorted(given.items()) if name}})
