"""The rules for every read and write: where a location is, what its files mean, and what may be replaced."""
