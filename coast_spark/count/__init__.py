"""Pair counts: the kernels, and the engines that run them over every block."""
