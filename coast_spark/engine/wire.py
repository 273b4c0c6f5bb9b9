"""Python values as binary cells of a DataFrame, between tasks of one job. Nothing here is ever stored for users."""

from __future__ import annotations

import pickle
import struct
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

_HEADER = struct.Struct("<qq")  # the length sent, and the length before compression or 0


def encode(value: Any, compress: bool = False) -> bytes:
    content = pickle.dumps(value, protocol=4)
    if compress:
        packed = pa.compress(content, "lz4", asbytes=True)
        return _HEADER.pack(len(packed), len(content)) + packed
    return _HEADER.pack(len(content), 0) + content


def decode(message: Any) -> Any:
    view = memoryview(message)
    original = _HEADER.unpack_from(view)[1]
    content = view[_HEADER.size :]
    return pickle.loads(pa.decompress(content, original, "lz4") if original else content)


def in_pieces(message: bytes, size: int) -> pa.Array:
    """The message as consecutive cells of at most `size` bytes, with no copy."""
    offsets = np.append(np.arange(0, len(message), size), len(message)).astype(np.int32)
    return pa.Array.from_buffers(pa.binary(), len(offsets) - 1, [None, pa.py_buffer(offsets), pa.py_buffer(message)])


def from_pieces(columns: Iterable[pa.Array]) -> Iterator[Any]:
    return map(decode, messages(columns))


def messages(columns: Iterable[pa.Array]) -> Iterator[memoryview]:
    """The messages whose pieces arrive in order."""
    waiting = b""
    for column in columns:
        offsets = np.frombuffer(column.buffers()[1], np.int64 if pa.types.is_large_binary(column.type) else np.int32)
        start, end = int(offsets[column.offset]), int(offsets[column.offset + len(column)])
        if start == end:
            continue
        view = memoryview(waiting + memoryview(column.buffers()[2])[start:end])
        while len(view) >= _HEADER.size and len(view) >= (length := _HEADER.size + _HEADER.unpack_from(view)[0]):
            yield view[:length]
            view = view[length:]
        waiting = bytes(view)
    if waiting:
        raise RuntimeError("A partition ended in the middle of a packed block.")
