"""The default detector and its parts."""
