"""Telling a corpus's layout, and reading its transcripts."""

from e2e.data.importers.layouts import read_corpus

__all__ = ["read_corpus"]
