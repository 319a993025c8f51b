"""From raw cells to numbers, times and units."""
