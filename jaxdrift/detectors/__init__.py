"""The detector contract, then one file per method."""
