"""Descriptors, distances and the kernels of permutation tests."""
