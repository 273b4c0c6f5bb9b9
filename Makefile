# Needs only Python 3.10 or later and make.
PYTHON ?= python3
BIN := .venv/bin
OLDEST := pyspark==3.5.0 numpy==1.23.5 pandas==1.5.3 pyarrow==14.0.1 scipy==1.11.1
# This package carries Hadoop's S3 connector and the AWS SDK, in versions that suit Spark 3.5.
S3_JARS := sagemaker-pyspark==1.4.5

.PHONY: demo test lint test-connect test-slow test-s3 test-oldest dist bench experiments clean

.venv/ready: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e ".[fast,plot,test,lint,bench]"
	$(BIN)/python -m coast_spark.runtime.java || $(BIN)/pip install -q -e ".[java]"
	touch $@

.venv-oldest/ready: Makefile
	test -x .venv-oldest/bin/pip || $(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/pip install -q $(OLDEST) "scikit-learn<1.6" choix openpyxl pytest tomli
	.venv-oldest/bin/pip install -q --no-deps -e .
	.venv-oldest/bin/pip install -q --no-deps --upgrade --target .venv-oldest/s3 $(S3_JARS)
	touch $@

demo: .venv/ready
	@echo "These rankings are synthetic: three made-up tastes in breakfast, with noise."
	$(BIN)/coast simulate --rankings 20000 --components 3 --shares 5,3,2 --phi 0.35 --seed 4 \
		--items pancakes,omelette,porridge,croissant,fruit,yoghurt,bagel,granola --output out/breakfast.parquet
	$(BIN)/coast fit out/breakfast.parquet --engine spark --model out/breakfast.json
	$(BIN)/coast report --model out/breakfast.json --data out/breakfast.parquet --output out/breakfast.html

test: .venv/ready
	$(BIN)/python -m pytest -q -n 2 -m "not slow and not long"

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# All the tests of the Spark API, the long ones too, against a Connect server with ANSI mode on and caching refused.
test-connect: .venv/ready
	COAST_TEST_SPARK=connect $(BIN)/python -m pytest -q -m "spark and not slow" -k "not real_data"

# Local and standalone clusters, killed processes, fresh installs, MovieLens, and the long tests that need no Spark.
test-slow: dist
	$(BIN)/python -m pytest -q -m "(slow or long and not spark) and not s3"

# Spark 3.5 against an S3 server on loopback, killed at each step of publishing.
test-s3: .venv/ready .venv-oldest/ready
	$(BIN)/python -m pytest -q -m s3

# The oldest supported libraries, without Numba or matplotlib. They need Python 3.10 or 3.11, and Java 8 to 17.
test-oldest: .venv-oldest/ready
	.venv-oldest/bin/python -m pytest -q -m "not slow and not long" -k "not (test_docs or real_data)" \
		-W ignore::DeprecationWarning

# The wheel; and for clusters, which have their own Spark, the same without dependencies, as a wheel and a zip.
dist: .venv/ready
	rm -rf dist build && mkdir -p build/bare && cp -r coast_spark README.md build/bare
	sed '/^dependencies = \[/,/^\]/d' pyproject.toml > build/bare/pyproject.toml
	$(BIN)/pip wheel -q --no-deps -w dist/cluster build/bare
	$(BIN)/pip wheel -q --no-deps -w dist .
	cp dist/cluster/*.whl dist/coast_spark.zip

bench: .venv/ready
	$(BIN)/python -m benchmarks $(ROWS)

experiments: .venv/ready
	$(BIN)/python -m benchmarks.experiments

clean:
	rm -rf .venv .venv-oldest out build dist *.egg-info
