"""Telling a broken input from a world that has moved."""
