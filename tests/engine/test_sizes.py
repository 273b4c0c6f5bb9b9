"""The memory estimate, which chooses the engine for a file."""

import gzip
import uuid

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import coast_spark as cs
from coast_spark.formats import registry
from coast_spark.formats.files import File

PARQUET = registry.format_named("parquet")
ROWS = 20_000
IDS = pa.array([str(uuid.UUID(int=number)) for number in range(50)])
CHOSEN = ((np.arange(ROWS)[:, None] + np.arange(10)) % 50).ravel().astype(np.int32)
UUID_BYTES = 36 * 10 * ROWS


def lists(values):
    return pa.ListArray.from_arrays(np.arange(0, len(values) + 1, 10, dtype=np.int32), values)


def written(tmp_path, column, **settings):
    pq.write_table(pa.table({"ranking": column}), path := tmp_path / "rankings.parquet", **settings)
    return [File(str(path), path.stat().st_size, path.read_bytes)]


def assert_need_is_between(files, least, most):
    assert PARQUET.exceeds(files, least)
    assert not PARQUET.exceeds(files, most)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"row_group_size": 3000},
        {"use_dictionary": False},
        {"dictionary_pagesize_limit": 100, "write_batch_size": 10},  # falls back to plain pages
        {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"},
        {"use_dictionary": False, "column_encoding": "DELTA_LENGTH_BYTE_ARRAY"},
    ],
    ids=str,
)
def test_strings_count_at_their_decoded_size_in_any_encoding(settings, tmp_path):
    assert_need_is_between(written(tmp_path, lists(IDS.take(CHOSEN)), **settings), 2 * UUID_BYTES, 2.4 * UUID_BYTES)


SHAPES = {
    "categories": lambda: lists(pa.DictionaryArray.from_arrays(CHOSEN, IDS)),
    "large strings": lambda: lists(IDS.cast(pa.large_string()).take(CHOSEN)),
    "records": lambda: lists(pa.StructArray.from_arrays([pa.array(CHOSEN), IDS.take(CHOSEN)], ["rank", "item"])),
    "maps": lambda: pa.MapArray.from_arrays(lists(pa.array(CHOSEN)).offsets, IDS.take(CHOSEN), pa.array(CHOSEN)),
    "fixed width": lambda: lists(pa.array([name.encode() for name in IDS.to_pylist()], pa.binary(36)).take(CHOSEN)),
    "wide text after short and missing": lambda: pa.array([None, "a"] * 9000 + ["x" * 3600] * 2000),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_strings_count_in_any_shape_of_column(shape, tmp_path):
    assert_need_is_between(written(tmp_path, SHAPES[shape]()), 0.99 * UUID_BYTES, 2.4 * UUID_BYTES)


def test_one_long_string_does_not_stand_for_all(tmp_path):
    assert_need_is_between(written(tmp_path, pa.array(["x" * 10**5] + ["ab"] * ROWS)), 10**5, 10**6)


def test_the_needs_of_files_add_up_zipped_or_not(tmp_path):
    (plain,) = written(tmp_path, lists(IDS.take(CHOSEN)))
    (path := tmp_path / "more.parquet.gz").write_bytes(gzip.compress(plain.content()))
    assert_need_is_between([plain, File(str(path), 1, path.read_bytes)], 4 * UUID_BYTES, 4.8 * UUID_BYTES)


def test_a_small_file_of_long_strings_is_refused_where_it_would_not_fit(tmp_path, monkeypatch):
    (file,) = written(tmp_path, lists(IDS.take(CHOSEN)))
    monkeypatch.setattr(registry, "memory_room", lambda: UUID_BYTES)
    assert file.size < UUID_BYTES / 20 and not registry.fits_easily([file], PARQUET)
    with pytest.raises(cs.CoastError, match="too many rows to read.*engine='spark'"):
        cs.fit(file.name, engine="local")
