"""Keyword spotting: ``KeywordSearch(e2e.load("run"), ["refund", "jane doe"]).find("call.wav")``."""

from e2e.keywords.search import KeywordSearch

__all__ = ["KeywordSearch"]
