"""The executors: running this package there whether or not they have it, and what they can do and see."""

from __future__ import annotations

import io
import os
import re
import threading
import uuid
import warnings
import zipfile
from collections.abc import Callable, Iterator
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from .session import is_remote_client

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

BatchTask = Callable[[Iterator[pa.RecordBatch]], Iterator[pa.RecordBatch]]
_PACKAGE = __name__.partition(".")[0]
_warning_filters = threading.Lock()  # they are the whole process's


def _sources(folder: Any, path: str) -> Iterator[tuple[str, bytes]]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_dir() and entry.name != "__pycache__":
            yield from _sources(entry, f"{path}/{entry.name}")
        elif entry.name.endswith(".py"):
            yield f"{path}/{entry.name}", entry.read_bytes()


@cache
def _package_zip() -> bytes:
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, source in _sources(files(_PACKAGE), _PACKAGE):
            archive.writestr(zipfile.ZipInfo(name), source, zipfile.ZIP_DEFLATED)
    return content.getvalue()


def _self_contained(task: BatchTask, names: list[str] | None) -> BatchTask:
    """The task with this package's source, which is a fifth of a megabyte.

    `addArtifacts` is missing from classic Spark 3.5, and changes the user's session. This needs neither. The inner
    functions are pickled by value, so they must use nothing of this module.
    """
    from pyspark import cloudpickle

    package, package_zip, pickled_task = _PACKAGE, _package_zip(), cloudpickle.dumps(task)

    def provide_package() -> None:
        import contextlib
        import hashlib
        import importlib.util
        import sys
        import tempfile

        archive, installed = zipfile.ZipFile(io.BytesIO(package_zip)), importlib.util.find_spec(package)
        with contextlib.suppress(OSError):  # a zip, or a release with other files
            if installed and installed.origin:
                root = Path(installed.origin).parents[1]
                if all((root / name).read_bytes() == archive.read(name) for name in archive.namelist()):
                    return
        # Unpacked once for each executor, where Numba can keep its compiled code and Spark cleans up.
        spark_files = getattr(importlib.import_module("pyspark"), "SparkFiles", None)  # not in a client-only PySpark
        own_folder = spark_files.getRootDirectory() if spark_files else ""
        if not (own_folder and os.access(own_folder, os.W_OK)):
            own_folder = tempfile.mkdtemp()
        unpacked = os.path.join(own_folder, f"{package}-{hashlib.sha256(package_zip).hexdigest()[:16]}")
        if not os.path.isdir(unpacked):
            with tempfile.TemporaryDirectory(dir=own_folder) as draft:
                archive.extractall(os.path.join(draft, "whole"))
                with contextlib.suppress(OSError):  # another worker was first
                    os.rename(os.path.join(draft, "whole"), unpacked)
        sys.path.insert(0, unpacked)

    def run(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        import pickle
        import sys

        if package not in sys.modules:
            provide_package()
        if names:
            batches = (pa.RecordBatch.from_arrays(batch.columns, names) for batch in batches)
        return pickle.loads(pickled_task)(batches)

    return run


def _map_in_arrow(frame: DataFrame, task: BatchTask, schema: Any) -> DataFrame:
    """PySpark warns of pandas 3 here, although no pandas object is sent either way."""
    with _warning_filters, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas", FutureWarning)
        return frame.mapInArrow(task, schema)


def map_batches(frame: DataFrame, task: BatchTask, schema: Any) -> DataFrame:
    """`mapInArrow`, for columns of any name and executors with or without this package."""
    names = frame.columns
    if not any(re.search(r"[.`*]", name) for name in names):
        return _map_in_arrow(frame, _self_contained(task, None), schema)
    plain = frame.toDF(*(f"column_{index}" for index in range(len(names))))  # PySpark would parse the names
    return _map_in_arrow(plain, _self_contained(task, names), schema)


def task_slots(spark: SparkSession) -> int:
    """About how many tasks the cluster runs at once: Spark cuts a range into that many parts."""
    from pyspark.sql.functions import spark_partition_id

    if _one_machine(spark) and (threads := re.match(r"local\[(\d+)", spark.conf.get("spark.master") or "")):
        return int(threads[1])  # spares a job
    return spark.range(100_000).select(spark_partition_id()).tail(1)[0][0] + 1


def _one_machine(spark: SparkSession) -> bool:
    return not is_remote_client() and bool(re.fullmatch(r"local(\[.*\])?", spark.conf.get("spark.master", "") or ""))


def executors_see(spark: SparkSession, path: Path) -> bool:
    """Whether a task in every slot finds this file or folder of the driver's disk, and a file at the same size."""
    if _one_machine(spark) or path.parts[:2] == ("/", "Volumes"):
        return True
    name, size = os.path.abspath(path), path.stat().st_size if path.is_file() else None

    def look(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for _ in batches:
            pass
        seen = os.path.exists(name) and size in (None, os.path.getsize(name))
        yield pa.RecordBatch.from_pydict({"seen": [seen]})

    return all(row.seen for row in _map_in_arrow(spark.range(10_000), look, "seen boolean").collect())


def executors_share(spark: SparkSession, folder: Path) -> bool:
    """Whether what executors write in this folder is on the driver's disk, and not in one of the same name."""
    if _one_machine(spark):
        return True
    marker = folder / f".coast-probe-{uuid.uuid4().hex}"
    marker.touch()
    try:
        return executors_see(spark, marker)
    finally:
        marker.unlink()
