import gzip
import json

import pandas as pd
import pytest

import coast_spark as cs
from coast_spark.cli import main
from tests.oracle import essence

CLEAN = 'id,café,"tea, green",milk,weight\n1,1,2,3,1.5\n2,3,1,2,2\n3,2,,1,0.25\n4,1,3,2,1\n'
SEMICOLONS = "id;café;tea, green;milk;weight\n1;1;2;3;1,5\n2;3;1;2;2\n3;2;;1;0,25\n4;1;3;2;1\n"
SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "semicolons and decimal commas": SEMICOLONS,
    "Excel's separator line": "sep=;\n" + SEMICOLONS,
    "title": "Drinks, 2026\n\n" + CLEAN,
    "padded title": "Drinks,,,,\n,,,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n2,", "\n\n,,,,\n2,") + "\n\n",
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "spaces": CLEAN.replace(",3", ", 3 ").replace("milk", " milk\u00a0"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "NA": CLEAN.replace(",,", ",N/A,"),
    "header repeated": CLEAN.replace("\n3,", "\n" + CLEAN.split("\n")[0] + "\n3,"),
    "gzip under a plain name": gzip.compress(CLEAN.encode()),
}


def fit(tmp_path, content, name="data.csv", **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return cs.fit(tmp_path / name, max_leaves=3, **options)


@pytest.mark.parametrize("kind", SAVED)
def test_a_resaved_file_gives_the_clean_result(kind, tmp_path):
    clean = essence(fit(tmp_path, CLEAN))
    assert (clean["items"], clean["n_rankings"]) == (["café", "milk", "tea, green"], 4.75)
    assert essence(fit(tmp_path, SAVED[kind])) == clean


def test_a_code_page_of_another_script_must_be_named(tmp_path):
    content = "чай,кофе\n1,2\n".encode("cp1251")
    with pytest.raises(cs.CoastError, match="line 1.*encoding option"):
        fit(tmp_path, content)
    assert fit(tmp_path, content, encoding="cp1251").leaves["median"][0] == ["чай", "кофе"]


@pytest.mark.parametrize(
    "text",
    [
        "tea,milk,cola\nmilk\ncola,tea\n",
        "tea > milk > cola\nmilk\ncola > tea\n",
        "ranking\ntea,milk,cola\nmilk\ncola,tea",
    ],
)
def test_ballots_without_column_names_lose_no_row(text, tmp_path):
    assert essence(fit(tmp_path, text)) == essence(
        cs.fit([["tea", "milk", "cola"], ["milk"], ["cola", "tea"]], max_leaves=3)
    )


PREFLIB = "# NUMBER VOTERS: 3\n# ALTERNATIVE NAME 1: a\n# ALTERNATIVE NAME 2: b\n"


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("d.csv", "", "has no rows"),
        ("d.csv", "a,b\n", "has no rows"),
        ("d.csv", "a,b,a\n1,2,3\n", "column 'a' 2 times"),
        ("d.csv", 'id,ranking\n1,"a,b\n2,b\n', "line 2: a quote is opened"),
        ("d.csv", "1,2,3\n2,1,3\n", "header=True or header=False"),
        ("d.csv", 'a,b,weight\n1,2,"1,234"\n', "decimal comma or a thousands comma"),
        ("d.csv", "a,b\n1,2\n2,1\n1,2\n2,1,7\n", "line 5: it has 3 fields"),
        ("d.csv", CLEAN + "Total,7,6,8,4.75\n", "line 6: it looks like a row of totals"),
        ("d.csv", "id,first,second\n1,a,b\n2,b\n3,b,a\n```\n", "1 invalid row among 4:\n.*line 5"),
        ("d.csv", "a,b\n1,2\0\n2,1\n" * 3, "line 2: there is a NUL byte"),
        ("d.csv.gz", gzip.compress(CLEAN.encode(), mtime=0)[:30], "damaged gzip"),
        ("d.jsonl", '{"ranking": ["a", "b"]}\n{"ranking": ["a",\n', "line 2: it is not JSON"),
        ("d.parquet", "not parquet", "cannot be read as Parquet"),
        ("d.xlsx", "not a workbook", "not an xlsx workbook"),
        ("d.soi", PREFLIB + "2: 1,2\n", "3 voters and the lines count 2"),
        ("d.soi", PREFLIB + "2: 1,2\n1: 3\n", "line 5: the header has no item 3"),
        ("d.dat", "a,b\n1,2\n", "format option"),
    ],
)
def test_a_faulty_file_is_explained(name, content, message, tmp_path):
    with pytest.raises(cs.CoastError, match=message):
        fit(tmp_path, content, name)


def test_a_json_array_and_mixed_ties(tmp_path):
    records = [{"ranking": ["a", ["b", "c"]]}, {"ranking": ["c", "b", "a"]}]
    expected = cs.fit(["a > b = c", "c > b > a"], max_leaves=3)
    assert essence(fit(tmp_path, json.dumps(records, indent=2), "d.json")) == essence(expected)


def test_sheets(tmp_path):
    with pd.ExcelWriter(tmp_path / "d.xlsx") as book:
        for sheet, ranks in (("May", [1, 2]), ("June", [2, 1])):
            pd.DataFrame([ranks], columns=["a", "b"]).to_excel(
                book, sheet_name=sheet, index=False, startrow=2, startcol=1
            )
    with pytest.raises(cs.CoastError, match="'May', 'June'"):
        cs.fit(tmp_path / "d.xlsx")
    assert cs.fit(tmp_path / "d.xlsx", sheet="June").leaves["median"][0] == ["b", "a"]


@pytest.mark.quick_cases("*-csv")
@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet"])
def test_outputs_read_back_and_formulas_stay_text(suffix, engine, tmp_path):
    text = 'id,note,=1+1,@home,-x\n007,"+say ""hi""",1,2,3\n-8,=A1,3,1,2\n'
    model, output = fit(tmp_path, text), tmp_path / f"out.{suffix}"
    model.save(tmp_path / "m.json")
    flags = ["--model", str(tmp_path / "m.json"), "--output", str(output), "--engine", engine]
    assert main(["score", str(tmp_path / "data.csv"), *flags]) == 0
    files = sorted(output.glob("part-*")) or [output]
    read = {"csv": lambda f: pd.read_csv(f, dtype=str), "jsonl": lambda f: pd.read_json(f, lines=True, dtype=False)}
    written = pd.concat(map(read.get(suffix, pd.read_parquet), files))
    guard = "'" * (suffix == "csv")
    assert list(written.columns[2:5]) == [guard + name for name in ("=1+1", "@home", "-x")]
    assert written[["id", "note"]].values.tolist() == [["007", guard + '+say "hi"'], ["-8", guard + "=A1"]]
    assert essence(cs.fit(output, max_leaves=3, column=["=1+1", "@home", "-x"])) == essence(model)


def test_a_folder_of_other_files_is_never_replaced(tmp_path):
    (tmp_path / "m.json").mkdir()
    (tmp_path / "m.json" / "thesis.txt").write_text("years of work")
    with pytest.raises(cs.CoastError, match="holds other files"):
        cs.fit([list("ab")]).save(tmp_path / "m.json")
    assert [file.name for file in tmp_path.rglob("*") if file.is_file()] == ["thesis.txt"]
