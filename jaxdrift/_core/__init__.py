"""Pieces that every layer shares: parameters, precision and randomness."""
