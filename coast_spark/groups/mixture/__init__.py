"""Groups by a Plackett-Luce mixture. `fit.py` runs the stages, and `search.py` says who computes what."""
