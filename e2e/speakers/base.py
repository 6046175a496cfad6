"""The interface of a diarizer."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from e2e.audio.recording import Recording
from e2e.formats.segment import Segment
from e2e.vad.base import Vad


@dataclass(frozen=True)
class Diarization:
    """Audio that is to be recognised, and its speakers' turns: segments with a speaker and no text."""

    audio: Recording
    turns: Sequence[Segment]


class Diarizer(Protocol):
    """Finds who spoke when. It runs before recognition, and knows nothing of the recogniser."""

    def check(self, recordings: Sequence[Recording]) -> None:
        """Raise InputError for what can be known to fail before any work, such as a missing model."""

    def diarize(self, recording: Recording, vad: Vad) -> list[Diarization]:
        """Return one diarization of the whole recording, or one for each channel that has its own speaker."""


def numbered_name(index: int) -> str:
    """Return the name of the unknown speaker who is the `index`-th to speak, counted from 0."""
    return f"Speaker {index + 1}"
