"""Networks that run on torch."""
