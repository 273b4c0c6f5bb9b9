"""The fitted model as data: how it is fitted, stored and applied to rankings."""
