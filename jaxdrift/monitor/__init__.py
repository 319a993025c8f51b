"""Named streams over time: alarms, status and checkpoints."""
