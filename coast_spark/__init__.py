"""Segments of people from their logs or rankings, by Clémençon and Irurozki's COAST, on Spark or in process.

Public: the names here, and the modules `ml`, `mlflow`, `nightly`, `plot` and `types`.
"""

from .api.functions import compare, fit, fit_by, inspect, load, simulate, transform_by
from .api.model import Model
from .api.results import Comparison, Explanation, Inspection, Stability
from .runtime.errors import CoastError, EngineError
from .runtime.version import __version__ as __version__

__all__ = [
    "CoastError",
    "Comparison",
    "EngineError",
    "Explanation",
    "Inspection",
    "Model",
    "Stability",
    "compare",
    "fit",
    "fit_by",
    "inspect",
    "load",
    "simulate",
    "transform_by",
]
