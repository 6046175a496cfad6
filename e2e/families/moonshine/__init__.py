"""Useful Sensors' Moonshine: a Transformer encoder and decoder that read samples, and need no padding."""
