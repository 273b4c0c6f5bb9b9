"""What parsing notices about rows that are untidy but valid."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

from ..runtime.sums import Summable
from .zero import ZeroEvidence


@dataclass(frozen=True, eq=False)
class Remarks(Summable):
    repeated: int = 0  # rankings that named an item twice
    skipped: int = 0  # rankings with a choice after a blank one
    not_ranked: Counter[str] = field(default_factory=Counter)  # how often each text, such as 'dnf', was read so
    zeros: ZeroEvidence = field(default_factory=ZeroEvidence)
