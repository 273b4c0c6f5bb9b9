"""What Spark knows of a job beside its work: its group, pool, tags and description. Spark keeps them by thread."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")
_DESCRIPTION = "spark.job.description"


def is_connect(spark: Any) -> bool:
    return ".connect." in type(spark).__module__


def tag_methods(spark: Any) -> tuple[Callable[[str], object], ...]:
    """The methods that add a job tag, remove it, and cancel the jobs that have it.

    A classic session has its own only from Spark 4, and only for some of its jobs, so its context's are used.
    """
    if is_connect(spark):
        return spark.addTag, spark.removeTag, spark.interruptTag
    context = spark.sparkContext
    return context.addJobTag, context.removeJobTag, context.cancelJobsWithTag


def description(spark: Any) -> str | None:
    """The description of this thread's jobs. Spark Connect has none."""
    with suppress(Exception):  # a platform may refuse local properties
        return None if is_connect(spark) else spark.sparkContext.getLocalProperty(_DESCRIPTION)
    return None


def describe(spark: Any, text: str | None) -> None:
    with suppress(Exception):
        if not is_connect(spark):
            spark.sparkContext.setLocalProperty(_DESCRIPTION, text)


def with_this_threads_labels(spark: Any, work: Callable[[], T]) -> Callable[[], T]:
    """The work, for another thread to do with this one's job group, scheduler pool and tags."""
    from pyspark import inheritable_thread_target

    tags: set[str] = set()
    with suppress(Exception):  # a classic session has no tags before Spark 4
        tags = set(spark.getTags())

    def tagged() -> T:
        for tag in tags:
            spark.addTag(tag)
        return work()

    if is_connect(spark):
        return tagged
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Spark session is not provided")  # which only Spark 4 would take
        return inheritable_thread_target(tagged)
