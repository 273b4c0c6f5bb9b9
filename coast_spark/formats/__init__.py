"""Files and tables in and out, with no knowledge of what a ranking is."""
