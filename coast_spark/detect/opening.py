"""Opening a user's data, with the guess of where a text file's or a sheet's header is handed to its reader."""

from __future__ import annotations

from functools import partial

from ..formats import source
from .header import find_header

open_table = partial(source.open_table, find_header=find_header)
open_together = partial(source.open_together, find_header=find_header)
count_rows = partial(source.count_rows, find_header=find_header)
