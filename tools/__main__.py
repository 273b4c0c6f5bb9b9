"""`python -m tools [PAGE ...]`: write the types, the reference, and the output of every page or the named ones."""

import os
import sys
import tempfile
from pathlib import Path

from coast_spark.runtime.session import get_session

from . import examples, keywords, reference

os.environ["MPLBACKEND"] = "Agg"
for path, text in (keywords.files() | reference.files()).items():
    (examples.ROOT / path).write_text(text, encoding="utf-8")
for page in examples.PAGES:
    if page.stem in sys.argv[1:] or not sys.argv[1:]:
        if "SparkSession.builder" in page.read_text(encoding="utf-8"):
            get_session()  # quiet and on loopback, where the page's own would be neither
        with tempfile.TemporaryDirectory() as folder:
            page.write_text(examples.with_fresh_output(page, Path(folder)), encoding="utf-8")
