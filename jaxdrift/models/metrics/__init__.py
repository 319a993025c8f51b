"""A file for each kind of stream, with its sums, its value and its description.

A `Column` watches a distribution. A `Level` watches one number for each window, such as the error.
"""
