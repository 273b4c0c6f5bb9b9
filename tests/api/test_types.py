"""What a type checker makes of a user's program, and whether the results are what their types say."""

import re
import subprocess
import sys
import types
import typing
from pathlib import Path

import pytest

import coast_spark as cs
from coast_spark import nightly
from coast_spark import types as declared
from tools import keywords

ROOT = Path(__file__).parents[2]
PROGRAM = """
from pathlib import Path

from pyspark.sql import DataFrame

import coast_spark as cs
from coast_spark import nightly, plot
from coast_spark.ml import Coast
from coast_spark.types import FitKeywords


def program(frame: DataFrame, share: float, count: int) -> None:
    options: FitKeywords = {"max_leaves": "auto", "column": ["a", "b"], "missing": [-1, "none"], "groups": None}
    model = cs.fit(frame, **options)
    cs.fit(Path("a.csv"), max_leaves=3, split="exact", quarantine=Path("b.csv"), on_invalid="skip", labels={1: "One"})
    cs.fit([["a", "b"]], median=lambda probabilities: [0, 1], epsilon=1)
    share = model.summary()["leaves"][0]["weight"] + cs.compare(frame, "b.csv").summary()["pairs"][0]["a"]
    frame = model.transform(frame, on_invalid="skip").where("leaf = 0")
    scored = model.transform("a.csv")
    scored.head()
    Coast(inputCol="ranking", maxLeaves=3).setSeed(1).fit(frame).setAnomalyRate(0.1).model.save("m.json")

    cs.fit(frame, max_leafs=3)  # call-arg
    cs.fit(frame, split="fast")  # arg-type
    cs.fit(frame, max_leaves="many")  # arg-type
    cs.fit(3)  # arg-type
    model.transform(frame, max_leaves=3)  # call-arg
    model.contrasts(of="cluster")  # arg-type
    model.summary()["leafs"]  # typeddict-item
    count = model.transform(frame)  # assignment
    count = model.evaluate(frame)["distortion"]  # assignment
    nightly.run("nightly.toml")["drifted"]  # typeddict-item
    plot.dd(model, frame, unranked="first")  # arg-type
    Coast(maxLeafs=3)  # call-arg
    Coast().setSplit("fast")  # arg-type
"""


def test_the_written_types_are_those_of_the_options():
    for path, text in keywords.files().items():
        assert (ROOT / path).read_text(encoding="utf-8") == text, "run `make docs`"


@pytest.mark.long
def test_mypy_flags_the_mistakes_and_nothing_else(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", str(tmp_path / "program.py")]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    flagged = {int(line): code for line, code in re.findall(r"(?m)program\.py:(\d+): error: .*\[([\w-]+)\]$", output)}
    marked = {line: text.partition("  # ")[2] for line, text in enumerate(PROGRAM.splitlines(), 1) if "  # " in text}
    assert flagged.keys() == marked.keys(), output
    assert all(code == marked[line] for line, code in flagged.items()), output


def faults(value, kind, path="result"):
    """Where a value is not of a type."""
    origin, inner = typing.get_origin(kind), typing.get_args(kind)
    if typing.is_typeddict(kind):
        hints = typing.get_type_hints(kind)
        yield from (f"{path} lacks {key}" for key in kind.__required_keys__ - value.keys())
        for key, each in value.items():
            yield from faults(each, hints[key], f"{path}.{key}") if key in hints else [f"{path} has {key}"]
    elif origin in (typing.Union, types.UnionType):
        if all(list(faults(value, choice)) for choice in inner):
            yield f"{path} is {value!r}"
    elif origin is typing.Literal:
        if value not in inner:
            yield f"{path} is {value!r}"
    elif kind is not typing.Any and not isinstance(value, (int, float) if kind is float else origin or kind):
        yield f"{path} is {value!r}"
    elif origin in (list, dict):
        for each in value if origin is list else value.values():
            yield from faults(each, inner[-1], f"{path}[]")


@pytest.mark.parametrize(
    "shape, options",
    [
        ({"items": 6}, {"groups": 2, "stability": True, "max_leaves": 2}),
        (
            {"items": 30, "top": 4, "family": "catalogue"},
            {"groups": 2, "labels": {f"item_{n}": f"Film {n}" for n in range(30)}, "user": "id"},
        ),
        ({"items": 8, "top": 4}, {"unranked": "unknown", "max_leaves": 2}),
        ({"items": 5}, {"split_on": "component"}),
    ],
)
def test_results_have_the_keys_and_the_types_that_they_declare(shape, options):
    data, other = (cs.simulate(200, components=2, phi=0.3, seed=seed, **shape) for seed in (0, 1))
    model = cs.fit(data, **options)
    results = {
        declared.ModelSummary: model.summary(),
        declared.Evaluation: model.evaluate(other),
        declared.ComparisonSummary: cs.compare(other[:100], other[100:], model).summary(),
        declared.ExplanationSummary: model.explain(data["ranking"][0]).summary(),
        declared.InspectionSummary: cs.inspect(data).summary(),
    }
    assert [fault for kind, result in results.items() for fault in faults(result, kind)] == []


def test_a_run_has_the_keys_and_the_types_that_it_declares(tmp_path):
    settings = tmp_path / "nightly.toml"
    settings.write_text(f'input = "{tmp_path}/{{date}}.parquet"\noutput = "{tmp_path}/out"\n[options]\ngroups = 2')
    for seed, date in enumerate(["2026-03-01", "2026-03-02"]):
        cs.simulate(200, seed=seed, centre_seed=0).to_parquet(tmp_path / f"{date}.parquet")
        run = nightly.run(settings, date)
        assert list(faults(run, declared.Run)) == []
    assert len(list(faults(run | {"rows": "many", "more": 1}, declared.Run))) == 2
