"""Transcribing recordings of any length and number, in batches and in bounded memory."""

import logging
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from e2e.audio.reading import Clip
from e2e.audio.recording import Recording
from e2e.hypothesis import Hypothesis
from e2e.search.settings import SearchSettings
from e2e.transcription.transcript import Passage, Transcript, stitch
from e2e.transcription.voices import group_voices
from e2e.vad.energy import FRAMING, measure_activity
from e2e.vad.segmenter import AudioChunk, Segmenter
from lm.support.errors import InputError

log = logging.getLogger(__name__)

_BATCH_SECONDS = 120
_PROGRESS_SECONDS = 600
_UNHEARD_SECONDS = 2.0


class ClipRecognizer(Protocol):
    """What transcribing needs of `e2e.recognizers.base.Recognizer`."""

    sample_rate: int
    clip_seconds: float
    longest_seconds: float
    pools_speakers: bool
    may_stop_early: bool
    settings: SearchSettings

    def recognize(self, clips: Sequence[Clip]) -> list[Hypothesis]: ...


@dataclass
class _Job:
    recording: Recording
    duration: float = 0.0
    passages: list[Passage] = field(default_factory=list)
    error: InputError | None = None

    def groups(self, segmenter: Segmenter) -> Iterator[list[AudioChunk]]:
        try:
            yield from segmenter.cut(self._blocks(segmenter.sample_rate))
        except InputError as error:
            self.error = error

    def _blocks(self, rate: int) -> Iterator[np.ndarray]:
        count = 0
        for block in self.recording.blocks(rate):
            count += len(block)
            if count / rate // _PROGRESS_SECONDS > self.duration // _PROGRESS_SECONDS:
                log.info(f"{self.recording.name}: at minute {count // rate // 60}")
            self.duration = count / rate
            yield block

    def result(self) -> Transcript | InputError:
        in_order = sorted(self.passages, key=lambda passage: passage.start)
        return self.error or Transcript(self.recording, self.duration, stitch(in_order))


class _Batch:
    """Segments that wait to be recognised, from one recording or from many."""

    def __init__(self, recognizer: ClipRecognizer) -> None:
        self._recognizer = recognizer
        self._clips: list[Clip] = []
        self._places: list[tuple[_Job, AudioChunk]] = []

    def add(self, job: _Job, group: Sequence[AudioChunk]) -> None:
        """A group is adapted together and is never divided, so no result depends on the batch size."""
        self._clips += as_clips(self._recognizer, group, str(len(self._clips)))
        self._places += [(job, segment) for segment in group]

    def is_full(self) -> bool:
        seconds = sum(segment.end - segment.start for _, segment in self._places)
        return len(self._clips) >= self._recognizer.settings.batch_size or seconds >= _BATCH_SECONDS

    def flush(self) -> None:
        while self._clips:
            heard = zip(self._places, self._recognizer.recognize(self._clips), strict=True)
            self._clips, self._places = [], []
            for (job, segment), hypothesis in heard:
                rest = unheard(self._recognizer, segment, hypothesis)
                job.passages.append(
                    Passage.place(hypothesis, segment.start, rest.start if rest else segment.end)
                )
                if rest:
                    self.add(job, [rest])


def unheard(recognizer: ClipRecognizer, segment: AudioChunk, hypothesis: Hypothesis) -> AudioChunk | None:
    """What follows the last word, if that is too much speech for the word's time to be merely wrong."""
    if not (recognizer.may_stop_early and hypothesis.words):
        return None
    rate, end = recognizer.sample_rate, max(hypothesis.words[-1].end, FRAMING.frame_seconds)
    loud = measure_activity(segment.samples, rate).loud[round(end / FRAMING.frame_seconds) :]
    if loud.sum() * FRAMING.frame_seconds < _UNHEARD_SECONDS:
        return None
    return AudioChunk(segment.start + end, segment.end, segment.samples[round(end * rate) :])


def as_clips(recognizer: ClipRecognizer, group: Sequence[AudioChunk], name: str) -> list[Clip]:
    """Neighbouring segments in one voice get one speaker, whose name begins with `name`."""
    segments = [segment.samples for segment in group]
    voices = group_voices(segments, recognizer.sample_rate) if recognizer.pools_speakers else [0] * len(group)
    return [Clip(samples, speaker=f"{name}-{voice}") for samples, voice in zip(segments, voices, strict=True)]


def transcribe_all(
    recognizer: ClipRecognizer, recordings: Iterable[Recording]
) -> Iterator[Transcript | InputError]:
    """For each recording in turn its transcript, or why it could not be read."""
    segmenter = Segmenter(recognizer.sample_rate, recognizer.clip_seconds, recognizer.longest_seconds)
    batch, jobs = _Batch(recognizer), deque[_Job]()
    for recording in recordings:
        jobs.append(job := _Job(recording))
        for group in job.groups(segmenter):
            batch.add(job, group)
            if batch.is_full():
                batch.flush()
                while jobs[0] is not job:
                    yield jobs.popleft().result()
    batch.flush()
    yield from (job.result() for job in jobs)


def transcribe_one(recognizer: ClipRecognizer, recording: Recording) -> Transcript:
    (result,) = transcribe_all(recognizer, [recording])
    if isinstance(result, InputError):
        raise result
    return result
