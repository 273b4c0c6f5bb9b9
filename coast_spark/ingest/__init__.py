"""From a table's rows to validated, packed blocks of rankings."""
