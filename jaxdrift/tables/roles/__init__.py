"""Which column is the time, which name the streams, and which hold values."""
