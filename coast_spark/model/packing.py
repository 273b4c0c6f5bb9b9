"""Arrays of numbers in JSON, without loss. A small one is a list; a large one is compressed."""

from __future__ import annotations

import base64
import math
import zlib
from typing import Any

import numpy as np

from ..runtime.arrays import Array

_READABLE = 400  # numbers
_TYPES = ("<u1", "<u2", "<u4", "<u8", "<f4", "<f8")


def _whole(values: Array) -> bool:
    return bool((values == np.floor(values)).all())


def _narrowest(values: Array) -> Array:
    if _whole(values) and 0 <= values.min() <= values.max() < 2**53:
        return values.astype(np.min_scalar_type(int(values.max())))
    single = values.astype(np.float32)
    return single if np.array_equal(single, values) else values


def pack(values: Array) -> Any:
    """Compressed, the first bytes of all the numbers come first, then their second bytes, and so on."""
    if values.size <= _READABLE:
        return (
            values.astype(np.int64) if _whole(values) and np.abs(values).max(initial=0) < 2**53 else values
        ).tolist()
    flat = values.ravel()
    present = flat != 0
    narrow = _narrowest(flat[present]) if present.any() else np.zeros(0, np.uint8)
    kind = f"<{narrow.dtype.kind}{narrow.itemsize}"
    planes = narrow.astype(kind).view(np.uint8).reshape(-1, narrow.itemsize).T
    squeezed = zlib.compressobj(6, zlib.DEFLATED, 15, 9, zlib.Z_RLE)  # counts have runs, but no repeated phrases
    content = squeezed.compress(np.packbits(present).tobytes() + planes.tobytes()) + squeezed.flush()
    return {"type": kind, "zlib": base64.b64encode(content).decode()}


def unpack(stored: Any, shape: tuple[int, ...]) -> Array:
    if isinstance(stored, dict):
        if stored["type"] not in _TYPES:
            raise ValueError(f"there is no type {stored['type']!r}")
        kind, size = np.dtype(stored["type"]), math.prod(shape)
        mask_bytes, inflater = -(-size // 8), zlib.decompressobj()
        content = inflater.decompress(base64.b64decode(stored["zlib"]), mask_bytes + size * kind.itemsize + 1)
        raw = np.frombuffer(content, np.uint8)
        present = np.unpackbits(raw[:mask_bytes], count=size).astype(bool)
        if not inflater.eof or len(raw) != mask_bytes + np.count_nonzero(present) * kind.itemsize:
            raise ValueError("an array does not fit the items")
        values = np.zeros(size)
        values[present] = np.ascontiguousarray(raw[mask_bytes:].reshape(kind.itemsize, -1).T).view(kind).ravel()
        values = values.reshape(shape)
    else:
        values = np.array(stored, float)
    if values.shape != shape or not (np.abs(values) < 1e100).all():
        raise ValueError("an array does not fit the items")
    return values


def pack_counts(before: Array) -> Any:
    """On short lists an item is before nearly all others equally often, so only the shortfalls are kept."""
    if before.size <= _READABLE:
        return pack(before)
    most = before.max(axis=1)
    if np.count_nonzero(before != most[:, None]) < np.count_nonzero(before):
        shortfalls = most[:, None] - before
        np.fill_diagonal(shortfalls, 0)
        # A fraction may not survive the subtraction; it then stands as itself, negated.
        inexact = most[:, None] - shortfalls != before
        np.fill_diagonal(inexact, False)
        shortfalls[inexact] = -before[inexact]
        return {"most": pack(most), "shortfalls": pack(shortfalls)}
    return pack(before)


def unpack_counts(stored: Any, n_items: int) -> Array:
    if not isinstance(stored, dict) or "most" not in stored:
        return unpack(stored, (n_items, n_items))
    most, shortfalls = unpack(stored["most"], (n_items,)), unpack(stored["shortfalls"], (n_items, n_items))
    before = np.where(shortfalls < 0, -shortfalls, most[:, None] - shortfalls)
    np.fill_diagonal(before, 0)
    return before
