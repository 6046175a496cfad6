"""Decoding, resampling, channels, recordings, noise and reverberation."""
