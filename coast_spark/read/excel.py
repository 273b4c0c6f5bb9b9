"""Excel workbooks."""

from __future__ import annotations

import io
import warnings
import zipfile
from typing import Any

import pyarrow as pa

from ..runtime.errors import CoastError, EmptyInputError, listed, suggestion
from ..runtime.options import ReadOptions
from .grid import find_header, rows_table


def _text(value: Any, formula: Any, place: str) -> str:
    if value is None and isinstance(formula, str) and formula.startswith("="):
        raise CoastError(f"{place}: the formula {formula!r} has no saved result. Open the workbook and save it again.")
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else str(value)


def _sheets(content: bytes, name: str) -> dict[str, list[list[str]]]:
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise CoastError(f"Reading {name} needs openpyxl: pip install openpyxl.") from None
    try:
        results, formulas = (
            load_workbook(io.BytesIO(content), read_only=True, data_only=only) for only in (True, False)
        )
    except (zipfile.BadZipFile, KeyError, OSError, ValueError) as error:
        raise CoastError(f"{name} is not an xlsx workbook ({error}). Save it as xlsx or CSV.") from None
    sheets = {}
    for sheet, twin in zip(results.worksheets, formulas.worksheets):
        sheet.reset_dimensions()  # some writers record a wrong size, which would cut the sheet short
        twin.reset_dimensions()
        rows = []
        for line, (cells, written) in enumerate(zip(sheet.iter_rows(), twin.iter_rows(values_only=True)), 1):
            # A formula whose result is empty text has a type but no value.
            values = ["" if cell.value is None and cell.data_type in ("s", "str") else cell.value for cell in cells]
            rows.append([_text(*pair, f"{name}, row {line}") for pair in zip(values, written)])
        width = max(map(len, rows), default=0)
        rows = [row + [""] * (width - len(row)) for row in rows]
        margin = next((at for at in range(width) if any(row[at].strip() for row in rows)), None)
        if margin is not None:
            sheets[sheet.title] = [row[margin:] for row in rows]
    return sheets


def read_excel(content: bytes, name: str, options: ReadOptions, notes: list[str]) -> pa.Table:
    """The named sheet, or the only one with a table, as text columns."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # openpyxl warns of styles and extensions that it skips
        sheets = _sheets(content, name)
    if not sheets:
        raise EmptyInputError(f"{name} has no rows.")
    if options.sheet is None:
        tables = [title for title, rows in sheets.items() if sum(sum(map(bool, row)) > 1 for row in rows) > 1]
        tables = tables or list(sheets)
        if len(tables) > 1:
            raise CoastError(f"{name} has tables on the sheets {listed(tables)}. Name one with the sheet option.")
        title = tables[0]
        if len(sheets) > 1:
            notes.append(f"{name}: read the sheet {title!r}, the only one with a table.")
    elif (title := options.sheet) not in sheets:
        raise CoastError(f"{name} has no sheet {title!r} with data. {suggestion(title, sheets)}")
    rows = sheets[title]
    return rows_table(rows, range(1, len(rows) + 1), find_header(rows, name, options.header, notes), name)
