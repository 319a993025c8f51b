"""Streams that watch one number for each window, such as the error. Each has a file, for all models at once."""
