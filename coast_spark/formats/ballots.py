"""Ballot files: PrefLib's four formats, BLT, and ABIF with its bare form of lines such as `12: a > b = c`."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import pyarrow as pa

from ..runtime.errors import CoastError, EmptyInputError, listed, shown
from ..runtime.options import ReadOptions
from ..storage.text_files import decode
from .files import File, stacked
from .grid import HeaderFinder
from .table import FILE, LINE, PROBLEM, TEXT, ArrowTable, malformed_texts

# PrefLib: two lines of the header, an item or a tie, and a count with its order.
_NAME = re.compile(r"#\s*ALTERNATIVE\s+NAME\s+(\d+)\s*:(.*)", re.IGNORECASE)
_TOTAL = re.compile(r"#\s*NUMBER\s+(VOTERS|ALTERNATIVES)\s*:\s*(\d+)", re.IGNORECASE)
_GROUP = r"(?:\d+|\{\s*(?:\d+\s*(?:,\s*\d+\s*)*)?\})"
_BALLOT = re.compile(rf"(\d+)\s*(?:[:,]\s*({_GROUP}(?:\s*,\s*{_GROUP})*)?)?[\s,]*", re.ASCII)

Lines = list[tuple[int, str]]
"""Lines of a file, each with its number."""

# ABIF: a count with its ballot, a candidate's declaration either way round, and a name with its rating and sign.
_COUNTED = re.compile(r"(\d{1,15}(?:\.\d+)?)\s*:\s*(.*)")
_DECLARED = re.compile(r"=\s*([^:\[\]]+?)\s*:\s*\[?(.*?)\]?\s*")
_DECLARED_NAME_FIRST = re.compile(r"\[([^\]]*)\]\s*:\s*(\S+)\s*")
_ENTRY = re.compile(r"""\s*(?:\[([^\]]*)\]|"([^"]*)"|([^>=,/\[\]"]+?))\s*(?:/\s*(-?\d+(?:\.\d+)?)\s*)?([>=,]|$)""")
# The first line of a BLT file that was saved as CSV: the numbers of candidates and of seats.
_SIZES_IN_CELLS = re.compile(r'"?\d+"? *([,;\t]) *"?\d+[",;\t ]*')
# A comment of BLT or ABIF; or, as group 1, a quoted name, in which a # starts none.
_COMMENT = re.compile(r"""("[^"]*"|\[[^\]]*\])|(?:^|\s)#.*""")

BallotParser = Callable[[str, str, list[str]], tuple[pa.Table, list[str]]]
"""From a file's text, its name and the notes to add to, gives its ballots and any item names that it declares."""


# PrefLib's soc, soi, toc and toi, in the current layout and the one before September 2022.
# A line lists item numbers best first, with ties in braces. It is always an order, never a rank vector.


def _current_header(lines: Lines) -> tuple[dict[int, str], int | None, Lines]:
    """The items' names, any number of voters and the ballots' lines, from a file in PrefLib's current layout."""
    comments = [line for _, line in lines if line.startswith("#")]
    totals = {match[1].upper(): int(match[2]) for match in map(_TOTAL.match, comments) if match}
    names = {int(match[1]): match[2].strip() for match in map(_NAME.match, comments) if match}
    names = names or dict.fromkeys(range(1, min(totals.get("ALTERNATIVES", 0), 10**6) + 1), "")
    return names, totals.get("VOTERS"), [(line_number, line) for line_number, line in lines if not line.startswith("#")]


def _old_header(lines: Lines, name: str) -> tuple[dict[int, str], int | None, Lines]:
    """The items' names, the number of voters and the ballots' lines, from a file in PrefLib's old layout."""
    count = int(lines[0][1].rstrip(", "))
    names = {}
    for line_number, line in lines[1 : count + 1]:
        number, _, label = line.partition(",")
        if not number.strip().isdecimal():
            raise CoastError(f"{name}, line {line_number}: expected an item as 'number,name', not {shown(line)}.")
        names[int(number)] = label.strip()
    totals = re.match(r"\d+\s*,\s*(\d+)\s*,\s*\d+[\s,]*$", lines[count + 1][1]) if len(lines) > count + 1 else None
    if not totals:
        raise CoastError(
            f"{name}: the {count} items must be followed by a line 'voters,sum of counts,distinct orders'."
        )
    return names, int(totals[1]), lines[count + 2 :]


def distinct_names(names: dict[int, str]) -> dict[int, str]:
    """A different name for each candidate: a shared name gains the number, and a missing one is the number."""

    def folded(label: str) -> str:
        return " ".join(label.casefold().split())

    uses = Counter(map(folded, names.values()))
    distinct = {}
    for number, label in names.items():
        if not label:
            distinct[number] = str(number)
        elif uses[folded(label)] == 1:
            distinct[number] = label
        else:
            distinct[number] = f"{label} ({number})"
    return distinct


def parse_preflib(text: str, name: str, notes: list[str]) -> tuple[pa.Table, list[str]]:
    """A table of `ranking` (groups of tied names, best first) and `weight`, and every item's name."""
    lines = [(line_number, line.strip()) for line_number, line in enumerate(text.split("\n"), 1) if line.strip()]
    if not lines:
        raise EmptyInputError(f"{name} has no rows.")
    old = lines[0][1].rstrip(", ").isdecimal()
    names, voters, body = _old_header(lines, name) if old else _current_header(lines)
    if not names:
        raise CoastError(f"{name} has no PrefLib header: no '# ALTERNATIVE NAME' lines, and no item count on line 1.")
    names = distinct_names(names)
    rankings: list[list[list[str]] | None] = []
    weights: list[int | None] = []
    problems: list[str | None] = []
    for _, line in body:
        ballot = _BALLOT.fullmatch(line)
        ranking, problem = None, None
        if ballot is None or len(ballot[1]) > 15:
            ballot, problem = None, f"it is not a count followed by an order: {shown(line)}"
        else:
            order = ballot[2] or ""
            groups = [re.findall(r"\d+", group) for group in re.findall(_GROUP, order)] if "{" in order else None
            try:
                if groups is None:
                    ranking = [[names[int(number)]] for number in order.split(",") if number]
                else:
                    ranking = [[names[int(number)] for number in group] for group in groups]
            except KeyError as unknown:
                problem = f"the header has no item {unknown}: {shown(line)}"
        rankings.append(ranking)
        weights.append(int(ballot[1]) if ballot else None)
        problems.append(problem)
    total = sum(weight or 0 for weight in weights)
    if voters is not None and total != voters and not any(problems):
        raise CoastError(
            f"{name}: the header says {voters:,} voters and the lines count {total:,}. "
            "The file is cut short or was edited; mend it or its header."
        )
    columns = {
        "ranking": pa.array(rankings, pa.list_(pa.list_(pa.string()))),
        "weight": pa.array(weights, pa.int64()),
        FILE: pa.repeat(name, len(body)),
        LINE: pa.array([line_number for line_number, _ in body], pa.int64()),
        PROBLEM: pa.array(problems, pa.string()),
    }
    return pa.table(columns), list(names.values())


# BLT and ABIF


@dataclass(frozen=True)
class _Ballot:
    line: int
    weight: float | None = None
    tiers: list[list[str]] | None = None
    problem: str | None = None


def _lines(text: str) -> list[tuple[int, str]]:
    """The filled lines, without comments, or the quotes and trailing commas of a spreadsheet that saved them."""
    lines = (
        (number, _COMMENT.sub(lambda match: match[1] or "", line).strip())
        for number, line in enumerate(text.split("\n"), 1)
    )
    unquoted = ((number, re.sub(r'^"(\d+\s*:[^"]*)"$', r"\1", line.rstrip(",;\t "))) for number, line in lines)
    return [(number, line) for number, line in unquoted if line]


def _table(ballots: list[_Ballot], name: str) -> pa.Table:
    return pa.table(
        {
            "ranking": pa.array([ballot.tiers for ballot in ballots], pa.list_(pa.list_(pa.string()))),
            "weight": pa.array([ballot.weight for ballot in ballots], pa.float64()),
            FILE: pa.repeat(name, len(ballots)),
            LINE: pa.array([ballot.line for ballot in ballots], pa.int64()),
            PROBLEM: pa.array([ballot.problem for ballot in ballots], pa.string()),
        }
    )


def looks_like_abif(text: str) -> bool:
    """Whether most lines are a count, a colon and names; not a time of day, or fields between colons."""
    start = text[:50_000]
    lines = [line for _, line in _lines(start)[:200] if not line.startswith(("{", "=", "["))]
    counted = [
        match[2] for line in lines if (match := _COUNTED.fullmatch(line)) and not re.match(r":|\d\d\b[^>]*$", match[2])
    ]
    is_declared = bool(re.search(r"(?m)^\s*=\s*\w+\s*:", start))
    has_orders = is_declared or any(re.search(r"[>,=/]", ballot) for ballot in counted)
    return len(counted) * 2 > len(lines) and has_orders and not re.search(r"(?i)#\s*ALTERNATIVE\s+NAME", start)


def looks_like_blt(text: str) -> bool:
    """Whether the text has two sizes, ballots that end in 0, and a lone 0 before quoted names."""
    lines = [line for _, line in _lines(text[:10_000])[:3]]
    if len(lines) < 3 or not re.fullmatch(r"\d+\s+\d+", lines[0]) or not re.search(r"(^|\s)0$", lines[2]):
        return False
    return bool(re.search(r'(?m)^\s*0\s*\n\s*"', text))


def _candidate_name(row: list[str]) -> str:
    """The name in a candidate's row, where it may follow a label and be followed by a party."""
    has_label = len(row) > 1 and re.fullmatch(r"(?i)\s*candidate\s+\d+\s*", row[0])
    return row[1] if has_label else row[0]


def _with_spaces(lines: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """The lines of a BLT file that was saved as CSV, as they were. That form may lack the lone 0 after its ballots."""
    if not lines or not (sizes := _SIZES_IN_CELLS.fullmatch(lines[0][1])):
        return lines
    is_ballot = re.compile(r'[-(\d]|"-?\d+"').match
    end = next((index for index, (_, line) in enumerate(lines) if not is_ballot(line)), len(lines))
    ballots = [(number, re.sub(f'["{sizes[1]}]', " ", line).strip()) for number, line in lines[:end]]
    rows = csv.reader((line for _, line in lines[end:]), delimiter=sizes[1], skipinitialspace=True)
    names = map(_candidate_name, rows)
    quoted = [(number, '"' + name.replace('"', '""') + '"') for (number, _), name in zip(lines[end:], names)]
    if quoted and ballots[-1][1] != "0":
        ballots.append((0, "0"))
    return ballots + quoted


def looks_like_blt_in_cells(text: str) -> bool:
    """Whether a CSV text is two sizes, rows of a count and candidates' numbers, and a row for each candidate."""
    if not _SIZES_IN_CELLS.fullmatch(text[:200].lstrip().partition("\n")[0]):
        return False
    lines = [line for _, line in _with_spaces(_lines(text))]
    if "0" not in lines[2:]:
        return False
    count = int(lines[0].split()[0])
    end = lines.index("0")
    choices = [choice for line in lines[1:end] if not line.startswith("-") for choice in re.findall(r"\d+", line)[1:]]
    return count <= len(lines) - end - 1 <= count + 5 and max(map(int, choices), default=count + 1) <= count


def _abif_tiers(ballot: str, names: dict[str, str]) -> list[list[str]]:
    """A ballot's ties, best first: by the signs between its names, or by their ratings where commas part them."""
    entries: list[tuple[str, str | None, str]] = []  # an item, its rating and the sign after it
    offset = 0
    while offset < len(ballot):
        if not (match := _ENTRY.match(ballot, offset)):
            raise ValueError
        token = (match[1] or match[2] or match[3] or "").strip()
        entries.append((names.get(token, token), match[4], match[5]))
        offset = match.end()
    if any(sign == "," for *_, sign in entries) and any(rating for _, rating, _ in entries):
        rated = [(item, float(rating)) for item, rating, _ in entries if rating]
        levels = sorted({rating for _, rating in rated}, reverse=True)
        return [[item for item, rating in rated if rating == level] for level in levels]
    tiers: list[list[str]] = [[]]
    for item, _, sign in entries:
        tiers[-1].append(item)
        if sign in (">", ","):
            tiers.append([])
    return [tier for tier in tiers if tier]


def parse_abif(text: str, name: str, notes: list[str]) -> tuple[pa.Table, list[str]]:
    """The ballots, and every item's name if the file declares them all."""
    lines = _lines(text)
    names: dict[str, str] = {}
    for _, line in lines:
        if match := _DECLARED.fullmatch(line):
            names[match[1]] = match[2].strip() or match[1]
        elif match := _DECLARED_NAME_FIRST.fullmatch(line):
            names[match[2]] = match[1].strip()
    ballots = []
    for line_number, line in lines:
        if line.startswith("{") or _DECLARED.fullmatch(line) or _DECLARED_NAME_FIRST.fullmatch(line):
            continue
        try:
            if not (match := _COUNTED.fullmatch(line)):
                raise ValueError
            without_metadata = re.sub(r":\s*\{.*\}$", "", match[2])
            ballots.append(_Ballot(line_number, float(match[1]), _abif_tiers(without_metadata, names)))
        except ValueError:
            ballots.append(_Ballot(line_number, problem=f"it is not a count, a colon and an order: {shown(line)}"))
    used = [item for ballot in ballots for tier in ballot.tiers or () for item in tier]
    if names and (undeclared := sorted(set(used) - set(names.values()))):
        notes.append(f"{name} does not declare {listed(undeclared)}; each is kept as an item.")
    return _table(ballots, name), list(dict.fromkeys([*names.values(), *used])) if names else []


def _blt_ballot(line_number: int, line: str, names: dict[int, str]) -> _Ballot:
    weight, *choices = re.sub(r"\s*=\s*", "=", re.sub(r"^\([^)]*\)", "", line)).split() or [""]
    try:
        numbers = [list(map(int, choice.split("="))) for choice in choices if choice != "-"]
        tiers = [[names[number] for number in tier] for tier in numbers if tier != [0]]
        return _Ballot(line_number, float(weight), tiers)
    except KeyError as unknown:
        return _Ballot(line_number, problem=f"there is no candidate {unknown}: {shown(line)}")
    except ValueError:
        return _Ballot(line_number, problem=f"it is not a count followed by candidates' numbers: {shown(line)}")


def _blt_names(lines: list[str], count: int) -> list[str]:
    """The candidates, and whatever follows them. With a line for each, a party may stand after the name."""
    fields = [re.findall(r'"((?:[^"]|"")*)"', line) if line.startswith('"') else [line] for line in lines]
    if len(fields) >= count and all(fields[:count]) and sum(map(len, fields[:count])) > count + 1:
        fields = [line[:1] for line in fields]
    return [" ".join(name.replace('""', '"').split()) for line in fields for name in line]


def parse_blt(text: str, name: str, notes: list[str]) -> tuple[pa.Table, list[str]]:
    """The ballots and the candidates' names of a BLT file.

    Its parts are the numbers of candidates and seats, any withdrawals, the ballots, a lone 0, the names and a title.
    """
    lines = _with_spaces(_lines(text))
    end = next((index for index, (_, line) in enumerate(lines) if line == "0"), None)
    if not lines or not (sizes := re.fullmatch(r"(\d+)\s+\d+", lines[0][1])):
        raise CoastError(f"{name} is not a BLT file: its first line is not the numbers of candidates and of seats.")
    if end is None:
        raise CoastError(f"{name} is cut short: no line with a lone 0 ends its ballots.")
    count = int(sizes[1])
    labels = _blt_names([line for _, line in lines[end + 1 :]], count)
    if len(labels) < count:
        raise CoastError(f"{name} has {count} candidates on its first line, and names {len(labels)} after its ballots.")
    names = distinct_names(dict(enumerate(labels[:count], 1)))
    body = lines[1:end]
    while body and re.fullmatch(r"(-\d+\s*)+", body[0][1]):
        withdrawn = [names.get(-int(number), number) for number in body.pop(0)[1].split()]
        notes.append(f"{name} marks {listed(withdrawn)} as withdrawn. They are kept where the ballots rank them.")
    return _table([_blt_ballot(line_number, line, names) for line_number, line in body], name), list(names.values())


# Files of any of these formats


def holds_ballots(looks_like: Callable[[str], bool], content: bytes) -> bool:
    """Whether a file of another name is in this format. Most have no line that starts with a count."""
    if re.search(rb"(?m)^\W{0,4}\d[\d\0]*[\s\0]*(:|\s[\d\0]+[\s\0]*$)", content[:20_000]):
        with suppress(CoastError):
            return looks_like(decode(content, "", None, []))
    return False


def _with_malformed_texts(ballots: pa.Table, lines: list[str]) -> pa.Table:
    texts = malformed_texts(ballots[PROBLEM].combine_chunks(), lambda row: lines[ballots[LINE][row].as_py() - 1])
    return ballots.append_column(TEXT, texts)


def read_ballots(
    parse: BallotParser, files: Sequence[File], options: ReadOptions, notes: list[str], find_header: HeaderFinder
) -> ArrowTable:
    tables, items = [], []
    for file in files:
        text = file.text(options.encoding, notes)
        ballots, names = parse(text, file.name, notes)
        tables.append(_with_malformed_texts(ballots, text.split("\n")))
        items += names
    declared = {"layout": "orders", "column": ("ranking",), "weight": "weight"}
    return replace(stacked(tables, files, notes), declared=declared | {"items": tuple(dict.fromkeys(items)) or None})
