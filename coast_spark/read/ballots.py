"""Ballot files: BLT, and ABIF with its bare form of lines such as `12: a > b = c`."""

from __future__ import annotations

import re
from dataclasses import dataclass

import pyarrow as pa

from ..runtime.errors import CoastError, listed, shown
from .preflib import distinct_names
from .table import FILE, LINE, PROBLEM

_COUNTED = re.compile(r"(\d{1,15}(?:\.\d+)?)\s*:\s*(.*)")
_DECLARED = re.compile(r"=\s*([^:\[\]]+?)\s*:\s*\[?(.*?)\]?\s*")
_DECLARED_NAME_FIRST = re.compile(r"\[([^\]]*)\]\s*:\s*(\S+)\s*")
_ENTRY = re.compile(r"""\s*(?:\[([^\]]*)\]|"([^"]*)"|([^>=,/\[\]"]+?))\s*(?:/\s*(-?\d+(?:\.\d+)?)\s*)?([>=,]|$)""")
_COMMENT = re.compile(r"""("[^"]*"|\[[^\]]*\])|(?:^|\s)#.*""")


@dataclass(frozen=True)
class _Ballot:
    line: int
    weight: float | None = None
    tiers: list[list[str]] | None = None
    problem: str | None = None


def _lines(text: str) -> list[tuple[int, str]]:
    """Without comments, and without the quotes or the trailing commas of a spreadsheet that saved them."""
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


def looks_like_abif(start: str) -> bool:
    """Most lines are a count, a colon and names; not a time of day, or fields between colons."""
    lines = [line for _, line in _lines(start)[:200] if not line.startswith(("{", "=", "["))]
    counted = [
        match[2] for line in lines if (match := _COUNTED.fullmatch(line)) and not re.match(r":|\d\d\b[^>]*$", match[2])
    ]
    is_declared = bool(re.search(r"(?m)^\s*=\s*\w+\s*:", start))
    has_orders = is_declared or any(re.search(r"[>,=/]", ballot) for ballot in counted)
    return len(counted) * 2 > len(lines) and has_orders and not re.search(r"(?i)#\s*ALTERNATIVE\s+NAME", start)


def looks_like_blt(text: str) -> bool:
    lines = [line for _, line in _lines(text[:10_000])[:3]]
    if len(lines) < 3 or not re.fullmatch(r"\d+\s+\d+", lines[0]) or not re.search(r"(^|\s)0$", lines[2]):
        return False
    return bool(re.search(r'(?m)^\s*0\s*\n\s*"', text))


def _abif_tiers(ballot: str, names: dict[str, str]) -> list[list[str]]:
    """By the signs between the names; or, where commas part names that have ratings, by the ratings."""
    entries, offset = list[tuple[str, str | None, str]](), 0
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
        tiers += [[]] * (sign in (">", ","))
    return [tier for tier in tiers if tier]


def read_abif(text: str, name: str, notes: list[str]) -> tuple[pa.Table, list[str]]:
    """The ballots, and every item's name if the file declares them all."""
    lines, names = _lines(text), dict[str, str]()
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


def read_blt(text: str, name: str, notes: list[str]) -> tuple[pa.Table, list[str]]:
    """The numbers of candidates and seats; any withdrawals; the ballots; a lone 0; the names; a title."""
    lines = _lines(text)
    end = next((index for index, (_, line) in enumerate(lines) if line == "0"), None)
    if not lines or not (sizes := re.fullmatch(r"(\d+)\s+\d+", lines[0][1])):
        raise CoastError(f"{name} is not a BLT file: its first line is not the numbers of candidates and of seats.")
    if end is None:
        raise CoastError(f"{name} is cut short: no line with a lone 0 ends its ballots.")
    count = int(sizes[1])
    labels = _blt_names([line for _, line in lines[end + 1 :]], count)
    if len(labels) < count:
        raise CoastError(f"{name} has {count} candidates on its first line, and names {len(labels)} after its ballots.")
    names, body = distinct_names(dict(enumerate(labels[:count], 1))), lines[1:end]
    while body and re.fullmatch(r"(-\d+\s*)+", body[0][1]):
        withdrawn = [names.get(-int(number), number) for number in body.pop(0)[1].split()]
        notes.append(f"{name} marks {listed(withdrawn)} as withdrawn. They are kept where the ballots rank them.")
    return _table([_blt_ballot(line_number, line, names) for line_number, line in body], name), list(names.values())
