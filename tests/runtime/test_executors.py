"""Which copy of the package a task runs. A plain Python process stands in for a reused worker."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from pyspark import cloudpickle
from pyspark.errors import PythonException

import coast_spark as cs
from coast_spark.runtime import errors, executors

PACKAGE = Path(cs.__file__).parent
WORKER = """
import pickle, sys
if sys.argv[1] == "imported":
    import coast_spark
for name in sys.argv[2:]:
    print(*pickle.loads(open(name, "rb").read())(iter([])))
import coast_spark
print(coast_spark.runtime.errors.counted(2, "row"))
"""


def task_file(path):
    def task(batches):
        return [errors.counted(2, "row"), errors.__name__ == "coast_spark.runtime.errors"]

    path.write_bytes(cloudpickle.dumps(executors._self_contained(task, None)))
    return path


def other_version(folder):
    shutil.copytree(PACKAGE, folder / "coast_spark", ignore=shutil.ignore_patterns("__pycache__"))
    with (folder / "coast_spark" / "runtime" / "errors.py").open("a") as file:
        file.write("\ndef counted(*arguments):\n    return 'other'\n")
    return folder


def worker(installed, state, *tasks, cwd):
    prelude = f"import pyspark; pyspark.SparkFiles.getRootDirectory = lambda: {str(cwd)!r}"
    command = [sys.executable, "-c", prelude + WORKER, state, *tasks]
    return subprocess.check_output(command, cwd=cwd, env=os.environ | {"PYTHONPATH": str(installed)}, text=True)


@pytest.mark.parametrize("state", ["imported", "installed"])
@pytest.mark.long
@pytest.mark.oldest
def test_a_task_runs_the_drivers_code_and_a_udf_keeps_its_own(state, tmp_path):
    installed, task = other_version(tmp_path / "site"), task_file(tmp_path / "task")
    assert worker(installed, state, task, task, cwd=tmp_path) == "2 rows False\n2 rows False\nother\n"


@pytest.mark.long
def test_an_installed_copy_serves_its_own_version_and_no_other(tmp_path, monkeypatch):
    ours = task_file(tmp_path / "ours")
    monkeypatch.setattr(executors, "files", lambda name: other_version(tmp_path / "site") / name)
    monkeypatch.setattr(executors, "_package_zip", executors._package_zip.__wrapped__)
    theirs = task_file(tmp_path / "theirs")
    printed = worker(PACKAGE.parent, "installed", ours, theirs, ours, cwd=tmp_path)
    assert printed == "2 rows True\nother False\n2 rows True\n2 rows\n"
    assert len(list(tmp_path.glob("coast_spark*"))) == 1  # only theirs was unpacked


@pytest.mark.parametrize(
    ("module", "advice"),
    [("pandas.core.indexes.numeric", "Install the driver's version of pandas"), ("scipy", "Install it on every node")],
)
def test_a_missing_library_is_told_from_another_version_of_it(module, advice):
    with pytest.raises(cs.EngineError, match=advice), errors.spark_call():
        raise PythonException(f"ModuleNotFoundError: No module named '{module}'")


@pytest.mark.parametrize("start", ["", "org.apache.spark.SparkException: "])
def test_what_spark_says_of_an_input_is_quoted_whole(start):
    said = "[FAILED_READ_FILE] then IOException: x"
    with pytest.raises(cs.CoastError) as raised, errors.spark_call():
        raise PythonException(start + said)
    assert str(raised.value) == f"Spark says: {said}"


@pytest.mark.long
def test_the_package_can_run_under_another_name():
    """A closure is pickled with the driver's name for its package, so it may not import from that either."""
    for path in PACKAGE.glob("**/*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom) and not getattr(node, "level", 0):
                assert "coast_spark" not in ast.unparse(node), path
            if isinstance(node, ast.FunctionDef):
                closures = (each for each in ast.walk(node) if isinstance(each, ast.FunctionDef) and each is not node)
                assert not any(getattr(each, "level", 0) for inner in closures for each in ast.walk(inner)), path
