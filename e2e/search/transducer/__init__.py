"""Beam search, forced alignment and forward-backward for transducers (RNN-T; Graves, 2012)."""
