"""Kernels that count pairs in one block of rankings."""
