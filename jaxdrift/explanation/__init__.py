"""Where two tables differ: in which columns, and in which segments of their rows."""
