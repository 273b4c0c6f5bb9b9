"""The shape of the package that docs/architecture.md describes."""

import ast
import re
from collections import defaultdict
from functools import cache
from pathlib import Path

import coast_spark
from coast_spark.ingest.layouts import LAYOUTS

PACKAGE = Path(coast_spark.__file__).parent
PAGE = Path(__file__).parents[2] / "docs" / "architecture.md"
CORE = {"data", "count", "engine", "tree", "median", "groups"}
READ_OR_WRITE = {"io", "shutil", "pathlib", "tempfile", "csv", "pyarrow.parquet", "pyarrow.csv"}


@cache
def modules():
    paths = PACKAGE.rglob("*.py")
    return [(path.relative_to(PACKAGE).with_suffix("").parts, ast.parse(path.read_text())) for path in paths]


def own_imports(parts, tree):
    """The folder, or the module at the top, of each relative import."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = [*parts[: -node.level], *filter(None, (node.module or "").split("."))]
            yield from ([*base, alias.name][0] for alias in node.names)


def libraries(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module


def test_each_folder_imports_only_from_those_above_it():
    table = PAGE.read_text().partition("|---|---|\n")[2].partition("\n\n")[0]
    rows = [re.findall(r"`(\w+?)(?:\.py)?`", line.split("|")[1]) for line in table.splitlines()]
    layers = {folder: number for number, folders in enumerate(rows) for folder in folders}
    upward = [
        (parts, imported)
        for parts, tree in modules()
        if len(parts) > 1
        for imported in own_imports(parts, tree)
        if layers.get(imported, 0) > layers[parts[0]]
    ]
    assert not upward


def test_the_core_imports_nothing_that_reads_or_writes():
    core = [(parts, tree) for parts, tree in modules() if parts[0] in CORE]
    assert {imported for parts, tree in core for imported in own_imports(parts, tree)} == CORE | {"runtime"}
    assert not [(parts, name) for parts, tree in core for name in libraries(tree) if name in READ_OR_WRITE]


def test_the_mathematics_imports_no_spark():
    mathematics = [(parts, tree) for parts, tree in modules() if parts[0] in CORE - {"data", "engine"}]
    assert mathematics
    assert not [parts for parts, tree in mathematics for name in libraries(tree) if name.startswith("pyspark")]


def _tests_which_layout(node):
    """Whether it compares something that is called a layout with one's name, or anything with one's constant."""
    if not isinstance(node, ast.Compare):
        return False
    parts = list(ast.walk(node))
    names = {part.id for part in parts if isinstance(part, ast.Name)}
    words = {part.value for part in parts if isinstance(part, ast.Constant)}
    constants = {name.upper() for name in LAYOUTS} | {"FLAGGED_TASKS"}
    return bool(names & constants or ("layout" in ast.unparse(node) and words & set(LAYOUTS)))


def test_few_files_branch_on_a_layout():
    branching = ["/".join(parts) for parts, tree in modules() if any(map(_tests_which_layout, ast.walk(tree)))]
    assert "detect/interpret" in branching and len(branching) <= 10, branching


def test_a_class_name_has_one_meaning():
    homes = defaultdict(list)
    for parts, tree in modules():
        for node in tree.body:
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                homes[node.name].append("/".join(parts))
    assert len(homes) > 100 and not {name: files for name, files in homes.items() if len(files) > 1}
