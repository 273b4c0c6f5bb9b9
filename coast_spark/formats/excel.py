"""Excel workbooks."""

from __future__ import annotations

import io
import warnings
import zipfile
import zlib
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from ..data.ids import cell_text
from ..runtime.errors import CoastError, EmptyInputError, MissingLibraryError, listed, suggestion
from ..runtime.options import ReadOptions
from .files import File, stacked
from .grid import HeaderFinder, rows_table
from .table import ArrowTable

Sheet = dict[int, list[str]]
"""The cells of each row, by its number."""
_MOST_CELLS = 50_000_000  # that a sheet may span, blanks included
_MOST_BYTES = 2**30  # that a workbook may unpack to
_LAST_ROW = 2**20  # Excel's limit
_LAST_COLUMN = 16_384  # Excel's limit
_MAX_SPARSENESS = 1000  # a table of rankings never spans this many times the cells of its fullest row


def _text(value: Any, formula: Any, place: str) -> str:
    if value is None and isinstance(formula, str) and formula.startswith("="):
        raise CoastError(f"{place}: the formula {formula!r} has no saved result. Open the workbook and save it again.")
    return "" if value is None else cell_text(value)


def _filled_rows(sheet: Any, with_formulas: Any, name: str) -> dict[int, dict[int, str]]:
    """A sheet's text by row and column, from 1. A styled cell far away makes a sheet huge, so blanks are not kept."""
    from openpyxl.cell.read_only import EMPTY_CELL

    sheet.reset_dimensions()  # some writers record a wrong size, which would cut the sheet short
    with_formulas.reset_dimensions()
    rows = {}
    passed = 0
    for line, (cells, written) in enumerate(zip(sheet.iter_rows(), with_formulas.iter_rows(values_only=True)), 1):
        if (passed := passed + len(cells)) > _MOST_CELLS or line > _LAST_ROW:
            raise _too_wide(name, sheet.title, line, len(cells))
        row = {}
        for column, cell in enumerate(cells):
            # A formula whose result is empty text has a type but no value.
            if cell is not EMPTY_CELL and not (cell.value is None and cell.data_type in ("s", "str")):
                row[column + 1] = _text(cell.value, written[column], f"{name}, row {line}")
        if filled := {column: text for column, text in row.items() if text.strip()}:
            rows[line] = filled
    return rows


def _too_wide(name: str, title: str, row: int, column: int) -> CoastError:
    from openpyxl.utils import get_column_letter

    letter = get_column_letter(min(max(column, 1), _LAST_COLUMN))
    return CoastError(
        f"{name}: the sheet {title!r} reaches to {letter}{row}, and spans "
        f"more than {_MOST_CELLS:,} cells. Clear what lies outside the table, or save the table as CSV."
    )


def _grid(filled: dict[int, dict[int, str]], name: str, title: str) -> Sheet:
    """A sheet's rows, from the first column in use to the last. One blank row stands for any run of them."""
    first = min(map(min, filled.values()))
    last, widest_line = max((max(row), line) for line, row in filled.items())
    if (
        len(filled) * (last - first + 1) > _MOST_CELLS
        or last - first > _MAX_SPARSENESS * max(map(len, filled.values())) + 1000
    ):
        raise CoastError(
            f"{name}: the sheet {title!r} has a value in row {widest_line}, column {last:,}, far from its table. "
            "Clear it, or save the table as CSV."
        )
    lines = sorted(filled.keys() | {line + 1 for line in filled})[:-1]
    return {line: [filled.get(line, {}).get(column, "") for column in range(first, last + 1)] for line in lines}


def _sheets(content: bytes, name: str) -> dict[str, dict[int, dict[int, str]]]:
    """The filled rows of each sheet that has any, by its title."""
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise MissingLibraryError(f"Reading {name} needs openpyxl: pip install openpyxl.") from None
    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()) > _MOST_BYTES:
            raise CoastError(f"{name} unpacks to more than {_MOST_BYTES // 2**20:,} MB. Save its table as CSV.")
        results, formulas = (
            load_workbook(io.BytesIO(content), read_only=True, data_only=only) for only in (True, False)
        )
        return {
            sheet.title: rows
            for sheet, with_formulas in zip(results.worksheets, formulas.worksheets)
            if (rows := _filled_rows(sheet, with_formulas, name))
        }
    except CoastError:
        raise
    except (zipfile.BadZipFile, zlib.error, LookupError, OSError, ValueError, SyntaxError, TypeError) as error:
        raise CoastError(f"{name} is not an xlsx workbook ({error}). Save it as xlsx or CSV.") from None


def _read_workbook(
    content: bytes, name: str, options: ReadOptions, notes: list[str], find_header: HeaderFinder
) -> pa.Table:
    """The named sheet, or the only one with a table, as text columns."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # openpyxl warns of styles and extensions that it skips
        sheets = _sheets(content, name)
    if not sheets:
        raise EmptyInputError(f"{name} has no rows.")
    if options.sheet is None:
        tables = [title for title, rows in sheets.items() if sum(len(row) > 1 for row in rows.values()) > 1]
        tables = tables or list(sheets)
        if len(tables) > 1:
            raise CoastError(f"{name} has tables on the sheets {listed(tables)}. Name one with the sheet option.")
        title = tables[0]
        if len(sheets) > 1:
            notes.append(f"{name}: read the sheet {title!r}, the only one with a table.")
    elif (title := options.sheet) not in sheets:
        raise CoastError(f"{name} has no sheet {title!r} with data. {suggestion(title, sheets)}")
    grid = _grid(sheets[title], name, title)
    rows = list(grid.values())
    return rows_table(rows, list(grid), find_header(rows, name, options, notes), name, lambda row: "\t".join(rows[row]))


def read_excel(files: Sequence[File], options: ReadOptions, notes: list[str], find_header: HeaderFinder) -> ArrowTable:
    return stacked(
        [_read_workbook(file.unzipped(), file.name, options, notes, find_header) for file in files], files, notes
    )
