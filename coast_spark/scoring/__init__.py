"""From a model and new rankings to score columns: for a table, a Spark expression or one person."""
