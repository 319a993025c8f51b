"""From a log's cells to rows that have a model and a window, each counted once."""
