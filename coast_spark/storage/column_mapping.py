"""Column names that Delta takes only with column mapping, such as "Age group". Outputs keep their input's names.

Column mapping shuts out older readers of a table, so it is turned on only for a table that needs it.
"""

from __future__ import annotations

import re
from typing import Any

from ..runtime.errors import listed
from ..runtime.messages import notice
from ..runtime.session import get_session

_MODE = "delta.columnMapping.mode"  # the table property that turns it on
_LEAST_PROTOCOL = {"delta.minReaderVersion": 2, "delta.minWriterVersion": 5}  # what column mapping needs
_REFUSED = re.compile(r"[ ,;{}()\n\t=]")  # the characters that Delta refuses in a name without it


def _refused_names(kind: Any) -> list[str]:
    """The names that need column mapping, at any depth of a Spark type."""
    from pyspark.sql import types as t

    if isinstance(kind, t.StructType):
        inner = [name for field in kind for name in _refused_names(field.dataType)]
        return [*filter(_REFUSED.search, kind.names), *inner]
    if isinstance(kind, t.MapType):
        return _refused_names(kind.keyType) + _refused_names(kind.valueType)
    return _refused_names(kind.elementType) if isinstance(kind, t.ArrayType) else []


def options_for_new(schema: Any) -> dict[str, str]:
    """The options for the writer of a new table. Its catalog may choose the format, and others ignore them."""
    return {_MODE: "name"} if _refused_names(schema) else {}


def allow_in_existing(table: str, schema: Any) -> None:
    """Let a Delta table take these columns. Delta ignores a writer's option where the table exists."""
    if not (names := _refused_names(schema)):
        return
    spark = get_session()
    properties = {row[0]: row[1] for row in spark.sql(f"SHOW TBLPROPERTIES {table}").collect()}
    if properties.get(_MODE, "none") != "none":
        return
    protocol = {key: max(least, int(properties.get(key, least))) for key, least in _LEAST_PROTOCOL.items()}
    pairs = ", ".join(f"'{key}' = '{value}'" for key, value in {**protocol, _MODE: "name"}.items())
    spark.sql(f"ALTER TABLE {table} SET TBLPROPERTIES ({pairs})")
    notice(f"Turned on column mapping in {table}, for {listed(names)}. Its readers now need Delta 1.2 or later.")
