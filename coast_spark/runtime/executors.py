"""The executors: running this package there whether or not they have it, and what they can do and see."""

from __future__ import annotations

import hashlib
import io
import os
import re
import tempfile
import threading
import uuid
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import pyarrow as pa

from . import pickling
from .interrupts import stop_if_interrupted, watch
from .job_labels import is_connect
from .session import active_session, is_remote_client

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

BatchTask = Callable[[Iterator[pa.RecordBatch]], Iterator[pa.RecordBatch]]
_warning_filters = threading.Lock()  # warning filters are shared by the whole process
_MAX_REQUEST_BYTES = 48 * 2**20  # of a task. Spark Connect takes 128 MB in a request, and a plan may hold two tasks
is_installed_here = False
"""On an executor: whether it has the driver's version of the package, and so need not be sent the source."""


def _sources(folder: Any, path: str) -> Iterator[tuple[str, bytes]]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_dir() and entry.name != "__pycache__":
            yield from _sources(entry, f"{path}{entry.name}/")
        elif entry.name.endswith(".py"):
            yield path + entry.name, entry.read_bytes()


@cache
def _package_zip() -> tuple[bytes, dict[str, int]]:
    """A zip of the package's source, with paths from inside the package, and each file's checksum."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, source in _sources(files(pickling.PACKAGE), ""):
            archive.writestr(zipfile.ZipInfo(name), source, zipfile.ZIP_DEFLATED)
        checksums = {each.filename: each.CRC for each in archive.infolist()}
    return content.getvalue(), checksums


def _uploaded(content: bytes, spark: Any) -> str:
    """Give a Connect session a file, which Spark hands to each executor once, and return its name."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"coast-task-{uuid.uuid4().hex}")
        path.write_bytes(content)
        spark.addArtifacts(str(path), file=True)
    return path.name


def _self_contained(
    task: BatchTask, names: list[str] | None, spark: SparkSession | None = None, with_source: bool = True
) -> BatchTask:
    """The task bundled with this package's source, unless the executors are known to have that.

    `addArtifacts` is missing from classic Spark 3.5, and changes the user's session. So it serves only a task that is
    too large for a request to Spark Connect. The inner functions are pickled by value, so they must use nothing of this
    package.

    Where a worker has another version, the driver's is imported beside it under a name of its own. So the user's UDFs
    keep the one that they have, and the package must import its own modules by relative names only.
    """
    package = pickling.PACKAGE
    package_zip, checksums = _package_zip()
    digest = hashlib.sha256(repr(checksums).encode()).hexdigest()[:16]
    own_name = f"{package}_{digest}"
    package_zip = package_zip if with_source else b""
    pickled_task = pickling.dumps_with_code(task)
    task_file = None
    if len(pickled_task) > _MAX_REQUEST_BYTES and is_connect(spark):
        task_file, pickled_task = _uploaded(pickled_task, spark), b""

    def installed_source(installed: Any) -> dict[str, bytes] | None:
        """The files of the installed package, if they are the same as the driver's."""
        try:
            folder = os.path.dirname(installed.origin)
            source = {name: installed.loader.get_data(os.path.join(folder, name)) for name in checksums}
        except (OSError, AttributeError, TypeError):  # none, a release with other files, or a loader with no source
            return None
        return source if {name: zlib.crc32(content) for name, content in source.items()} == checksums else None

    def sent_source() -> dict[str, bytes]:
        if not package_zip:
            raise RuntimeError(f"This executor lacks the version of {package} that the others have. Install it on all.")
        archive = zipfile.ZipFile(io.BytesIO(package_zip))
        return {name: archive.read(name) for name in checksums}

    def unpack(name: str, source: dict[str, bytes] | None) -> str:
        """Write the source out once for each executor, where Numba can cache its code and Spark cleans up."""
        import contextlib

        import pyspark

        spark_files = getattr(pyspark, "SparkFiles", None)  # not in a client-only PySpark
        own_folder = spark_files.getRootDirectory() if spark_files else ""
        if not (own_folder and os.access(own_folder, os.W_OK)):
            own_folder = tempfile.mkdtemp()
        unpacked = os.path.join(own_folder, f"{name}-{digest}")
        if not os.path.isdir(unpacked):
            with tempfile.TemporaryDirectory(dir=own_folder) as draft:
                for file, content in (source or sent_source()).items():
                    path = Path(draft, "whole", name, file)
                    path.parent.mkdir(parents=True, exist_ok=True)
                    path.write_bytes(content)
                with contextlib.suppress(OSError):  # another worker was first
                    os.rename(os.path.join(draft, "whole"), unpacked)
        return unpacked

    def import_package() -> Any:
        import importlib.util
        import sys

        installed: Any = importlib.util.find_spec(package)
        source = installed_source(installed)
        # Files say nothing of a package that is imported already: they may have been upgraded since.
        is_name_free = package not in sys.modules and (source or not (installed and installed.origin))
        name = package if is_name_free else own_name
        if is_name_free and source and os.path.isfile(installed.origin):  # Numba can keep nothing in a zip
            origin = installed.origin
        else:
            origin = os.path.join(unpack(name, source), name, "__init__.py")
        spec: Any = importlib.util.spec_from_file_location(name, origin)
        module: Any = importlib.util.module_from_spec(spec)
        sys.modules[name] = module
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[name]
            raise
        module.runtime.executors.is_installed_here = source is not None
        sys.modules[own_name] = module  # under either name, this is where the next task looks
        return module

    def read_task() -> Any:
        import pyspark

        return pa.memory_map(pyspark.SparkFiles.get(task_file)).read_buffer() if task_file else pickled_task

    def run(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        import sys

        module = sys.modules.get(own_name)
        if module is None or sys.modules.get(module.__name__) is not module:
            module = import_package()
        if names:
            batches = (pa.RecordBatch.from_arrays(batch.columns, names) for batch in batches)
        return module.runtime.pickling.loads(read_task())(batches)

    return run


@contextmanager
def without_needless_warnings() -> Iterator[None]:
    """Silence PySpark's warnings of pandas 3, where no pandas object is sent, and of a UDF with an explicit kind."""
    with _warning_filters, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas", FutureWarning)
        warnings.filterwarnings("ignore", ".*preferred to specify type hints", UserWarning)
        yield


def _map_in_arrow(frame: DataFrame, task: BatchTask, schema: Any) -> DataFrame:
    stop_if_interrupted()
    watch(frame.sparkSession)
    with without_needless_warnings():
        return frame.mapInArrow(task, schema)


def map_batches(frame: DataFrame, task: BatchTask, schema: Any, with_source: bool = True) -> DataFrame:
    """Call `mapInArrow` in a way that suits columns of any name, and executors with or without this package."""
    names = frame.columns
    if not any(re.search(r"[.`*]", name) for name in names):
        return _map_in_arrow(frame, _self_contained(task, None, frame.sparkSession, with_source), schema)
    plain = frame.toDF(*(f"column_{index}" for index in range(len(names))))  # PySpark would parse the names
    return _map_in_arrow(plain, _self_contained(task, names, frame.sparkSession, with_source), schema)


def iterator_udf(task: Callable[[Iterator[Any]], Iterator[Any]], kind: Any, is_arrow: bool) -> Any:
    """A scalar UDF over batches of Arrow arrays or pandas Series, for executors with or without this package."""
    from pyspark.sql.pandas import functions

    module = cast(Any, functions)
    run = _self_contained(task, None, active_session())
    run.__name__ = "coast_scores"  # in plans, and as the name of a column that is given none
    with without_needless_warnings():
        if is_arrow:
            return module.arrow_udf(run, kind, module.ArrowUDFType.SCALAR_ITER)
        return module.pandas_udf(run, kind, module.PandasUDFType.SCALAR_ITER)


def takes_arrow(spark: SparkSession) -> bool:
    """Whether `createDataFrame` takes an Arrow table.

    Over Connect the two versions may differ. Databricks' 15.4 client has `toArrow`, and yet takes no Arrow table.
    """
    import pyspark

    return not any(version.startswith("3.") for version in (spark.version, pyspark.__version__))


def task_slots(spark: SparkSession) -> int:
    """About how many tasks the cluster runs at once: Spark cuts a range into that many parts."""
    from pyspark.sql.functions import spark_partition_id

    if _one_machine(spark) and (threads := re.match(r"local\[(\d+)", spark.conf.get("spark.master") or "")):
        return int(spark.conf.get("spark.default.parallelism", None) or threads[1])  # spares a job
    return watch(spark).range(100_000).select(spark_partition_id()).tail(1)[0][0] + 1


def _one_machine(spark: SparkSession) -> bool:
    return not is_remote_client() and bool(re.fullmatch(r"local(\[.*\])?", spark.conf.get("spark.master", "") or ""))


def executors_see(spark: SparkSession, path: Path) -> bool:
    """Whether a task in every slot finds this file or folder of the driver's disk, and a file at the same size."""
    if _one_machine(spark) or path.parts[:2] == ("/", "Volumes"):
        return True
    name = os.path.abspath(path)
    size = path.stat().st_size if path.is_file() else None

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


def partition_id() -> int:
    from pyspark import TaskContext

    context = TaskContext.get()
    return context.partitionId() if context else 0
