"""The Params of the pyspark.ml stages, as options by their names in camelCase."""

from __future__ import annotations

import re

from ..runtime.options import FitOptions, Option, ReadOptions, options_of

# The options about files and engines, which a stage has no use for.
_NOT_FOR_DATAFRAMES = {"format", "encoding", "delimiter", "header", "sheet", "engine", "transpose"}
_RENAMED = {"column", "weight"}  # these are inputCol, inputCols and weightCol, as MLlib names them

# The options of `fit` that are Params, by their names in camelCase.
FIT_OPTIONS = {
    re.sub(r"_(\w)", lambda letter: letter[1].upper(), option.name): option
    for option in options_of(ReadOptions, FitOptions)
    if option.name not in _NOT_FOR_DATAFRAMES | _RENAMED
}


def _by_name(*options: Option) -> dict[str, Option]:
    return {option.name: option for option in options}


_INPUT = _by_name(
    Option("inputCol", "text", "the column with the ranking"),
    Option(
        "inputCols",
        "names",
        "several columns: one for each item or choice, or the person, item and value of a log or a long table",
    ),
)
_WEIGHT = _by_name(Option("weightCol", "text", "the column of weights"))
_OUTPUT = _by_name(
    Option("anomalyRate", "number", "the share of ordinary rankings that is_anomaly flags; 0.01 unless set"),
    Option("outputPrefix", "text", "text to put before the name of each score column"),
    Option("probabilities", "switch", "add group_probabilities, an array with every group's probability"),
    Option("minProbability", "number", "with a lower group_probability, the group, family and prediction are null"),
    Option(
        "predictionCol",
        "text",
        "the column with each row's segment; 'prediction' unless set or taken, and none if empty",
    ),
)

# The Params of each stage.
ESTIMATOR = _INPUT | _WEIGHT | _OUTPUT | FIT_OPTIONS
MODEL = _INPUT | _OUTPUT | {name: FIT_OPTIONS[name] for name in ("onInvalid", "user", "personAttributes")}
EVALUATOR = _WEIGHT | _by_name(
    Option(
        "metricName",
        "word",
        "the mean distance to the leaf's median (the default; lower is better), or the mean local depth",
        ("distortion", "localDepth"),
    ),
    Option("outputPrefix", "text", "the model's outputPrefix"),
)
