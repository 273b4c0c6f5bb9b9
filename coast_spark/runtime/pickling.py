"""Pickles that the driver and the executors can both read, whichever supported libraries each has.

Reading translates the names of modules: NumPy 2 renamed its own, and on an executor this package may go by another
name (see `executors`). Writing spells out the objects whose pickled state changed between versions.
"""

from __future__ import annotations

import hashlib
import importlib
import io
import pickle
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa

PACKAGE = __name__.partition(".")[0]  # the name that this copy of the package was imported under
_ANY_COPY = re.compile(r"^coast_spark(_[0-9a-f]{16})?(?=\.|$)")  # the package, with or without a digest
_ANY_NUMPY_CORE = re.compile(r"^numpy\._?core(?=\.|$)")  # NumPy 1's name, or NumPy 2's
_NUMPY_CORE = "numpy.core" if np.__version__.startswith("1.") else "numpy._core"  # its name in this process


@cache
def _name_here(module: str) -> str:
    """The name that a pickle's module has in this process."""
    return _ANY_NUMPY_CORE.sub(_NUMPY_CORE, _ANY_COPY.sub(PACKAGE, module))


def _import_here(module: str) -> Any:
    return importlib.import_module(_name_here(module))


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if name == "subimport" and "cloudpickle" in module:  # a module that a pickled function refers to
            return _import_here
        if (module, name) == ("numpy", "bool"):  # in NumPy 1 that name is Python's bool, or missing
            return np.bool_
        return super().find_class(_name_here(module), name)


def _bit_generator(kind: type, seed: Any, state: dict[str, Any]) -> Any:
    bits = kind(seed)
    bits.state = state
    return bits


def _random_state(bits: Any, state: dict[str, Any]) -> np.random.RandomState:
    generator = np.random.RandomState(bits)
    generator.set_state(state)
    return generator


def _seed_sequence(state: dict[str, Any]) -> np.random.SeedSequence:
    return np.random.SeedSequence(**state)


def _sparse(kind: type, parts: tuple[Any, ...], shape: tuple[int, ...]) -> Any:
    return kind(parts, shape=shape)


def _portable(value: Any) -> Any:
    """What `reducer_override` returns: a function and its arguments, or NotImplemented for the usual pickle."""
    module = str(type(value).__module__)
    if module.startswith("numpy.random"):
        if isinstance(value, np.random.Generator):
            return np.random.Generator, (value.bit_generator,)
        if isinstance(value, np.random.BitGenerator):
            return _bit_generator, (type(value), getattr(value, "_seed_seq", None), value.state)
        if isinstance(value, np.random.RandomState):
            return _random_state, (value._bit_generator, value.get_state(legacy=False))
        if isinstance(value, np.random.SeedSequence):
            return _seed_sequence, (value.state,)
    elif module.startswith("scipy.sparse."):
        if getattr(value, "format", None) in ("csr", "csc"):
            return _sparse, (type(value), (value.data, value.indices, value.indptr), value.shape)
        if getattr(value, "format", None) == "coo" and value.ndim == 2:
            return _sparse, (type(value), (value.data, (value.row, value.col)), value.shape)
    return NotImplemented


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        return _portable(value)


def _dumped(value: Any, pickler: type[pickle.Pickler]) -> bytes:
    content = io.BytesIO()
    pickler(content, protocol=4).dump(value)
    return content.getvalue()


def dumps(value: Any) -> bytes:
    return _dumped(value, _Pickler)


def dumps_with_code(task: Any) -> bytes:
    """Pickle as `dumps` does, but also closures and the functions of the user's script."""
    from pyspark import cloudpickle

    class TaskPickler(cloudpickle.CloudPickler):
        def reducer_override(self, value: Any) -> Any:
            reduced = _portable(value)
            return super().reducer_override(value) if reduced is NotImplemented else reduced

    return _dumped(task, TaskPickler)


def loads(content: bytes | memoryview | pa.Buffer) -> Any:
    return _Unpickler(pa.BufferReader(content)).load()  # unlike BytesIO, it does not copy


_resident: dict[bytes, Any] = {}  # the latest alone, since a worker also runs other jobs


def _resident_copy(digest: bytes, content: bytes) -> Any:
    if (function := _resident.get(digest)) is None:
        _resident.clear()
        function = _resident[digest] = loads(content)
    return function


@dataclass(frozen=True, eq=False)
class Resident:
    """A function that a Python worker unpickles for its first task, and keeps with whatever it has prepared since.

    Spark itself sends a task's bytes to each executor once: for a stage, or past 1 MB as a broadcast of their own.
    """

    function: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        content = dumps_with_code(self.function)
        return _resident_copy, (hashlib.sha256(content).digest(), content)
