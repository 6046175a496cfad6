"""Neural networks as recognisers."""
