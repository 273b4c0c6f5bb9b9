"""spark-submit jobs/nightly.py --config conf/nightly.toml --date 2026-03-01"""

import sys

from coast_spark.cli import run_on_spark

if __name__ == "__main__":
    run_on_spark(["nightly", *sys.argv[1:]])
