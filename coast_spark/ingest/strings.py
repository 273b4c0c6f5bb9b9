"""Rankings written in one string: 'a > b = c', 'a,{b,c}', '["a", "b"]' or '{"a": 1}'."""

from __future__ import annotations

import ast
import json
import re
from itertools import accumulate
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ..formats.json_records import DEEPEST, column_of
from ..runtime.errors import shown

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_EQUALS = re.compile(r"(?<=\S)\s+[=~]\s+(?=\S)|(?<=\w)=(?=\w)")


class Records(list):
    """A ranking written as [{"item": "a", "rank": 1}, ...]."""


def _depth(cell: str) -> int:
    return max(accumulate(1 if bracket in "[{" else -1 for bracket in re.findall(r"[][{}]", cell)))


def _literal(cell: str) -> Any:
    """JSON, or a list or dict as Python and NumPy print it."""
    if cell.count("[") + cell.count("{") > DEEPEST and _depth(cell) > DEEPEST:
        raise ValueError(f"{shown(cell, 30)} is nested more than {DEEPEST} deep")
    try:
        return json.loads(cell)
    except ValueError:
        pass
    if cell.startswith("[Row("):  # as toPandas().to_csv() leaves a list of structs
        rows = re.findall(rf"Row\(((?:[^()'\"]|{_QUOTED})*)\)", cell)
        fields = (re.findall(rf"(\w+)=({_QUOTED}|[^,]*)", row) for row in rows)
        return [
            {name: ast.literal_eval(cell) if cell[:1] in "'\"" and cell else cell for name, cell in row}
            for row in fields
        ]
    if re.fullmatch(r"\[[-+.\de\s]*\]", cell):
        return cell[1:-1].split()
    if re.fullmatch(rf"\[(\s*(?:{_QUOTED}))+\s*\]", cell):
        return [ast.literal_eval(word) for word in re.findall(_QUOTED, cell)]
    try:
        return ast.literal_eval(cell)
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return None


def _groups(cell: str, separator: str) -> list[list[str]]:
    mark = re.escape(separator)
    groups = []
    for match in re.finditer(rf'\s*(?:\{{([^{{}}]*)\}}|"((?:[^"]|"")*)"|([^{mark}]*?))\s*(?:{mark}|$)', cell):
        tied, quoted, bare = match.groups()
        if tied is not None:
            groups.append(re.split(f"[,{mark}]", tied))
        elif quoted is not None:
            groups.append([quoted.replace('""', '"')])
        elif bare.startswith(("{", '"')) and bare.count(bare[0]) == 1 and "}" not in bare:
            raise ValueError(f"{shown(cell)} opens {bare[0]} and never closes it")
        else:
            groups.append(_EQUALS.split(bare) if separator == ">" else [bare])
        if match.end() == len(cell) and not cell.endswith(separator):
            break
    return groups


def _parse(cell: str, separator: str) -> list[list[Any]] | dict[Any, Any]:
    cell = re.sub(r"^(?:frozen)?set\((\{.*\}|)\)$", r"\1", cell.strip())
    if cell[:1] + cell[-1:] in ("[]", "{}", "()"):
        value = _literal(cell)
        if isinstance(value, dict):
            return value
        if isinstance(value, set):  # as pandas writes one
            return [sorted(value, key=str)]
        if isinstance(value, list) and value and all(isinstance(part, dict) for part in value):
            return Records(value)
        if isinstance(value, list | tuple):
            return [list(part) if isinstance(part, list | tuple | set) else [part] for part in value]
        if cell[0] == "[" and not re.search(r"[][]", cell[1:-1]):
            cell = cell[1:-1]
    if cell.startswith("[") and cell.count("[") != cell.count("]"):
        raise ValueError(f"{shown(cell)} opens [ and never closes it")
    return _groups(cell, separator) if cell else []


def tiers_in(cell: str, separator: str) -> list[list[str]]:
    """The tied groups of one string; none if it cannot be read."""
    try:
        return _groups(cell.replace(" -> ", " > "), separator)
    except ValueError:
        return []


def set_members(cell: str) -> list[str]:
    """The names in a choice that is written as {'Pear', 'Kiwi'} or ["Pear"]. Any other cell is one name."""
    bare = re.sub(r"^(?:frozen)?set\((.*)\)$", r"\1", cell.strip())
    if bare in ("", "{}", "[]", "{'~'}"):  # ballot libraries write '~' for no choice
        return []
    if bare[0] + bare[-1] not in ("{}", "[]") or bare.count("[") + bare.count("{") > DEEPEST:
        return [cell]
    members = _literal(bare)
    return sorted(map(str, members)) if isinstance(members, set | list) else [cell]


def without_numbering(column: pa.Array, separator: str) -> pa.Array:
    """The strings without their numbering, so that '1. tea, 2. milk' becomes 'tea,milk'."""
    return pc.replace_substring_regex(column.cast(pa.string()), rf"(^|[{separator}])\s*\d+[.:)]\s+", r"\1")


def _form_of_most(values: list[Any], orders: bool) -> type:
    """How most of the values are written: as `Records`, as a `dict` from item to number, or as a `list`."""
    if any(isinstance(value, Records) for value in values):
        return Records
    maps = sum(isinstance(value, dict) for value in values)
    lists = sum(isinstance(value, list) and bool(value) for value in values)
    return dict if not orders and maps > lists else list


def _has_form(value: Any, form: type, orders: bool) -> bool:
    if form is not list:
        return isinstance(value, form)
    return not isinstance(value, dict) and (orders or all(len(tier) == 1 for tier in value))  # numbers have no tiers


def _in_form(values: list[Any], form: type, orders: bool) -> pa.Array:
    text_map = pa.map_(pa.string(), pa.string())
    if form is Records:
        return column_of([value or [] for value in values], pa.list_(text_map))
    if form is dict:
        return column_of([value or {} for value in values], text_map)
    if orders:
        return column_of([value or [] for value in values], pa.list_(pa.list_(pa.string())))
    return column_of([[tier[0] for tier in value] for value in values], pa.list_(pa.string()))


def split_strings(column: pa.Array, separator: str, orders: bool) -> tuple[pa.Array, dict[int, str]]:
    """Lists, lists of tied groups or maps, and the cause for each row that is none of them."""
    column = pc.utf8_trim_whitespace(column.cast(pa.string()).fill_null(""))
    if separator == " ":
        column = pc.replace_substring_regex(column, r"[\s\x{a0}]+", " ")
    if separator == ">":
        column = pc.replace_substring(column, " -> ", " > ")
    needs_parsing = pc.any(pc.match_substring_regex(column, r'^\(|["{\[=~]')).as_py()
    if not needs_parsing:
        return pc.split_pattern(column, separator), {}

    cells, problems = column.to_pylist(), {}
    values: list[Any] = [[] for _ in cells]
    for row, cell in enumerate(cells):
        try:
            values[row] = _parse(cell, separator)
        except (ValueError, SyntaxError) as error:
            problems[row] = str(error)
    form = _form_of_most(values, orders)
    for row, value in enumerate(values):
        if value and not _has_form(value, form, orders):
            problems[row], values[row] = f"{shown(cells[row])} is not written like the other rankings", []
    return _in_form(values, form, orders), problems
