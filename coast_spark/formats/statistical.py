"""SPSS and Stata files, with their labels."""

from __future__ import annotations

import io
import re
import struct
import tempfile
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ..runtime.errors import CoastError, MissingLibraryError, listed
from ..runtime.options import ReadOptions
from .files import File, stacked
from .grid import HeaderFinder
from .memory import from_memory
from .table import ArrowTable

ValueLabels = Mapping[float, str]
"""The label of each coded value of a column."""
# A word which shows that a label is a step of a scale.
_SCALE_WORD = re.compile(r"(?i)\b(first|second|most|least|very|not|best|worst|agree|good|poor)\b")
# The label of a code that stands for a blank.
_NO_ANSWER = re.compile(
    r"(?i)missing|refus|don.?t know|no answer|not (ranked|asked|applicable|answered|shown)|skipped|^n/?a$"
)


def _spss(content: bytes, name: str) -> tuple[Any, dict[str, str], dict[str, ValueLabels]]:
    """An SPSS file's rows, its columns' labels and its values' labels."""
    try:
        import pyreadstat
    except ImportError:
        raise MissingLibraryError(f"Reading {name} needs pyreadstat: pip install pyreadstat.") from None
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "data.sav")).write_bytes(content)
        try:
            frame, about = pyreadstat.read_sav(str(path))
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
            raise CoastError(f"{name} cannot be read as an SPSS file: {error}.") from None
    return frame, about.column_names_to_labels, about.variable_value_labels


def _stata(content: bytes, name: str) -> tuple[Any, dict[str, str], dict[str, ValueLabels]]:
    """A Stata file's rows, its columns' labels and its values' labels."""
    import pandas as pd

    def read(labelled: bool) -> tuple[Any, dict[str, str]]:
        with pd.read_stata(io.BytesIO(content), iterator=True, convert_categoricals=labelled) as reader:
            return reader.read(), reader.variable_labels()

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that reading in pieces could give other categories; it is read whole
            frame, labels = read(labelled=False)
            try:
                worded = read(labelled=True)[0]
            except ValueError:  # two values with one label, which pandas refuses
                worded = frame
    except (ValueError, OSError, LookupError, StopIteration, struct.error) as error:
        raise CoastError(f"{name} cannot be read as a Stata file: {error}") from None
    # pandas does not say which set of labels is a column's, so they are found by reading it both ways.
    pairs = {column: zip(frame[column], worded[column]) for column in frame if worded[column].dtype == "category"}
    value_labels: dict[str, ValueLabels] = {
        column: {value: label for value, label in each if isinstance(label, str)} for column, each in pairs.items()
    }
    return frame, labels, value_labels


def _are_names(frame: Any, columns: list[str], labels: ValueLabels) -> bool:
    """Whether the values stand for things, such as the item in first place, and are not steps of a scale."""
    are_all_labelled = set(frame[columns].stack().dropna()) <= set(labels)
    if not are_all_labelled or any(label[:1].isdecimal() for label in labels.values()):
        return False
    steps = sum(bool(_SCALE_WORD.search(label)) for label in labels.values())
    repeats = frame[columns].nunique(axis=1) < frame[columns].count(axis=1)
    return len(columns) == 1 or (repeats.mean() <= 0.5 and steps < 2)


def _value_text(value: Any, labels: ValueLabels, as_names: bool) -> str | None:
    """A coded value as text. A thing becomes its name, and a step its number and its label: '1 (best)'."""
    if value != value:
        number = None
    elif isinstance(value, str):
        number = value
    else:
        number = f"{value:g}"
    if value not in labels:
        return number
    return labels[value] if as_names else f"{number} ({labels[value]})"


def _with_value_labels(frame: Any, value_labels: dict[str, ValueLabels], notes: list[str]) -> Any:
    """The frame with its coded values as text, and blanks for the codes that mean no answer."""
    labelled = {column: dict(labels) for column, labels in value_labels.items() if column in frame and labels}
    gaps = set()
    for column, labels in labelled.items():
        for value in [value for value, label in labels.items() if _NO_ANSWER.search(label)]:
            if (frame[column] == value).any():
                gaps.add(labels[value])
            frame[column] = frame[column].where(frame[column] != value)
            del labels[value]
    if gaps:
        notes.append(f"The values labelled {listed(sorted(gaps))} are read as blank.")
    worded = frame.copy()
    for column, labels in labelled.items():
        # Columns share a scale if they agree on a label; each may use only some of them.
        alike = [other for other, own_labels in labelled.items() if own_labels.items() & labels.items()] or [column]
        shared = {value: label for other in alike for value, label in labelled[other].items()}
        as_names = _are_names(frame, alike, shared)
        worded[column] = frame[column].map(partial(_value_text, labels=labels, as_names=as_names)).astype(object)
    return worded


def _read(parse: Callable[[bytes, str], Any], files: Sequence[File], notes: list[str]) -> ArrowTable:
    """The rows of all the files, with the labels of the first one's columns."""
    tables, labels = [], []
    for file in files:
        frame, column_labels, value_labels = parse(file.unzipped(), file.name)
        tables.append(from_memory(_with_value_labels(frame, value_labels, notes)))
        labels.append({column: label for column, label in column_labels.items() if label})
    return replace(stacked(tables, files, notes), labels=labels[0])


def read_spss(files: Sequence[File], options: ReadOptions, notes: list[str], find_header: HeaderFinder) -> ArrowTable:
    return _read(_spss, files, notes)


def read_stata(files: Sequence[File], options: ReadOptions, notes: list[str], find_header: HeaderFinder) -> ArrowTable:
    return _read(_stata, files, notes)
