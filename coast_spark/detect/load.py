"""Rankings to fit, from data whose spec may be unknown: detection on the first rows, and rechecks on all of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ..data.attributes import Attribute
from ..engine.population import Population
from ..formats.table import Table
from ..ingest.load import load_new
from ..ingest.spec import InputSpec
from ..runtime.errors import spark_call
from ..runtime.options import ReadOptions
from .opening import open_table
from .rechecks import RECHECKS
from .verdict import detect_with_attributes


@contextmanager
def load(
    data: Any,
    options: ReadOptions,
    spec: InputSpec | None = None,
    split_on: Sequence[str] | None = None,
    earlier_attributes: Sequence[Attribute] = (),
    identified: bool = False,
    finish: Callable[[InputSpec], InputSpec] = lambda spec: spec,
) -> Iterator[Population[InputSpec]]:
    """The population of some data, for the length of a `with` block. No recogniser runs if the spec is given.

    `finish` adds to the spec what can be known only once it says where the items are.
    """

    def choose_spec(table: Table, notes: list[str]) -> InputSpec:
        return finish(spec or detect_with_attributes(table, options, split_on or (), notes, earlier_attributes))

    with spark_call(), load_new(open_table(data, options), options, choose_spec, RECHECKS, identified) as population:
        yield population
