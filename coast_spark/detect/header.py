"""A guess at where the header is in rows of text cells: below any title, and above any row of captions."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..data.missing import BLANKS, NO_PLACE
from ..formats.grid import NUMBER, SNIFFED_ROWS, Header, filled_cells, told_apart
from ..formats.survey_headers import is_survey_header
from ..formats.table import Omission
from ..ingest.layouts import LAYOUTS
from ..runtime.errors import CoastError, EmptyInputError, shown
from ..runtime.options import ReadOptions

_IDS = re.compile(r"\d+( +\d+)+")  # a list of ids with spaces between them
_FIGURES = re.compile(r"[\W\d]*\d[\W\d]*")  # a number, a list of numbers, or a date
# A word for a place in a ranking.
_PLACE = re.compile(r"(?i)\b(choice|preference|rank|first|second|third|\d(st|nd|rd|th))\b")
_FOR_A_NUMBER = re.compile(  # such as '1st', '1 (best)', 'Second' and 'DNF'
    rf"(?i)\d+(st|nd|rd|th|\s*[-(=].*)|first|second|third|unranked|{'|'.join(sorted(NO_PLACE))}"
)
_FEWEST_ROWS = 5  # that must follow a row for it to be taken for captions, or for the end of a preamble
_LONGEST_PREAMBLE = 100  # in rows


def _tokens(row: Sequence[str]) -> set[str]:
    """The words or items in a row's cells, in lower case, with lists taken apart."""
    return {part.strip().casefold() for cell in row for part in re.split(r"[>,;|]", cell)} - BLANKS


def _is_title(rows: Sequence[Sequence[str]], index: int) -> bool:
    """Whether a row is blank, a comment, or much narrower than the table and shares no word with it."""
    cells = filled_cells(rows[index])
    later = [row for row in rows[index + 1 :] if filled_cells(row)]
    if not cells or rows[index][0].startswith("# "):
        return True
    widest = max((len(filled_cells(row)) for row in later[:10]), default=0)
    if widest == 1:  # one column: a title is set off from it by an empty row
        stands_apart = not filled_cells(rows[index + 1]) and len(later) > 1
        return stands_apart and not _tokens(cells) & _tokens(sum(map(list, later), []))
    least_table_width = widest - 1 if len(cells) == 2 else widest  # a header may leave one column unnamed
    if len(cells) > 2 or len(cells) >= least_table_width or all(map(NUMBER.fullmatch, cells)):
        return False
    return not any(_tokens(cells[:1]) & _tokens(row) for row in later)


def _is_named_by_a_column(row: Sequence[str], body: Sequence[Sequence[str]]) -> bool:
    """Whether the row's words come back only in one column, such as 'winner', whose cells name the others."""
    names = [cell.strip().casefold() for cell in row]
    columns = [[other[index].strip().casefold() for other in body if index < len(other)] for index in range(len(row))]
    naming = [index for index, cells in enumerate(columns) if not set(filter(None, names)).isdisjoint(cells)]
    if len(naming) != 1 or names[naming[0]] in columns[naming[0]] or len(body) < 3:
        return False
    return sum(cell in names for cell in columns[naming[0]]) * 3 >= len(body)


def _words_are_names(words: list[str], row: Sequence[str], body: Sequence[Sequence[str]]) -> bool:
    """Whether the words of a first row name the columns, and are not items that come up again below."""
    seen = set().union(*map(_tokens, body))
    if list(row) in map(list, body) and any(map(NUMBER.fullmatch, seen)):  # files joined with their headers
        seen = set().union(*(_tokens(other) for other in body if list(other) != list(row)))
    id_shapes = {re.sub(r"\d+", "0", other[0].strip()) for other in body if other}
    is_only_an_id = (
        words == [row[0].strip()] and len(filled_cells(row)) > 1 and re.sub(r"\d+", "0", words[0]) in id_shapes
    )
    repeated = sum(bool(_tokens([word]) & seen) for word in words)
    return not is_only_an_id and (repeated * 2 < len(words) or _is_named_by_a_column(row, body))


def _is_constant(index: int, row: Sequence[str], body: Sequence[Sequence[str]]) -> bool:
    """Whether every later row has the same cell here."""
    return all(other[index : index + 1] == row[index : index + 1] for other in body)


def _is_header(row: Sequence[str], body: Sequence[Sequence[str]], name: str) -> bool:
    """Whether a first row names the columns. Where it may as well be a ranking, the user is asked."""
    cells = filled_cells(row)
    if len(cells) == 1 and _IDS.fullmatch(cells[0]):
        return False
    if not body:
        return not all(map(NUMBER.fullmatch, cells)) and not any(">" in cell for cell in cells)
    if words := [cell for cell in cells if not NUMBER.fullmatch(cell) and cell.casefold() not in BLANKS]:
        # Numbers beside a word that fills its column, such as Q0, are data however new the other words are.
        has_constant = len(body) > 2 and any(
            _is_constant(row.index(cell), row, body) for cell in row if cell.strip() in words
        )
        return not (has_constant and any(map(NUMBER.fullmatch, cells))) and _words_are_names(words, row, body)

    # Only rising whole numbers, such as item ids, could be names.
    if not all(cell.isdecimal() for cell in cells) or len(cells) < max(2, len(row) - 1):
        return False
    numbers = [int(cell) for cell in cells]
    if numbers != sorted(set(numbers)):
        return False
    seen = set().union(*map(_tokens, body))
    if sum(cell in seen for cell in cells) * 2 < len(cells) and len(body) > 2:
        return True
    raise CoastError(
        f"{name} starts with {shown(','.join(row))}, which could name the columns or be the first ranking. "
        "Say which with header=True or header=False (--header or --no-header)."
    )


def _extent(row: Sequence[str]) -> int:
    """The number of cells up to a row's last filled one."""
    return max((index + 1 for index, cell in enumerate(row) if cell.strip()), default=0)


def _after_preamble(rows: Sequence[Sequence[str]], first: int) -> int:
    """The index of the table's first row. A preamble is narrower than most rows, and a later line names them."""
    extents = np.array(list(map(_extent, rows)))
    below = extents[first + 1 :][extents[first + 1 :] > 0]
    if not below.size or np.median(below) <= extents[first]:
        return first
    for index in range(first + 2, min(first + _LONGEST_PREAMBLE, len(rows) - _FEWEST_ROWS)):
        cells = filled_cells(rows[index])
        body = rows[index + 1 :]
        is_wide = np.median(extents[first:index]) < extents[index] >= np.quantile(extents[index + 1 :], 0.9)
        names = [cell for cell in cells if re.search(r"[^\W\d]", cell)]
        if not is_wide or len(set(names)) * 2 <= extents[index] or any(map(NUMBER.fullmatch, cells)):
            continue
        seen = Counter(token for row in body for token in _tokens(row))
        values_recur = sum(count > 1 or bool(_FIGURES.fullmatch(token)) for token, count in seen.items())
        is_new = _tokens(names).isdisjoint(seen)
        if is_new and (values_recur * 2 > len(seen) or all(map(_PLACE.search, names[-2:]))):
            return index
    return first


def is_captions(row: Sequence[str], body: Sequence[Sequence[str]]) -> bool:
    """Whether a row says what the columns are: words that never come again, above numbers, lists or choices."""
    captions = [cell.strip() for index, cell in enumerate(row) if cell.strip() and not _is_constant(index, row, body)]
    if len(body) < _FEWEST_ROWS or not captions or any(map(_FIGURES.fullmatch, captions)):
        return False
    if len(set(captions)) * 2 <= len(captions) or any(">" in cell or cell[0] in "[{" for cell in captions):
        return False
    if not _tokens(captions).isdisjoint(set().union(*map(_tokens, body))):
        return False
    stand_out = []
    for index, caption in enumerate(cell.strip() for cell in row):
        cells = [other[index].strip() for other in body if index < len(other) and _tokens(other[index : index + 1])]
        if not cells or _is_constant(index, row, body):
            continue
        if re.sub(r"\d+", "0", caption) in {re.sub(r"\d+", "0", cell) for cell in cells}:  # an id like the others
            return False
        if all(map(_FIGURES.fullmatch, cells)):
            stand_out.append(bool(_tokens([caption])) and not _FOR_A_NUMBER.fullmatch(caption))
        elif caption and len(cells) >= _FEWEST_ROWS:
            seen = Counter(token for cell in cells for token in _tokens([cell]))
            is_a_phrase = len(_tokens([caption])) == 1 and " " in caption
            are_lists = is_a_phrase and all(len(_tokens([cell])) > 1 for cell in cells)
            if (are_lists or _PLACE.search(caption)) and len(seen) * 2 <= seen.total():
                stand_out.append(True)
    return bool(stand_out) and all(stand_out)


def _starts_with_a_basket(rows: Sequence[Sequence[str]]) -> bool:
    """Whether a file of baskets starts with a short one, which would pass for a title or for a header."""
    widths = [len(filled_cells(row)) for row in rows if filled_cells(row) and not row[0].startswith("# ")]
    return len(set(widths[1:])) > 1 and widths[0] < max(widths)


def find_header(rows: Sequence[Sequence[str]], name: str, options: ReadOptions, notes: list[str]) -> Header:
    """Skip a title or a preamble, name the columns, and skip a row of captions under the names."""
    sniffed = rows[:SNIFFED_ROWS]
    given = options.header
    first = next((index for index in range(len(sniffed)) if not _is_title(sniffed, index)), None)
    if options.layout and LAYOUTS[options.layout].ties_all_items and not given and _starts_with_a_basket(sniffed):
        first = next(index for index, row in enumerate(sniffed) if filled_cells(row) and not row[0].startswith("# "))
        given = False
    if first is None:
        raise EmptyInputError(f"{name} has no rows.")
    if given is not False:
        first = _after_preamble(sniffed, first)
    if titles := [filled_cells(row)[0] for row in sniffed[:first] if filled_cells(row)]:
        notes.append(Omission(f"{name}: took the text above the table, from {shown(titles[0])}, for a title."))
    body = [row for row in sniffed[first + 1 :] if filled_cells(row)]
    has_header = _is_header(rows[first], body, name) if given is None else given
    if not has_header:
        filled = (index for row in rows[first:] for index, cell in enumerate(row) if cell.strip())
        width = max(filled, default=0) + 1
        return Header(tuple(f"column_{index + 1}" for index in range(width)), first, present=False)
    cells = [cell.strip() for cell in rows[first]]
    while not cells[-1] and not any(filled_cells(row[len(cells) - 1 :]) for row in body):
        cells.pop()
    names = told_apart([cell or f"unnamed_{index + 1}" for index, cell in enumerate(cells)])
    has_captions = given is None and bool(body) and is_captions(sniffed[first + 1], body[1:])
    if has_captions and not is_survey_header(names, body):
        taken = f"{name}: took the row under the header, from {shown(filled_cells(body[0])[0])}, for captions."
        notes.append(Omission(f"{taken} If it is a ranking, give header=True."))
        return Header(names, first + 2, present=True)
    return Header(names, first + 1, present=True)
