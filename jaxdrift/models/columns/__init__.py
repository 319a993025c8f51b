"""Streams that watch a distribution. Each kind has a file, which works on all the streams of that kind at once."""
