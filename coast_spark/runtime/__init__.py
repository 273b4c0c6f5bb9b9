"""What every layer stands on: errors, options, messages, the Spark session and its executors."""
