"""Python values to Arrow columns, for JSON Lines and for pandas columns of mixed objects.

Arrow's own inference gives up on what rankings often look like: names and tied groups in one list, or
a different set of keys in every row. So each value gets a shape, and a column takes the type that holds
all its shapes; JSON text holds anything.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ..runtime.errors import CoastError, shown
from ..runtime.options import ReadOptions
from .files import File
from .grid import HeaderFinder
from .table import BOOKKEEPING, FILE, ArrowTable

_SEQUENCES = (list, tuple, set, frozenset, np.ndarray)  # the values that become lists
DEEPEST = 20
"""Levels of lists and objects in a value. Arrow sends at most 64 levels, and an object takes two."""
_TOO_DEEP = f"it is nested more than {DEEPEST} deep"


class Malformed(NamedTuple):
    """A line of JSON that is no record."""

    problem: str
    text: str


JsonRow = dict[str, Any] | Malformed


def _scalar_shape(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "bool"
    if isinstance(value, int | np.integer):
        size = abs(int(value))
        if size < 2**53:
            return "int"
        return "long" if size < 2**63 else "text"  # a float would round a long one
    return "float" if isinstance(value, float | np.floating) else "text"


def _missing(value: Any) -> bool:
    return value is None or (isinstance(value, float) and value != value) or type(value).__name__ == "NAType"


def shapes(value: Any, depth: int = 0) -> set[str]:
    """The shapes in a value, such as {'int'}, {'list', 'list.text'} or {'map', 'map.float'}."""
    if depth > DEEPEST:
        raise CoastError(f"A value is nested more than {DEEPEST} deep. A ranking is at most a list of lists.")
    if isinstance(value, dict):
        return {"map"} | {f"map.{shape}" for inner in value.values() for shape in shapes(inner, depth + 1)}
    if isinstance(value, _SEQUENCES):
        return {"list"} | {f"list.{shape}" for inner in value for shape in shapes(inner, depth + 1)}
    return set() if _missing(value) else {_scalar_shape(value)}


def arrow_type(seen: set[str]) -> pa.DataType:
    """The type of a column in which these shapes were seen."""
    outer = {shape for shape in seen if "." not in shape}
    inner = {shape.split(".", 1)[1] for shape in seen - outer}
    if outer == {"map"}:
        return pa.map_(pa.string(), arrow_type(inner))
    if outer == {"list"}:
        if "list" in inner:  # a lone item among tied groups is a group of one
            inner = {shape if shape.startswith("list") else f"list.{shape}" for shape in inner}
        return pa.list_(arrow_type(inner))
    if outer and outer <= {"int", "long"}:
        return pa.int64()
    if outer and outer <= {"int", "float"}:
        return pa.float64()
    return pa.bool_() if outer == {"bool"} else pa.string()


def _fitted(value: Any, kind: pa.DataType) -> Any:
    """A value converted to fit its column's type."""
    if _missing(value):
        return None
    if isinstance(kind, pa.MapType):
        return [(str(key), _fitted(inner, kind.item_type)) for key, inner in value.items()]
    if isinstance(kind, pa.ListType):
        return [_fitted(inner, kind.value_type) for inner in (value if isinstance(value, _SEQUENCES) else [value])]
    if kind == pa.string() and not isinstance(value, str):
        nested = isinstance(value, (dict, *_SEQUENCES))
        return json.dumps(value, ensure_ascii=False, default=_plain) if nested else str(value)
    return float(value) if kind == pa.float64() else value


def _plain(value: Any) -> Any:
    """A value that `json` does not know as one that it does."""
    if hasattr(value, "tolist"):
        return value.tolist()
    return list(value) if isinstance(value, _SEQUENCES) else str(value)


def column_of(values: Sequence[Any], kind: pa.DataType | None = None) -> pa.Array:
    """The values as a column of this type, or else of the type that holds all their shapes."""
    kind = kind or arrow_type(set().union(*map(shapes, values)))
    return pa.array([_fitted(value, kind) for value in values], kind)


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A JSON object as a dict. A repeated key is a ValueError."""
    record = dict(pairs)
    if len(record) < len(pairs):
        raise ValueError("a key is repeated")
    return record


def parse_record(line: str) -> JsonRow:
    """The record on a line of JSON, or what is wrong with the line."""
    fields = _fields_of(line)
    return Malformed(fields, line) if isinstance(fields, str) else fields


def _record_of(value: Any) -> JsonRow:
    fields = _checked_record(value)
    return Malformed(fields, json.dumps(value)) if isinstance(fields, str) else fields


def _fields_of(line: str) -> dict[str, Any] | str:
    """The fields of a line of JSON, or why it has none. A bare list is a ranking."""
    try:
        value = json.loads(line.strip().rstrip(","), object_pairs_hook=_unique_keys)
    except RecursionError:
        return _TOO_DEEP
    except ValueError as error:
        return f"it is not JSON ({getattr(error, 'msg', error)}): {shown(line)}"
    is_plain = line.count("[") + line.count("{") <= DEEPEST and "\\ud" not in line.lower()
    return _as_record(value) if is_plain else _checked_record(value)


def is_too_deep(value: Any) -> bool:
    """Whether lists and objects are nested more than DEEPEST levels in a value."""
    level = [value]
    for _ in range(DEEPEST + 1):
        lists = (
            each.values() if isinstance(each, dict) else each for each in level if isinstance(each, (dict, *_SEQUENCES))
        )
        if not (level := [inner for each in lists for inner in each]):
            return False
    return True


def _checked_record(value: Any) -> dict[str, Any] | str:
    """The fields of a JSON value, or why Arrow cannot hold them."""
    if is_too_deep(value):
        return _TOO_DEEP
    try:
        json.dumps(value, ensure_ascii=False).encode()
    except UnicodeEncodeError as error:
        return f"it has half of a character, {error.object[error.start]!a}"
    return _as_record(value)


def _as_record(value: Any) -> dict[str, Any] | str:
    if isinstance(value, dict):
        return {key.strip(): inner for key, inner in value.items()}
    return {"ranking": value} if isinstance(value, list) else f"it is not a JSON object or list: {shown(value)}"


def field_shapes(records: Iterable[JsonRow]) -> dict[str, set[str]]:
    """The shapes that were seen under each key."""
    seen: dict[str, set[str]] = {}
    for record in records:
        if not isinstance(record, Malformed):
            for key, value in record.items():
                seen.setdefault(key, set()).update(shapes(value))
    return seen


def records_schema(seen: dict[str, set[str]]) -> pa.Schema:
    return pa.schema([*((key, arrow_type(kinds)) for key, kinds in seen.items()), *BOOKKEEPING])


def records_table(records: Sequence[JsonRow], schema: pa.Schema, files: pa.Array, lines: pa.Array) -> pa.Table:
    columns = [
        column_of(
            [None if isinstance(record, Malformed) else record.get(column.name) for record in records], column.type
        )
        for column in schema
        if column.name not in BOOKKEEPING.names
    ]
    malformed = [record if isinstance(record, Malformed) else (None, None) for record in records]
    problems = pa.array([problem for problem, _ in malformed], pa.string())
    texts = pa.array([text for _, text in malformed], pa.string())
    kinds = pa.nulls(len(records), pa.int8())
    return pa.Table.from_arrays([*columns, files, lines, problems, texts, kinds], schema=schema)


def _document(text: str) -> list[Any] | None:
    """The records of a file that is one JSON array, or JSON values spread over lines."""
    decoder = json.JSONDecoder(object_pairs_hook=_unique_keys)
    offset = 0
    values = []
    text = text.strip()
    try:
        while offset < len(text):
            value, offset = decoder.raw_decode(text, offset)
            values.append(value)
            while offset < len(text) and text[offset].isspace():
                offset += 1
    except (ValueError, RecursionError):
        return None
    only = values[0] if len(values) == 1 else None
    return only if isinstance(only, list) and all(isinstance(value, dict | list) for value in only) else values


def _parse_files(texts: Sequence[tuple[str, str]]) -> pa.Table:
    """One table from each file's name and text. Its columns are the keys of all, and a key left out is a null."""
    records, files, lines = [], [], []
    for name, text in texts:
        numbered = [(line_number, line) for line_number, line in enumerate(text.split("\n"), 1) if line.strip()]
        parsed = [(line_number, parse_record(line)) for line_number, line in numbered]
        may_be_document = bool(parsed) and (len(parsed) == 1 or isinstance(parsed[0][1], Malformed))
        if may_be_document and (values := _document(text)):
            parsed = [(number, _record_of(value)) for number, value in enumerate(values, 1)]
        malformed = [record for _, record in parsed if isinstance(record, Malformed)]
        if parsed and len(malformed) == len(parsed):
            raise CoastError(f"{name}, line {parsed[0][0]}: {malformed[0].problem}")
        records += [record for _, record in parsed]
        lines += [line_number for line_number, _ in parsed]
        files += [name] * len(parsed)
    schema = records_schema(field_shapes(records))
    return records_table(records, schema, pa.array(files, pa.string()), pa.array(lines, pa.int64()))


def read_json(files: Sequence[File], options: ReadOptions, notes: list[str], find_header: HeaderFinder) -> ArrowTable:
    table = _parse_files([(file.name, file.text(options.encoding, notes)) for file in files])
    folders = {file.name: dict(file.partition) for file in files}
    for key in dict.fromkeys(key for file in files for key, _ in file.partition if key not in table.column_names):
        values = [folders[file].get(key) for file in table[FILE].to_pylist()]
        table = table.append_column(key, pa.array(values, pa.string()))
    return ArrowTable(table)
