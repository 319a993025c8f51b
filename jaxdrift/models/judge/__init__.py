"""From the table of windows to the boundaries of each stream's segments."""
