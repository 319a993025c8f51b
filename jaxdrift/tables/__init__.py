"""Users' files as typed frames."""
