"""Score one person from plain Python values, with everything that depends only on the model prepared beforehand.

`detect/python_values.py` makes the values the arguments of one row, which are read as a UDF's are. A list of
different items, the commonest case, goes straight to a block: there each call to Arrow costs more than its work.
"""

from __future__ import annotations

import re
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from ..count.accelerator import uncounted
from ..data.block import Block, Ragged, place_type
from ..data.items import item_key
from ..detect.arguments import RankingCells, Signature
from ..detect.python_values import PythonValues
from ..formats.memory import arrow_column
from ..formats.table import LocatedBatch
from ..ingest.load import ModelItems
from ..ingest.long_tables import as_rankings
from ..ingest.parse import parse
from ..model.fitted import Fitted
from ..runtime.errors import CoastError, InvalidRowsError
from ..runtime.options import MAX_LENGTH
from .arguments import Arguments
from .score import UNKNOWN, ScoreOptions, Scorer

_TYPES_OF_NAMES = {str: pa.string(), np.str_: pa.string(), int: pa.int64(), np.int64: pa.int64(), np.int32: pa.int64()}
_NO_ITEM = frozenset({"", "-1"})  # a blank, and what the parser takes for padding
_WITH_POINT_OR_EXPONENT = re.compile(r"-?[0-9]+[.eE][0-9eE+]+")


class OnePerson:
    """Safe from several threads: whatever it adds to its caches later is the same whichever thread makes it."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted, self._own, self._index = fitted, fitted.spec, fitted.catalogue.index
        self._scorer = Scorer(fitted)
        self._arguments = lru_cache(maxsize=16)(self._make_arguments)
        self._takes_plain_lists = lru_cache(maxsize=16)(self._reads_as_plain_order)
        self._python = PythonValues(fitted.spec, fitted.catalogue)
        arrow_column([[""]])  # Arrow imports pandas on its first conversion, and before version 16 not safely

    def _make_arguments(self, options: ScoreOptions, layout: str | None) -> Arguments:
        scorer = replace(self._scorer, **options._asdict())  # they share their terms
        return replace(Arguments.of(self._fitted, scorer, False, layout, "The ranking"), index=self._index)

    # A list of different items

    def _reads_as_plain_order(self, name: type, layout: str | None) -> bool:
        """Whether the parser would take such a list's entries for items, with no code or position among them."""
        if self._own.attributes or self._own.item_map or self._own.layout.is_task or self._own.container == "marks":
            return False
        signature, kind = self._arguments(ScoreOptions(), layout).signature, pa.list_(_TYPES_OF_NAMES[name])
        spec = signature.spec_of_value(kind)
        has_codes = spec.names or spec.missing or spec.zero == "unranked"
        return spec.layout.is_ordered and not has_codes and not signature.holds_rows(kind)

    def _of_plain_list(self, names: Any, arguments: Arguments, layout: str | None) -> dict[str, Any] | None:
        """The scores of a list of different items. None if it is anything else, or needs the parser."""
        if type(names) not in (list, tuple) and not (isinstance(names, np.ndarray) and names.ndim == 1):
            return None
        own, kinds = self._own, set(map(type, names))
        if len(kinds) != 1 or not kinds <= _TYPES_OF_NAMES.keys() or len(names) > (own.rules.keep_top or MAX_LENGTH):
            return None
        if len(names) > MAX_LENGTH or not self._takes_plain_lists(kinds.pop(), layout):
            return None
        keys = [item_key(str(name), own.match_case) for name in names]
        # A number such as 91.00 or 1.2E+18 is for the parser to judge.
        if len(set(keys) - _NO_ITEM) < len(keys) or any(map(_WITH_POINT_OR_EXPONENT.fullmatch, keys)):
            return None
        known = [position for position in map(self._index.get, keys) if position is not None]
        lengths, places = np.array([len(known)], np.int32), np.arange(len(known), dtype=place_type(len(known)))
        block = Ragged(len(self._index), lengths, np.array(known, np.int32), places, None, own.unranked == "unknown")
        scores = {name: values.tolist()[0] for name, values in arguments.measure(block).items()}
        return scores | {UNKNOWN.name: len(keys) - len(known)}

    # Anything else

    def scores(self, ranking: Any, options: ScoreOptions, layout: str | None) -> dict[str, Any]:
        if isinstance(ranking, set | frozenset) and self._python.takes_sets(layout):
            ranking, layout = list(ranking), "baskets"
        arguments = self._arguments(options, layout)
        with uncounted():
            if scores := self._of_plain_list(ranking, arguments, layout):
                return scores
            values = self._python.values(ranking, layout)
            if len(values) == 1 and (scores := self._of_plain_list(values[0], arguments, layout)):
                return scores
            if not layout and len(values) == 1 + len(self._own.attributes):
                arguments = self._arguments(options, self._python.proved_layout(values[0]))
            cells = self._python.cells(values)
            try:
                columns = arguments.scores(cells, LocatedBatch(pa.record_batch(cells[:1], ["ranking"])))
            except InvalidRowsError as error:  # which would count rows, and speak of setting them aside
                raise InvalidRowsError(f"The ranking is invalid: {error.causes[0]}.") from None
        return {name: column[0].as_py() for name, column in columns.items()}

    def is_rows(self, value: Any) -> bool:
        return self._python.is_rows(value)

    def _cells_of_rows(self, rows: Any, layout: str | None) -> RankingCells:
        """Rows that make one ranking, read as `scores` reads them but without any attributes."""
        own = self._fitted.without_attributes().spec
        python, signature = PythonValues(own, self._fitted.catalogue), Signature.of(own, layout)
        read = signature.read(python.cells(python.values(rows, layout)))
        if isinstance(read, RankingCells):
            return read
        spec, batch = signature.rows_in(read.collected, ())
        rankings = as_rankings(batch, spec).rankings
        if len(rankings) != 1:
            raise CoastError(f"explain takes one ranking, and these rows make {len(rankings):,}.")
        return RankingCells(replace(spec, user=None), rankings)

    def block_of(self, value: Any, layout: str | None) -> tuple[Block, list[str]]:
        """One ranking as a block over the catalogue, and the names in it that the model does not know."""
        cells = self._cells_of_rows(value, layout) if self.is_rows(value) else self._python.whole_ranking(value, layout)
        catalogue = self._fitted.catalogue
        parsed = parse(cells.batch, cells.spec, catalogue.keys, fitting=False)
        if parsed.problems:
            raise InvalidRowsError(f"The ranking is invalid: {parsed.problems[0]}.")
        block = parsed.packed.over(catalogue.keys)
        known = ModelItems(cells.spec, catalogue, self._fitted.open_ended)
        return block, known.new_items("The ranking", parsed.others, has_known_items=bool(block.lengths[0]))
