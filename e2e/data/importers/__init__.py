"""Corpus importers. `read_corpus` detects a corpus's layout and reads its transcripts."""

from e2e.data.importers.layouts import read_corpus

__all__ = ["read_corpus"]
