"""The fitted model as data, and its file."""
