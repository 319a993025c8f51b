"""From a reference to thresholds."""
