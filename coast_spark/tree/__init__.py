"""Choosing splits, growing the tree and cutting it back."""
