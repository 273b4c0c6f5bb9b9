"""The rows under a survey export's header that are still header: Qualtrics's labels and ids, SurveyMonkey's items.

They are found in the table and not in the file, so that it is the same for a workbook, a large CSV file, or a
DataFrame that pandas or Spark read from one.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from .table import Omission, Table

_QUALTRICS_COLUMN = re.compile(r"(?i)Q(ID)?\d+(\.\d+)?([_#]\w+)+|response_?id|V1")  # a name in a Qualtrics export
_UNNAMED = re.compile(r"(?i)unnamed[_:] ?\d+|_c\d+|_duplicated_\d+|column\d+|")  # as each library fills a gap
_RESPONDENT = re.compile(r"(?i)respondent[ _]?id|collector[ _]?id")  # SurveyMonkey's columns for who answered
_SNIFFED_ROWS = 12  # how many of the first rows are looked at
_COMPARED_CELLS = 8  # how many of a header row's last texts tell it from the rows of answers
HeaderRow = dict[str, Any]


def _text(cell: Any) -> str:
    return " ".join(cell.split()) if isinstance(cell, str) else ""


def _is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _is_number(cell: Any) -> bool:
    return bool(re.fullmatch(r"-?\d+([.,]\d+)?", _text(cell)))


def _is_import_ids(row: HeaderRow) -> bool:
    """Whether a row is Qualtrics's third row of headers, with an ImportId in most cells."""
    return sum("ImportId" in _text(cell) for cell in row.values()) * 2 > len(row)


def _is_qualtrics_labels(row: HeaderRow, below: list[HeaderRow]) -> bool:
    """Whether a row is Qualtrics's second row of headers, with the questions' texts."""
    if below and _is_import_ids(below[0]):
        return True
    if any(re.fullmatch(r"(?i)response ?id", _text(cell)) for cell in row.values()):
        return True
    asked = [name for name in row if _QUALTRICS_COLUMN.fullmatch(name)]
    labelled = [name for name in asked if " - " in _text(row[name])]
    labelled = [name for name in labelled if not any(" - " in _text(answers[name]) for answers in below)]
    return len(labelled) > 1 and any(_is_number(answers[name]) for answers in below for name in asked)


def _is_surveymonkey_items(row: HeaderRow, below: list[HeaderRow]) -> bool:
    """Whether a row is SurveyMonkey's second row of headers.

    Every column that continues a question has a word there; and who answered is blank, or numbers follow.
    """
    continuing = [name for name in list(row)[1:] if _UNNAMED.fullmatch(name)]
    if not all(_text(row[name]) for name in continuing) or not below:
        return False
    if respondent := [name for name in row if _RESPONDENT.fullmatch(name.strip())]:
        return all(_is_blank(row[name]) and not _is_blank(below[0][name]) for name in respondent)
    worded = [name for name in continuing if not _is_number(row[name])]
    cells_below = [(row[name], answers[name]) for name in worded for answers in below]
    return any(_is_number(cell) for _, cell in cells_below) and all(word != cell for word, cell in cells_below)


def _surveymonkey_names(row: HeaderRow) -> dict[str, str]:
    """The name 'Question - Item' for each column of a question that has several."""
    names: dict[str, str] = {}
    question = ""
    columns = list(row)
    for name, following in zip(columns, [*columns[1:], "the end"]):
        question = question if _UNNAMED.fullmatch(name) else name
        if _text(row[name]) and question and (_UNNAMED.fullmatch(name) or _UNNAMED.fullmatch(following)):
            joined = f"{question} - {_text(row[name])}"
            names[name] = joined if joined not in (*columns, *names.values()) else name
    return names


def joined_levels(headers: Sequence[tuple[Any, ...]]) -> list[str]:
    """One name for each column of a pandas MultiIndex, which may be an export's rows of headers."""
    rows = [[str(level) for level in header] for header in headers]
    if any(re.fullmatch(r"(?i)response ?id", name) for name, *_ in rows):  # Qualtrics: a code, a label, an id
        is_answer = re.compile(r"(?i)(?!.*_DO_).*Q.*\d_\d+").fullmatch
        return [levels[1] if is_answer(levels[0]) and len(levels) > 1 else levels[0] for levels in rows]
    names = []
    question = ""
    for first, *rest in rows:  # SurveyMonkey writes a question once, over its first item
        question = question if first.startswith("Unnamed:") else first
        names.append(" - ".join(level for level in (question, *rest) if level and not level.startswith("Unnamed:")))
    return names


def _without(table: Table, rows: list[HeaderRow]) -> Table:
    """The table without these rows.

    They are found by what they say, since Spark's rows have no position and each of several files has them.
    """
    for row in rows:
        table = table.without_rows_like(
            dict([(name, cell) for name, cell in row.items() if _text(cell)][-_COMPARED_CELLS:])
        )
    return table


def _may_be_qualtrics(names: Sequence[str]) -> bool:
    return any(map(_QUALTRICS_COLUMN.fullmatch, names))


def _may_be_surveymonkey(names: Sequence[str]) -> bool:
    return any(map(_UNNAMED.fullmatch, names[1:])) and not all(map(_UNNAMED.fullmatch, names))


def is_survey_header(names: Sequence[str], rows: Sequence[Sequence[str]]) -> bool:
    """Whether the first of these rows is one that `without_extra_headers` will use."""
    first, *below = (dict(zip(names, [*row, *[""] * len(names)])) for row in rows[:_SNIFFED_ROWS])
    if _may_be_qualtrics(names) and (_is_qualtrics_labels(first, below) or _is_import_ids(first)):
        return True
    return _may_be_surveymonkey(names) and _is_surveymonkey_items(first, below)


def without_extra_headers(table: Table) -> Table:
    """The table less the extra header rows of a survey's export. No job starts unless its names are an export's."""
    names = table.columns
    may_be_qualtrics, may_be_surveymonkey = _may_be_qualtrics(names), _may_be_surveymonkey(names)
    if not (may_be_qualtrics or may_be_surveymonkey) or table.is_streaming or not table.has_text_column():
        return table
    first, *below = table.head(_SNIFFED_ROWS).select(names).to_pylist() or [{}]
    if not any(map(_text, first.values())):
        return table
    labels: dict[str, str] = {}
    renamed: dict[str, str] = {}
    headers = [first]
    if may_be_qualtrics and _is_qualtrics_labels(first, below):
        labels = {name: _text(cell) for name, cell in first.items() if _text(cell)}
        headers += list(filter(_is_import_ids, below[:1]))
    elif may_be_surveymonkey and _is_surveymonkey_items(first, below):
        renamed = _surveymonkey_names(first)
    elif not _is_import_ids(first):
        return table
    note = Omission(f"{table.name}: the header has {len(headers) + 1} rows, as in a survey's export.")
    return replace(_without(table, headers).rename(renamed), labels=labels, reshaped=True, notes=[*table.notes, note])
