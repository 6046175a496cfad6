"""The Transcriber: long-form recognition of any number of recordings, in batches and in bounded memory.

recording ─▶ speech_chunks (VAD) ─▶ batches ─▶ recogniser ─▶ stitch ─▶ Transcript
"""

import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

import numpy as np

from e2e.audio.reading import Clip
from e2e.audio.recording import Recording
from e2e.formats.transcript import Transcript
from e2e.hypothesis import Hypothesis
from e2e.recognizers.base import Recognizer
from e2e.search.settings import SearchSettings
from e2e.transcription.endpointing import StreamDecoder, TokenEndpointer, VadEndpointer
from e2e.transcription.speaker_clustering import cluster_speakers
from e2e.transcription.stitching import ChunkHypothesis, build_transcript, stitch
from e2e.transcription.stream import Stream
from e2e.vad.base import FRAMING, Vad
from e2e.vad.energy import EnergyVad
from e2e.vad.segmenter import AudioChunk, Segmenter
from lm.support.errors import InputError

log = logging.getLogger(__name__)

_MAX_BATCH_SECONDS = 120
_PROGRESS_INTERVAL_SECONDS = 600
_MIN_UNTRANSCRIBED_SECONDS = 2.0  # less speech after the last word may only mean that its time is wrong

Extra = TypeVar("Extra")
RecognizeBatch = Callable[[Sequence[Clip]], list[Hypothesis]]
"""A function that stands in for `Recognizer.recognize`."""


@dataclass(frozen=True)
class DecodedChunk(Generic[Extra]):
    """A chunk with its hypothesis, whose times count from the chunk's start, and the decoder's own result."""

    chunk: AudioChunk
    hypothesis: Hypothesis
    extra: Extra


@dataclass
class _Job:
    """A recording whose transcript is being collected."""

    recording: Recording
    duration: float = 0.0
    chunks: list[ChunkHypothesis] = field(default_factory=list)
    error: InputError | None = None

    def blocks(self, sample_rate: int) -> Iterator[np.ndarray]:
        """Yield the recording's samples, while measuring its duration and logging the progress."""
        samples_read = 0
        for block in self.recording.blocks(sample_rate):
            samples_read += len(block)
            seconds = samples_read / sample_rate
            if seconds // _PROGRESS_INTERVAL_SECONDS > self.duration // _PROGRESS_INTERVAL_SECONDS:
                log.info(f"{self.recording.name}: transcribing minute {int(seconds // 60)}.")
            self.duration = seconds
            yield block

    def result(self) -> Transcript | InputError:
        return self.error or build_transcript(self.recording, self.duration, stitch(self.chunks))


class Transcriber:
    """Turns recordings and streams into transcripts, with a recogniser of any kind.

    It keeps no state between calls, and is cheap to make.

    Args:
        recognizer: The model. It is not changed.
        settings: Search settings to use in place of the model's. Raises InputError if it cannot honour them.
        vad: The voice activity detector that finds speech and pauses. The default is `EnergyVad`.
        clip_seconds: The typical length of a chunk. The default is that of the model's training clips.
    """

    def __init__(
        self,
        recognizer: Recognizer,
        settings: SearchSettings | None = None,
        vad: Vad | None = None,
        *,
        clip_seconds: float | None = None,
    ) -> None:
        self.recognizer = recognizer if settings is None else recognizer.with_settings(settings)
        self.vad = EnergyVad() if vad is None else vad
        self.sample_rate = self.recognizer.sample_rate
        self.segmenter = Segmenter(
            self.sample_rate,
            clip_seconds or self.recognizer.clip_seconds,
            self.recognizer.longest_seconds,
            self.vad,
        )

    def transcribe(self, recording: Recording, recognize: RecognizeBatch | None = None) -> Transcript:
        """Return a recording's transcript, or raise InputError if it cannot be read.

        `recognize` runs each batch in place of the recogniser's own method. A server passes one to move
        that work to another thread, to report drafts, or to stop by raising an exception.
        """
        (result,) = self.transcribe_many([recording], recognize)
        if isinstance(result, InputError):
            raise result
        return result

    def transcribe_many(
        self, recordings: Iterable[Recording], recognize: RecognizeBatch | None = None
    ) -> Iterator[Transcript | InputError]:
        """Yield, in order, each recording's transcript or the error that kept it from being read.

        Chunks of several recordings share a batch. Recordings are read only as far ahead as that needs.
        """
        recognize = recognize or self.recognizer.recognize
        jobs: deque[_Job] = deque()
        batch: list[tuple[_Job, list[AudioChunk]]] = []
        for recording in recordings:
            jobs.append(job := _Job(recording))
            for group in filter(None, self._read_groups(job)):
                batch.append((job, group))
                if self._is_full([chunk for _, chunks in batch for chunk in chunks]):
                    self._run_batch(batch, recognize)
                    batch = []
                    while jobs[0] is not job:
                        yield jobs.popleft().result()
            while jobs and not batch:
                yield jobs.popleft().result()
        self._run_batch(batch, recognize)
        yield from (job.result() for job in jobs)

    def stream(self, sample_rate: int | None = None) -> Stream:
        """Open a live stream for samples at `sample_rate`, by default the model's."""
        return Stream(self.stream_decoder, self.sample_rate if sample_rate is None else sample_rate)

    def stream_decoder(self) -> StreamDecoder:
        """Return a decoder for one stream: chunk by chunk if the model can, or else from pause to pause."""
        if model := self.recognizer.streaming_model():
            return TokenEndpointer(model, self.vad, self.sample_rate)
        return VadEndpointer(self.transcribe, self.segmenter)

    def speech_chunks(self, recording: Recording) -> Iterator[list[AudioChunk]]:
        """Yield the chunks of a recording that hold speech, in groups of neighbours.

        A group covers up to 90 seconds. Chunks that were cut where there is no pause overlap.
        """
        return self.segmenter.cut(recording.blocks(self.sample_rate))

    def decode_chunks(
        self, recording: Recording, decode: Callable[[Sequence[Clip]], Iterable[tuple[Hypothesis, Extra]]]
    ) -> Iterator[DecodedChunk[Extra]]:
        """Run the caller's own `decode` on each group of `speech_chunks`, as keyword search does.

        `decode` returns a hypothesis and anything else for each clip. Speech that a hypothesis leaves out
        at its end comes again as a later chunk, so the chunks are not always in order of time.
        """
        for group in filter(None, self.speech_chunks(recording)):
            yield from (decoded for _, decoded in self._decode_groups([group], decode))

    def as_clips(self, group: Sequence[AudioChunk], name: str) -> list[Clip]:
        """Return a group's chunks as the recogniser's input, with speaker labels that begin with `name`.

        For a recogniser that adapts to the speaker, the chunks are clustered by voice.
        """
        samples = [chunk.samples for chunk in group]
        if not self.recognizer.pools_speakers:
            return [Clip(each, speaker=f"{name}-0") for each in samples]
        clusters = zip(samples, cluster_speakers(samples, self.sample_rate), strict=True)
        return [Clip(each, speaker=f"{name}-{cluster}") for each, cluster in clusters]

    def _read_groups(self, job: _Job) -> Iterator[list[AudioChunk]]:
        """Yield a job's `speech_chunks`. An error in reading is kept in the job, to be reported in turn."""
        try:
            yield from self.speech_chunks(replace(job.recording, blocks=job.blocks))
        except InputError as error:
            job.error = error

    def _is_full(self, chunks: Sequence[AudioChunk]) -> bool:
        seconds = sum(chunk.end - chunk.start for chunk in chunks)
        return len(chunks) >= self.recognizer.settings.batch_size or seconds >= _MAX_BATCH_SECONDS

    def _run_batch(self, batch: Sequence[tuple[_Job, list[AudioChunk]]], recognize: RecognizeBatch) -> None:
        """Recognise groups of chunks together, and add each hypothesis to its group's job."""

        def decode(clips: Sequence[Clip]) -> list[tuple[Hypothesis, None]]:
            return [(hypothesis, None) for hypothesis in recognize(clips)]

        for index, decoded in self._decode_groups([group for _, group in batch], decode):
            job, _ = batch[index]
            job.chunks.append(
                ChunkHypothesis.shifted(decoded.hypothesis, decoded.chunk.start, decoded.chunk.end)
            )

    def _decode_groups(
        self,
        groups: Sequence[list[AudioChunk]],
        decode: Callable[[Sequence[Clip]], Iterable[tuple[Hypothesis, Extra]]],
    ) -> Iterator[tuple[int, DecodedChunk[Extra]]]:
        """Decode groups as one batch, and then their untranscribed tails. Yields each result's group too.

        Speaker adaptation pools the clips of a group. No group is divided, and no two share a speaker
        label, so no result depends on the batch size.
        """
        pending = list(enumerate(groups))
        while pending:
            clips = [clip for n, (_, group) in enumerate(pending) for clip in self.as_clips(group, str(n))]
            chunks = [(index, chunk) for index, group in pending for chunk in group]
            pending = []
            for (index, chunk), (hypothesis, extra) in zip(chunks, decode(clips), strict=True):
                if tail := self._untranscribed_tail(chunk, hypothesis):
                    pending.append((index, [tail]))
                    chunk = replace(chunk, end=tail.start)
                yield index, DecodedChunk(chunk, hypothesis, extra)

    def _untranscribed_tail(self, chunk: AudioChunk, hypothesis: Hypothesis) -> AudioChunk | None:
        """Return the audio after the last word, if the model stopped early and left speech there."""
        if not (self.recognizer.may_stop_early and hypothesis.words):
            return None
        last_word_end = max(hypothesis.words[-1].end, FRAMING.frame_seconds)
        speech = self.vad.classify_frames(chunk.samples, self.sample_rate).speech
        seconds_left = speech[round(last_word_end / FRAMING.frame_seconds) :].sum() * FRAMING.frame_seconds
        if seconds_left < _MIN_UNTRANSCRIBED_SECONDS:
            return None
        samples = chunk.samples[round(last_word_end * self.sample_rate) :]
        return AudioChunk(chunk.start + last_word_end, chunk.end, samples)
