"""The released import path of `e2e.formats`."""

from e2e.formats import DATA_SUFFIXES, FORMATS, SUFFIXES, Segment, read_transcript, strip_markup, structure_in

__all__ = [
    "DATA_SUFFIXES",
    "FORMATS",
    "SUFFIXES",
    "Segment",
    "read_transcript",
    "strip_markup",
    "structure_in",
]
