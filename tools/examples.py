"""Run the examples of a page of the manual, and put what they print under them.

A `python` or `sh` block is run, in the order of the page. A `text` block straight after one holds its standard output,
and a `text notices` block holds its notices as well. Other blocks are left alone.
"""

from __future__ import annotations

import io
import logging
import os
import re
import shlex
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

from coast_spark.cli import main
from coast_spark.runtime.messages import log

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(
    r"^```(?P<language>python|sh)\n(?P<code>.*?)^```\n(?:\n```(?P<shown>text|text notices)\n(?P<output>.*?)^```\n)?",
    re.DOTALL | re.MULTILINE,
)
_PROGRESS = re.compile(r"(?m)^.* \.\.\. \d+ s\n")  # only a slow machine prints it
_RUN_NAME = re.compile(r"(\d{4}-\d\d-\d\d)_\d{8}T\d{12}_[0-9a-f]{6}")


@contextmanager
def _in_folder(folder: Path) -> Iterator[None]:
    before = Path.cwd()
    os.chdir(folder)
    try:
        yield
    finally:
        os.chdir(before)


@contextmanager
def _captured(with_notices: bool) -> Iterator[io.StringIO]:
    output = io.StringIO()
    handler = logging.StreamHandler(output if with_notices else io.StringIO())
    log.addHandler(handler)
    try:
        with redirect_stdout(output):
            yield output
    finally:
        log.removeHandler(handler)


def _run_commands(code: str) -> None:
    for program, *arguments in map(shlex.split, code.splitlines()):
        if program != "coast" or main(arguments) != 0:
            raise RuntimeError(f"This example failed: {shlex.join([program, *arguments])}")


def _steady(output: str) -> str:
    """Without what differs from one run to the next."""
    lines = _RUN_NAME.sub(r"\1_...", _PROGRESS.sub("", output)).splitlines()
    return "".join(line.rstrip() + "\n" for line in lines)


def with_fresh_output(page: Path, folder: Path) -> str:
    """The page's text after running its examples in an empty folder."""
    names: dict[str, Any] = {}

    def run(example: re.Match[str]) -> str:
        with _captured(with_notices=example["shown"] == "text notices") as output:
            if example["language"] == "python":
                exec(compile(example["code"], str(page), "exec"), names)
            else:
                _run_commands(example["code"])
        source = f"```{example['language']}\n{example['code']}```\n"
        return source + (f"\n```{example['shown']}\n{_steady(output.getvalue())}```\n" if example["shown"] else "")

    shutil.copytree(ROOT / "conf", folder / "conf")
    with _in_folder(folder):
        return EXAMPLE.sub(run, page.read_text(encoding="utf-8"))
