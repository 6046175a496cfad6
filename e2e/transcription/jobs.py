"""One recording's way through the Transcriber: collecting its transcript, and reporting to the caller."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from e2e.audio.reading import estimate_duration
from e2e.audio.recording import Recording
from e2e.formats.segment import Segment
from e2e.formats.transcript import Transcript
from e2e.hypothesis import Hypothesis
from e2e.transcription.language import LanguageTracker
from e2e.transcription.omissions import Draft
from e2e.transcription.packing import Window
from e2e.transcription.progress import Progress
from e2e.transcription.stitching import ChunkHypothesis, build_transcript, stitch
from lm.support.errors import InputError

log = logging.getLogger(__name__)

RecognizeBatch = Callable[[Sequence[Window]], list[Hypothesis]]
"""A function that stands in for `Recognizer.recognize`."""
RunBatch = Callable[[Callable[[Sequence[Any]], list[Any]], Sequence[Any]], list[Any]]
"""A function that takes a function and a batch of items, and returns that function's result for each."""


@dataclass(frozen=True)
class Hooks:
    """The caller's functions and options, as `Transcriber.transcribe_many` describes them."""

    recognize: RecognizeBatch | None = None
    run: RunBatch | None = None
    on_segment: Callable[[Recording, Segment], object] | None = None
    on_progress: Callable[[Progress], object] | None = None
    notify: bool = True
    keep_empty: bool = False


@dataclass
class Job:
    """A recording whose transcript is being collected."""

    recording: Recording
    hooks: Hooks
    languages: LanguageTracker
    started: float = field(default_factory=time.monotonic)
    duration: float = 0.0
    chunks: list[ChunkHypothesis] = field(default_factory=list)
    reported_chunks: int = 0
    error: InputError | None = None

    @cached_property
    def expected_seconds(self) -> float | None:
        """The recording's length before it has been read, if its file tells."""
        return (estimate_duration(self.recording.path) or None) if self.recording.path else None

    def blocks(self, sample_rate: int) -> Iterator[np.ndarray]:
        """Yield the recording's samples, while measuring its duration."""
        samples_read = 0
        for block in self.recording.blocks(sample_rate):
            samples_read += len(block)
            self.duration = samples_read / sample_rate
            yield block

    def add(self, drafts: Iterable[Draft]) -> None:
        """Add the next chunks, and report all but the last, which the one after it may overlap."""
        new = [ChunkHypothesis(each.chunk.start, each.chunk.end, each.hypothesis) for each in drafts]
        self.chunks[self.reported_chunks :] = stitch([*self.chunks[self.reported_chunks :], *new])
        self._report_segments(max(0, len(self.chunks) - 1))

    def report_progress(self, seconds: float, total_seconds: float | None) -> None:
        if self.hooks.on_progress:
            self.hooks.on_progress(
                Progress(self.recording, seconds, total_seconds, time.monotonic() - self.started)
            )

    def finish(self) -> Transcript | InputError:
        if self.error:
            return self.error
        self._report_segments(len(self.chunks))
        self.report_progress(self.duration, self.duration)
        transcript = build_transcript(self.recording, self.duration, self.chunks)
        transcript = replace(transcript, segments=tuple(filter(self._is_wanted, transcript.segments)))
        if self.hooks.notify and not transcript.text:
            warn_of_no_speech(self.recording)
        return transcript

    def _report_segments(self, stop: int) -> None:
        if self.hooks.on_segment:
            segments = (chunk.as_segment() for chunk in self.chunks[self.reported_chunks : stop])
            for segment in filter(self._is_wanted, segments):
                self.hooks.on_segment(self.recording, segment)
        self.reported_chunks = stop

    def _is_wanted(self, segment: Segment) -> bool:
        return bool(segment.text) or self.hooks.keep_empty


def warn_of_no_speech(recording: Recording) -> None:
    log.warning(f"{recording.name}: no speech was found, so the transcript is empty.")
