"""spark-submit jobs/fit.py INPUT --model model.json [any flag of `coast fit`]"""

import sys

from coast_spark.cli import run_on_spark

if __name__ == "__main__":
    run_on_spark(["fit", *sys.argv[1:]])
