# Databricks notebook source
# MAGIC %md
# MAGIC # From a log to a table of members, with coast_spark
# MAGIC Run `make cluster-wheel`, upload the wheel from `dist/cluster` to a volume, and put its path in the next cell.

# COMMAND ----------

# MAGIC %pip install --no-deps /Volumes/main/default/coast/coast_spark-0.4.0-py3-none-any.whl

# COMMAND ----------

from databricks.sdk.runtime import dbutils, display, displayHTML, spark

import coast_spark as cs
from coast_spark import cli

dbutils.widgets.text("log", "", "Table with a row for each event (empty for a synthetic one)")
dbutils.widgets.text("columns", "", "Its person, item and any amount, with commas (empty to detect them)")
dbutils.widgets.text("folder", "/Volumes/main/default/coast", "Folder for the model and the report")
dbutils.widgets.text("members", "coast_members", "Table of members to make or replace")
log, columns, folder, members = map(dbutils.widgets.get, ("log", "columns", "folder", "members"))

if not log:
    log = "coast_synthetic_log"
    lists = cs.simulate(5000, items=2000, components=3, shares=[5, 3, 2], phi=0.2, spark=spark)
    lists.selectExpr("id AS customer", "explode(ranking) AS product").createOrReplaceTempView(log)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Find the segments
# MAGIC Serverless compute has no cache. For a large table there, add `scratch=folder` so that it is read once.

# COMMAND ----------

events = spark.read.table(log)
model = cs.fit(events, layout="events", column=[name.strip() for name in columns.split(",")] if columns else None)
model.save(f"{folder}/model.json")
displayHTML(model.report(f"{folder}/report.html", events))

# COMMAND ----------

# MAGIC %md
# MAGIC ## Write each person's segment
# MAGIC `coast score` replaces only an earlier table of scores, whatever its columns were, and never the log.

# COMMAND ----------

if cli.main(["score", f"table:{log}", f"--model={folder}/model.json", "--per=person", f"--output=table:{members}"]):
    raise RuntimeError(f"The table {members} was not written. The cause is printed above.")
display(spark.read.table(members).limit(100))
