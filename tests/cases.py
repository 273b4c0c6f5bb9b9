import inspect

import pytest


def in_process_and_some_on_spark(name, cases, on_spark):
    """Parameters for a test that takes `engine`, where only some cases differ in what they ask of Spark."""
    assert set(on_spark) <= set(cases)
    pairs = [("local", case) for case in cases] + [("spark", case) for case in on_spark]
    return pytest.mark.parametrize(("engine", name), pairs, indirect=["engine"])


def long_but_the_last(cases):
    """One case stays in `make test`, and so runs on the oldest libraries too."""
    *others, last = cases
    return [*(pytest.param(case, marks=pytest.mark.long) for case in others), last]


def on_the_other_sparks(test):
    """Its Spark case is left out of `make test`, and runs on Spark Connect and on the oldest Spark."""
    marks = [pytest.mark.long, pytest.mark.oldest]
    if "engine" not in inspect.signature(test).parameters:
        return marks[0](marks[1](test))
    return pytest.mark.parametrize("engine", ["local", pytest.param("spark", marks=marks)], indirect=True)(test)


def refuse_to_cache(self, *args, **kwargs):
    """In place of a DataFrame's `persist`, as on serverless compute."""
    raise RuntimeError("[NOT_SUPPORTED_WITH_SERVERLESS] PERSIST TABLE is not supported.")
