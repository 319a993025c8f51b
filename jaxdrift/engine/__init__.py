"""Running a pure step over a fleet of streams."""
