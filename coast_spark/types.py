"""Types for annotating your own code: the options that the functions take, and the dictionaries that they return."""

from .api.generated.keywords import FitKeywords, ReadKeywords
from .runtime.results import (
    ComparisonSummary,
    Evaluation,
    ExplanationSummary,
    FamilySummary,
    GroupSummary,
    InspectionSummary,
    LeafSummary,
    ModelSummary,
    Run,
    StabilitySummary,
)

__all__ = [
    "ComparisonSummary",
    "Evaluation",
    "ExplanationSummary",
    "FamilySummary",
    "FitKeywords",
    "GroupSummary",
    "InspectionSummary",
    "LeafSummary",
    "ModelSummary",
    "ReadKeywords",
    "Run",
    "StabilitySummary",
]
