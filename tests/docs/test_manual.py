"""Every `python` and `sh` block of the manual runs, and prints what the page says. `make docs` writes that."""

import json
import re

import pytest

import coast_spark as cs
from coast_spark.cli import main
from coast_spark.model import file
from coast_spark.nightly import record
from tools.examples import EXAMPLE, PAGES, ROOT, with_fresh_output


def read(page):
    return page.read_text(encoding="utf-8")


WITH_EXAMPLES = [
    pytest.param(page, id=page.name, marks=[pytest.mark.long] if page.name == "tutorial.md" else [])
    for page in PAGES
    if EXAMPLE.search(read(page))
]


@pytest.mark.parametrize("page", WITH_EXAMPLES)
def test_the_examples_print_what_is_shown(page, tmp_path, monkeypatch, request):
    if "SparkSession.builder" in read(page):
        request.getfixturevalue("spark")
    monkeypatch.setenv("MPLBACKEND", "Agg")
    assert with_fresh_output(page, tmp_path) == read(page)


def test_stale_output_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nprint(1 + 1)\n```\n\n```text\n3\n```\n")
    assert with_fresh_output(page, tmp_path) == read(page).replace("3", "2")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_an_example_that_prints_shows_its_output(page):
    for example in EXAMPLE.finditer(read(page)):
        assert example["shown"] or "print(" not in example["code"], example["code"]


def test_the_readme_s_links_lead_somewhere():
    """`make site` checks those of the other pages."""
    page = ROOT / "README.md"
    for target, _, anchor in (link.partition("#") for link in re.findall(r"\]\(([^):]+)\)", read(page))):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(linked), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_one_version_is_everywhere_and_its_table_has_today_s_formats(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    saved = json.loads(file.dumps(cs.fit([["a", "b"]])._fitted))
    assert capsys.readouterr().out.split() == ["coast", saved["coast_spark_version"]] == ["coast", cs.__version__]
    for name in ("docs/databricks.md", "jobs/databricks_notebook.py"):
        assert f"coast_spark-{cs.__version__}-py3" in read(ROOT / name)
    header, _, models, records, *_ = (
        row.split(" | ") for row in re.findall(r"(?m)^\|.*", read(ROOT / "docs/releases.md"))[4:]
    )
    assert header[1] == f"{cs.__version__} writes"
    for row, version in ((models, file.VERSION), (records, record.VERSION)):
        assert row[1:3] == [str(version), ", ".join(map(str, range(1, version + 1)))]
