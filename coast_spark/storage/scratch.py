"""The folders under the `scratch` option, where Spark keeps blocks or rows for the length of one call."""

from __future__ import annotations

import uuid
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..runtime.errors import CoastError
from . import storage_at
from .locations import join, literal, spark_location

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession
    from pyspark.sql.types import StructType


@dataclass(frozen=True, eq=False)
class ScratchFolders:
    spark: SparkSession
    location: str

    def new_folder(self) -> str:
        storage = storage_at(self.location)
        try:
            storage.make_folder()
            if not storage.is_shared(self.spark):
                raise CoastError(f"The executors do not see scratch={self.location!r}. Give a URI on shared storage.")
        except OSError as error:
            raise CoastError(f"Cannot write in scratch={self.location!r}: {error.strerror}.") from None
        return join(self.location, f"coast-{uuid.uuid4().hex}")

    def write(self, frame: DataFrame, folder: str, compression: str = "none") -> None:
        frame.write.option("compression", compression).parquet(spark_location(folder))

    def read(self, schema: StructType, folder: str) -> DataFrame:
        return self.spark.read.schema(schema).parquet(literal(folder))

    def remove(self, folder: str) -> None:
        storage_at(folder).remove(ignore_errors=True)
