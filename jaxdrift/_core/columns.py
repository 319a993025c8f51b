"""The column names that say what a column is for, in lower case."""

TIME_NAMES = frozenset({"time", "timestamp", "datetime", "date", "ts", "step"})
KEY_NAMES = frozenset({"stream", "series", "key", "name", "metric", "model", "host"})
