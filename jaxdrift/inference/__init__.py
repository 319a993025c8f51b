"""Permutation tests, and the search for a change in a window or a table."""
