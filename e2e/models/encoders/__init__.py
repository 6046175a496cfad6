"""Acoustic encoders, which map features to a shorter sequence of hidden states."""
