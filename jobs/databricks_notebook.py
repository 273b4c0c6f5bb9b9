# Databricks notebook source
# MAGIC %md
# MAGIC # Kinds of rankers, with coast_spark
# MAGIC Upload the wheel from `dist/cluster` to a volume, and put its path in the next cell.

# COMMAND ----------

# MAGIC %pip install --no-deps /Volumes/main/default/coast/coast_spark-0.1.0-py3-none-any.whl

# COMMAND ----------

from databricks.sdk.runtime import dbutils, display, displayHTML, spark

import coast_spark as cs

dbutils.widgets.text("table", "", "Table of rankings (empty for synthetic ones)")
dbutils.widgets.text("folder", "/Volumes/main/default/coast", "Folder for the model and the report")
dbutils.widgets.text("output", "coast_scored", "Table to replace with the scores")
table, folder, output = map(dbutils.widgets.get, ("table", "folder", "output"))

# COMMAND ----------

# MAGIC %md
# MAGIC ## Fit
# MAGIC Serverless compute has no cache. For a large table there, add `scratch=folder` so that it is read once.

# COMMAND ----------

rankings = spark.read.table(table) if table else cs.simulate(20_000, items=20, components=4, phi=0.3, spark=spark)
model = cs.fit(rankings)
model.save(f"{folder}/model.json")
display(model.contrasts()[["leaf", "text"]])

# COMMAND ----------

# MAGIC %md
# MAGIC ## Score every row, and look at the oddest

# COMMAND ----------

model.transform(rankings).write.mode("overwrite").saveAsTable(output)
display(spark.read.table(output).orderBy("anomaly_score", ascending=False).limit(20))

# COMMAND ----------

displayHTML(model.report(f"{folder}/report.html", rankings))
