"""Error rates, their intervals, and voting."""
