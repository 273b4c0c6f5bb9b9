"""A model in words, pictures, HTML and SQL."""
