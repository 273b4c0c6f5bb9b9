"""spark-submit jobs/score.py INPUT --model model.json --output scored.parquet"""

import sys

from coast_spark.cli import run_on_spark

if __name__ == "__main__":
    run_on_spark(["score", *sys.argv[1:]])
