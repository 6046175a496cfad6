"""Grapheme-to-phoneme (G2P) conversion: pronunciations for the words that a lexicon lacks."""

from e2e.baselines.pronunciation.model import Pronouncer

__all__ = ["Pronouncer"]
