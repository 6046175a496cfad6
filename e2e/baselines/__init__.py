"""The classic recognisers, dynamic time warping (DTW) and GMM-HMMs, and grapheme-to-phoneme conversion."""
