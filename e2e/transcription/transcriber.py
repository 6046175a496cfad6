"""The Transcriber: long-form recognition of any number of recordings, in batches and in bounded memory.

recording ─▶ VAD and segmenter ─▶ chunks ─▶ packer ─▶ windows ─▶ encode ─▶ language ─▶ decode ─▶ stitch
                                              ▲                                          │
                                              └───────────────── omissions ◀─────────────┘
"""

from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from copy import copy
from itertools import chain, islice
from typing import Any

import numpy as np

from e2e.audio.recording import Recording, open_recording
from e2e.formats.segment import Segment
from e2e.formats.transcript import Transcript
from e2e.hypothesis import Hypothesis
from e2e.recognizers.base import PRETRAINED_CLIP_SECONDS, Recognizer
from e2e.search.settings import SearchSettings
from e2e.speakers.base import Diarizer
from e2e.transcription.diarized import DiarizedPass
from e2e.transcription.endpointing import StreamDecoder, StreamingEndpointer, VadEndpointer
from e2e.transcription.groups import Group, GroupDecoder
from e2e.transcription.jobs import Hooks, Job, RecognizeBatch, RunBatch
from e2e.transcription.language import LanguageTracker
from e2e.transcription.packing import Packer, Window
from e2e.transcription.progress import Progress
from e2e.transcription.stitching import join_hypotheses
from e2e.transcription.stream import Stream
from e2e.vad.base import Vad
from e2e.vad.kinds import make_vad
from e2e.vad.segmenter import AudioChunk, Segmenter
from lm.support.errors import InputError

_PACKED_CHUNK_SECONDS = 4.0  # chunks of about a sentence fill windows well, and make readable segments
_PACKED_GROUP_WINDOWS = 4
# With fewer of either, a CPU spends the search on reading the decoder's weights.
_MIN_PACKED_BATCH_WINDOWS = 8
_MIN_PACKED_BATCH_HYPOTHESES = 32


class Transcriber:
    """Turns recordings and streams into transcripts, with a recogniser of any kind.

    It keeps no state between calls, and is cheap to make.

    Args:
        recognizer: The model. It is not changed.
        settings: Search settings to use in place of the model's. Raises InputError if it cannot honour them.
        vad: The voice activity detector that finds speech and pauses. By default the settings name it.
        diarizer: Finds who spoke when in a recording, so that its segments get speakers. Streams get none.
        clip_seconds: The typical length of a chunk. The default follows the model's training clips.
        languages: The codes of the languages that may be detected. The default is all of the model's.
    """

    def __init__(
        self,
        recognizer: Recognizer,
        settings: SearchSettings | None = None,
        vad: Vad | None = None,
        diarizer: Diarizer | None = None,
        *,
        clip_seconds: float | None = None,
        languages: Collection[str] = (),
    ) -> None:
        self.recognizer = recognizer = recognizer if settings is None else recognizer.with_settings(settings)
        is_pretrained = recognizer.origin is not None
        self.vad = vad or make_vad(recognizer.settings.vad, recognizer.is_untouched)
        self.diarizer = diarizer
        self.sample_rate = recognizer.sample_rate
        self.languages = languages
        # An n-best list cannot be divided among a window's chunks.
        window_seconds = recognizer.padded_seconds if recognizer.settings.nbest == 1 else None
        self.packer = Packer(self.sample_rate, window_seconds or 0.0, normalizes_level=is_pretrained)
        self._decoder = GroupDecoder(recognizer, self.packer)
        self.segmenter = Segmenter(
            self.sample_rate,
            _PACKED_CHUNK_SECONDS if window_seconds else clip_seconds or _best_chunk_seconds(recognizer),
            recognizer.longest_seconds,
            self.vad,
            is_for_packing=bool(window_seconds),
        )

    def transcribe(
        self, recording: Recording, recognize: RecognizeBatch | None = None, **hooks: Any
    ) -> Transcript:
        """Return a recording's transcript, or raise InputError. The hooks are those of `transcribe_many`."""
        (result,) = self.transcribe_many([recording], recognize, **hooks)
        if isinstance(result, InputError):
            raise result
        return result

    def transcribe_many(
        self,
        recordings: Iterable[Recording],
        recognize: RecognizeBatch | None = None,
        *,
        run: RunBatch | None = None,
        on_segment: Callable[[Recording, Segment], object] | None = None,
        on_progress: Callable[[Progress], object] | None = None,
        notify: bool = True,
        keep_empty: bool = False,
    ) -> Iterator[Transcript | InputError]:
        """Yield, in order, each recording's transcript or the error that kept it from being read.

        Windows of several recordings share a batch. Recordings are read only as far ahead as that needs.
        Any of the hooks may stop the work by raising an exception.

        Args:
            recognize: Decodes each batch in place of the recogniser, as keyword search does.
            run: Runs each call of the recogniser. A server passes one to move that work to another thread.
            on_segment: Gets each segment of the transcripts as soon as it is final.
            on_progress: Gets a report after each batch, and when a recording is done.
            notify: Whether to log a warning for a recording in which no speech is found.
            keep_empty: Whether a chunk that got no words becomes a segment too, as forced alignment needs.
        """
        hooks = Hooks(recognize, run, on_segment, on_progress, notify, keep_empty)
        if self.diarizer:
            return DiarizedPass(self.diarizer, self.vad, hooks).run(recordings, self._transcribe_all)
        return self._transcribe_all(recordings, hooks)

    def with_diarizer(self, diarizer: Diarizer | None) -> "Transcriber":
        """Return this transcriber with another diarizer. A server's requests to both can share a batch."""
        other = copy(self)
        other.diarizer = diarizer
        return other

    def _transcribe_all(
        self, recordings: Iterable[Recording], hooks: Hooks
    ) -> Iterator[Transcript | InputError]:
        jobs: deque[Job] = deque()
        batch: list[Group] = []

        def run_batch() -> Iterator[Transcript | InputError]:
            self._decoder.decode(batch, hooks)
            for group in batch:
                while jobs[0] is not group.job:
                    yield jobs.popleft().finish()
                group.job.add(self._decoder.credible(group.drafts))
            batch.clear()

        for recording in recordings:
            jobs.append(job := Job(recording, hooks, LanguageTracker(self.languages)))
            for group in self._read_groups(job):
                batch.append(group)
                # A long recording's first segments do not wait for a full batch, if anyone waits for them.
                is_first = not job.chunks and len(group.windows) >= _PACKED_GROUP_WINDOWS
                is_awaited = hooks.on_segment and is_first
                if is_awaited or self._is_full([window for each in batch for window in each.windows]):
                    yield from run_batch()
                    if (done := group.drafts[-1].chunk).end < job.duration and not done.is_whole:
                        job.report_progress(done.end, job.expected_seconds)
            while jobs and not batch:
                yield jobs.popleft().finish()
        yield from run_batch()
        yield from (job.finish() for job in jobs)

    def stream(self, sample_rate: int | None = None) -> Stream:
        """Open a live stream for samples at `sample_rate`, by default the model's."""
        return Stream(self.stream_decoder, self.sample_rate if sample_rate is None else sample_rate)

    def stream_decoder(self) -> StreamDecoder:
        """Return a decoder for one stream: chunk by chunk if the model can, or else from pause to pause."""
        if model := self.recognizer.streaming_model():
            return StreamingEndpointer(model, self.segmenter)
        return VadEndpointer(self.utterance_decoder(), self.segmenter)

    def utterance_decoder(self, run: RunBatch | None = None) -> Callable[[np.ndarray], Hypothesis]:
        """Return a function that recognises the utterances of one stream, and keeps its language.

        An utterance is at the model's rate, and no longer than the segmenter's `max_chunk_seconds`.
        """
        hooks = Hooks(run=run)
        languages = LanguageTracker(self.languages)

        def decode(samples: np.ndarray) -> Hypothesis:
            job = Job(open_recording(samples, self.sample_rate), hooks, languages)
            group = Group(job, list(self.packer.pack(self.segmenter.trim(samples))))
            self._decoder.decode([group], hooks)
            return join_hypotheses([draft.hypothesis for draft in self._decoder.credible(group.drafts)])

        return decode

    def as_clips(self, group: Sequence[AudioChunk], name: str) -> list[Window]:
        """Return neighbouring chunks as the recogniser's input. Their speaker labels begin with `name`."""
        return self._decoder.with_speakers([self.packer.window([chunk]) for chunk in group], name)

    def _read_groups(self, job: Job) -> Iterator[Group]:
        """Yield a job's groups. An error in reading is kept in the job, to be reported in its turn."""
        blocks, spans = job.blocks(self.sample_rate), job.recording.spans
        neighbours = self.segmenter.cut(blocks) if spans is None else self.segmenter.cut_spans(blocks, spans)
        try:
            if self.packer.window_seconds:
                windows = self.packer.pack(chain.from_iterable(neighbours))
                while group := list(islice(windows, _PACKED_GROUP_WINDOWS)):
                    yield Group(job, group)
            else:
                yield from (Group(job, list(self.packer.pack(chunks))) for chunks in neighbours if chunks)
        except InputError as error:
            job.error = error

    def _is_full(self, windows: Sequence[Window]) -> bool:
        if len(windows) >= self.recognizer.settings.batch_size:
            return True
        if padded := self.recognizer.padded_seconds:
            beam = self.recognizer.resolve(self.recognizer.settings).beam or 1
            min_windows = max(_MIN_PACKED_BATCH_WINDOWS, _MIN_PACKED_BATCH_HYPOTHESES // beam)
            return len(windows) >= max(min_windows, self.recognizer.max_batch_seconds / padded)
        return sum(window.seconds for window in windows) >= self.recognizer.max_batch_seconds


def _best_chunk_seconds(recognizer: Recognizer) -> float:
    """Return the typical chunk length. An adapted model still gains from the context of its pretraining."""
    if recognizer.origin is None:
        return recognizer.clip_seconds
    return max(recognizer.clip_seconds, min(2 * recognizer.clip_seconds, PRETRAINED_CLIP_SECONDS))
