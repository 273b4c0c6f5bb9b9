"""The folders under the `scratch` option, where the Spark engine keeps its blocks for the length of one call."""

from __future__ import annotations

import shutil
import uuid
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..runtime.errors import CoastError
from ..runtime.executors import executors_share
from . import remote
from .locations import join, literal, local_path, spark_location

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession
    from pyspark.sql.types import StructType


@dataclass(frozen=True, eq=False)
class ScratchFolders:
    spark: SparkSession
    location: str

    def new_folder(self) -> str:
        try:
            if path := local_path(self.location):
                path.mkdir(parents=True, exist_ok=True)
                if not executors_share(self.spark, path):
                    raise CoastError(
                        f"The executors do not see scratch={self.location!r}. Give a URI on shared storage."
                    )
        except OSError as error:
            raise CoastError(f"Cannot write in scratch={self.location!r}: {error.strerror}.") from None
        return join(self.location, f"coast-{uuid.uuid4().hex}")

    def write(self, frame: DataFrame, folder: str) -> None:
        frame.write.option("compression", "none").parquet(spark_location(folder))

    def read(self, schema: StructType, folder: str) -> DataFrame:
        return self.spark.read.schema(schema).parquet(literal(folder))

    def remove(self, folder: str) -> None:
        if path := local_path(folder):
            shutil.rmtree(path, ignore_errors=True)  # Spark may be deleting a cancelled task's files too
        else:
            remote.clear(folder)
