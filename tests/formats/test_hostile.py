"""Small inputs that would take all the memory or the stack, and names that would drive a terminal."""

import gzip
import json
import logging
import subprocess
import sys

import openpyxl
import pytest

import coast_spark as cs

CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30,) * 2)
from coast_spark.cli import run
run(sys.argv[1:])
"""
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")


def capped(*arguments):
    return subprocess.run([sys.executable, "-c", CAPPED, *map(str, arguments)], capture_output=True, text=True)


def workbook(path, far_value):
    book = openpyxl.Workbook()
    for row in (["tea", "milk"], [1, 2], [], [2, 1], [1, 2]):
        book.active.append(row)
    book.active["XFD1048576"] = far_value
    book.active["XFD1048576"].font = openpyxl.styles.Font(bold=True)
    book.save(path)
    return path


@on_linux
@pytest.mark.long
def test_a_styled_cell_in_the_far_corner_is_nothing(tmp_path):
    assert json.loads(capped("fit", workbook(tmp_path / "d.xlsx", None), "--json").stdout)["rows"] == 3


def test_a_value_in_the_far_corner_is_named(tmp_path):
    with pytest.raises(cs.CoastError, match="row 1048576, column 16,384, far from its table"):
        cs.fit(workbook(tmp_path / "d.xlsx", "oops"))


@on_linux
@pytest.mark.long
def test_a_small_gzip_of_very_many_rows_is_refused_in_process(tmp_path):
    (tmp_path / "d.csv.gz").write_bytes(gzip.compress(b"ranking\n") + gzip.compress(b"a>b\nb>a\n" * 500_000) * 30)
    done = capped("fit", tmp_path / "d.csv.gz", "--engine", "local")
    assert (done.returncode, "too many rows" in done.stderr, "Traceback" in done.stderr) == (2, True, False)


@pytest.mark.parametrize("depth", [30, 500, 5000])
def test_deep_nesting_is_an_invalid_row(tmp_path, depth):
    deep = "[" * depth + '"a"' + "]" * depth
    (tmp_path / "d.jsonl").write_text('{"ranking": ["a", "b"]}\n' + f'{{"ranking": {deep}}}\n')
    with pytest.raises(cs.CoastError, match="line 2: it is nested more than 20 deep"):
        cs.fit(tmp_path / "d.jsonl")
    (tmp_path / "d.json").write_text(deep)
    with pytest.raises(cs.CoastError, match="nested more than 20 deep"):
        cs.fit(tmp_path / "d.json")
    with pytest.raises(cs.CoastError, match="1 invalid row"):
        cs.fit(['["a", "b"]', '["b", "a"]', deep])
    nested = ["a"]
    for _ in range(depth):
        nested = [nested]
    for rankings in ([nested], [["a", "b"], nested]):
        with pytest.raises(cs.CoastError, match="nested more than 20 deep"):
            cs.fit(rankings)


def test_half_a_character_is_an_invalid_row(tmp_path):
    (tmp_path / "d.jsonl").write_text('["a", "\\ud83d\\ude00"]\n["a", "\\ud83d"]\n')
    with pytest.raises(cs.CoastError, match="line 2: it has half of a character"):
        cs.fit(tmp_path / "d.jsonl")


def test_names_cannot_drive_the_terminal(tmp_path, caplog):
    path = tmp_path / "\x1b[2J.csv"
    path.write_text("ranking\n\x1b]0;title\x07a > b\x9b1m\n")
    with caplog.at_level(logging.INFO):
        cs.fit(path)
    with pytest.raises(cs.CoastError) as refusal:
        cs.fit(path, column="missing")
    for text in (" ".join(caplog.messages), str(refusal.value)):
        assert "[2J.csv" in text and text.isprintable()


def test_plotting_without_matplotlib_says_what_to_install():
    code = """
import sys
sys.modules["matplotlib"] = None
import coast_spark as cs
try:
    import coast_spark.plot
except ImportError as error:
    print(isinstance(error, cs.CoastError), error)
"""
    assert "True Plots need matplotlib: pip install" in subprocess.check_output([sys.executable, "-c", code], text=True)
