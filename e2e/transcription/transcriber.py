"""The Transcriber: long-form recognition of any number of recordings, in batches and in bounded memory.

recording ─▶ VAD and segmenter ─▶ chunks ─▶ packer ─▶ windows ─▶ encode ─▶ language ─▶ decode ─▶ stitch
                                              ▲                                          │
                                              └───────────────── omissions ◀─────────────┘
"""

import logging
import time
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, islice
from typing import Any

import numpy as np

from e2e.audio.reading import audio_info
from e2e.audio.recording import Recording, open_recording
from e2e.formats.segment import Segment, mean_confidence
from e2e.formats.transcript import Transcript
from e2e.hypothesis import Hypothesis
from e2e.recognizers.base import Recognizer
from e2e.recognizers.neural import NeuralRecognizer
from e2e.search.settings import SearchSettings
from e2e.transcription.endpointing import StreamDecoder, TokenEndpointer, VadEndpointer
from e2e.transcription.language import LanguageTracker
from e2e.transcription.omissions import Draft
from e2e.transcription.packing import Packer, Window
from e2e.transcription.progress import Progress
from e2e.transcription.speaker_clustering import cluster_speakers
from e2e.transcription.stitching import ChunkHypothesis, build_transcript, join_hypotheses, stitch
from e2e.transcription.stream import Stream
from e2e.vad.base import Vad
from e2e.vad.kinds import make_vad
from e2e.vad.segmenter import AudioChunk, Segmenter
from lm.support.errors import InputError

log = logging.getLogger(__name__)

_PACKED_CHUNK_SECONDS = 4.0  # chunks of about a sentence fill windows well, and make readable segments
_PACKED_GROUP_WINDOWS = 4
_MIN_PACKED_BATCH_WINDOWS = 8  # with fewer, a CPU spends the search on reading the decoder's weights

_MAX_DECODINGS = 4  # of any stretch of speech
_MIN_OMISSION_SECONDS = 1.0  # less speech between two words may only mean that their times are wrong
_MIN_TRANSLATED_OMISSION_SECONDS = 3.0  # a translation follows the speech less closely

_MIN_DOUBTFUL_CONFIDENCE = 0.6
_MAX_DOUBTFUL_NO_SPEECH_PROB = 0.3

RecognizeBatch = Callable[[Sequence[Window]], list[Hypothesis]]
"""A function that stands in for `Recognizer.recognize`."""
RunBatch = Callable[[Callable[[Sequence[Any]], list[Any]], Sequence[Any]], list[Any]]
"""A function that takes a function and a batch of items, and returns that function's result for each."""


@dataclass(frozen=True)
class EncodedWindow:
    """A window's samples, what the recogniser's `encode` made of them, and the language to decode them in."""

    samples: np.ndarray
    encoded: Any
    language: str | None


@dataclass(frozen=True)
class _Hooks:
    """The caller's functions, as `Transcriber.transcribe_many` describes them."""

    recognize: RecognizeBatch | None = None
    run: RunBatch | None = None
    on_segment: Callable[[Recording, Segment], object] | None = None
    on_progress: Callable[[Progress], object] | None = None
    notify: bool = True


@dataclass
class _Job:
    """A recording whose transcript is being collected."""

    recording: Recording
    hooks: _Hooks
    languages: LanguageTracker
    started: float = field(default_factory=time.monotonic)
    duration: float = 0.0
    chunks: list[ChunkHypothesis] = field(default_factory=list)
    reported_chunks: int = 0
    error: InputError | None = None

    @cached_property
    def expected_seconds(self) -> float | None:
        """The recording's length before it has been read, if its file tells."""
        try:
            return audio_info(self.recording.path).duration if self.recording.path else None
        except InputError:
            return None  # reading will report it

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
        if self.hooks.notify and not transcript.text:
            log.warning(f"{self.recording.name}: no speech was found, so the transcript is empty.")
        return transcript

    def _report_segments(self, stop: int) -> None:
        if self.hooks.on_segment:
            for chunk in self.chunks[self.reported_chunks : stop]:
                self.hooks.on_segment(self.recording, chunk.as_segment())
        self.reported_chunks = stop


@dataclass
class _Group:
    """Neighbouring windows of one recording, with a draft for each of their chunks.

    A group is never divided between batches. All that looks beyond one window stays within it, or looks
    only back: speaker adaptation, the language, and the packing of omissions. So no result depends on
    the batch size.
    """

    job: _Job
    windows: list[Window]
    """The windows that are still to be decoded."""
    drafts: list[Draft] = field(init=False)
    languages: LanguageTracker | None = None
    """The evidence on the language up to this group's end, once it has been encoded."""

    def __post_init__(self) -> None:
        self.drafts = [Draft(chunk) for window in self.windows for chunk in window.chunks]

    def draft_of(self, chunk: AudioChunk) -> Draft:
        """Return the draft of a chunk, or of the chunk that an omission is a part of."""
        return next(draft for draft in self.drafts if draft.chunk is (chunk.parent or chunk))


class Transcriber:
    """Turns recordings and streams into transcripts, with a recogniser of any kind.

    It keeps no state between calls, and is cheap to make.

    Args:
        recognizer: The model. It is not changed.
        settings: Search settings to use in place of the model's. Raises InputError if it cannot honour them.
        vad: The voice activity detector that finds speech and pauses. By default the settings name it.
        clip_seconds: The typical length of a chunk. The default is that of the model's training clips.
        languages: The codes of the languages that may be detected. The default is all of the model's.
    """

    def __init__(
        self,
        recognizer: Recognizer,
        settings: SearchSettings | None = None,
        vad: Vad | None = None,
        *,
        clip_seconds: float | None = None,
        languages: Collection[str] = (),
    ) -> None:
        self.recognizer = recognizer = recognizer if settings is None else recognizer.with_settings(settings)
        is_pretrained = recognizer.origin is not None
        self.vad = vad or make_vad(recognizer.settings.vad, is_pretrained)
        self.sample_rate = recognizer.sample_rate
        self.languages = languages
        # An n-best list cannot be divided among a window's chunks.
        window_seconds = recognizer.padded_seconds if recognizer.settings.nbest == 1 else None
        self.packer = Packer(self.sample_rate, window_seconds or 0.0, normalizes_level=is_pretrained)
        self.segmenter = Segmenter(
            self.sample_rate,
            _PACKED_CHUNK_SECONDS if window_seconds else clip_seconds or recognizer.clip_seconds,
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
        """
        hooks = _Hooks(recognize, run, on_segment, on_progress, notify)
        jobs: deque[_Job] = deque()
        batch: list[_Group] = []

        def run_batch() -> Iterator[Transcript | InputError]:
            self._decode_groups(batch, hooks)
            for group in batch:
                while jobs[0] is not group.job:
                    yield jobs.popleft().finish()
                group.job.add(self._credible(group.drafts))
            batch.clear()

        for recording in recordings:
            jobs.append(job := _Job(recording, hooks, LanguageTracker(self.languages)))
            for group in self._read_groups(job):
                batch.append(group)
                if self._is_full([window for each in batch for window in each.windows]):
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
            return TokenEndpointer(model, self.vad, self.sample_rate)
        decode = self.utterance_decoder()
        return VadEndpointer(
            lambda recording: decode(np.concatenate(list(recording.blocks(self.sample_rate)))), self.segmenter
        )

    def utterance_decoder(self, run: RunBatch | None = None) -> Callable[[np.ndarray], Hypothesis]:
        """Return a function that recognises the utterances of one stream, and keeps its language.

        An utterance is at the model's rate, and no longer than the segmenter's `max_chunk_seconds`.
        """
        hooks = _Hooks(run=run)
        languages = LanguageTracker(self.languages)

        def decode(samples: np.ndarray) -> Hypothesis:
            job = _Job(open_recording(samples, self.sample_rate), hooks, languages)
            group = _Group(job, list(self.packer.pack(self.segmenter.trim(samples))))
            self._decode_groups([group], hooks)
            return join_hypotheses([draft.hypothesis for draft in self._credible(group.drafts)])

        return decode

    def as_clips(self, group: Sequence[AudioChunk], name: str) -> list[Window]:
        """Return neighbouring chunks as the recogniser's input. Their speaker labels begin with `name`."""
        return self._with_speakers([self.packer.window([chunk]) for chunk in group], name)

    def decode_in_language(self, windows: Sequence[EncodedWindow]) -> list[Hypothesis]:
        """Return each window's hypothesis. The windows of a language are searched together."""
        by_language = defaultdict(list)
        for number, window in enumerate(windows):
            by_language[window.language].append(number)
        hypotheses: dict[int, Hypothesis] = {}
        for language, numbers in by_language.items():
            settings = self.recognizer.settings.with_defaults(language=language)
            found = self.recognizer.decode([windows[number].encoded for number in numbers], settings)
            hypotheses.update(zip(numbers, found, strict=True))
        return [hypotheses[number] for number in range(len(windows))]

    def _read_groups(self, job: _Job) -> Iterator[_Group]:
        """Yield a job's groups. An error in reading is kept in the job, to be reported in its turn."""
        neighbours = self.segmenter.cut(job.blocks(self.sample_rate))
        try:
            if self.packer.window_seconds:
                windows = self.packer.pack(chain.from_iterable(neighbours))
                while group := list(islice(windows, _PACKED_GROUP_WINDOWS)):
                    yield _Group(job, group)
            else:
                yield from (_Group(job, list(self.packer.pack(chunks))) for chunks in neighbours if chunks)
        except InputError as error:
            job.error = error

    def _is_full(self, windows: Sequence[Window]) -> bool:
        if len(windows) >= self.recognizer.settings.batch_size:
            return True
        if padded := self.recognizer.padded_seconds:
            return len(windows) >= max(_MIN_PACKED_BATCH_WINDOWS, self.recognizer.max_batch_seconds / padded)
        return sum(window.seconds for window in windows) >= self.recognizer.max_batch_seconds

    def _decode_groups(self, groups: Sequence[_Group], hooks: _Hooks) -> None:
        """Fill in the groups' drafts: decode their windows as one batch, and then whatever was left out."""
        spellings = (
            self.recognizer.tokenizer.spellings if isinstance(self.recognizer, NeuralRecognizer) else None
        )
        for decoding in range(_MAX_DECODINGS):
            if not (groups := [group for group in groups if group.windows]):
                return
            hypotheses = iter(self._recognize(groups, hooks))
            for group in groups:
                for window in group.windows:
                    for chunk, found in zip(
                        window.chunks, window.unpack(next(hypotheses), spellings), strict=True
                    ):
                        group.draft_of(chunk).add(found)
                        if len(window.chunks) == 1:
                            group.draft_of(chunk).decoded_alone.add((chunk.start, chunk.end))
                # What was left out even among other omissions gets a window to itself.
                packer = self.packer if decoding == 0 else replace(self.packer, window_seconds=0.0)
                group.windows = list(packer.pack(self._omissions(self._credible(group.drafts))))

    def _omissions(self, drafts: Sequence[Draft]) -> list[AudioChunk]:
        if not self.recognizer.may_stop_early:
            return []
        is_translation = self.recognizer.settings.task == "translate"
        min_seconds = _MIN_TRANSLATED_OMISSION_SECONDS if is_translation else _MIN_OMISSION_SECONDS
        return [omission for draft in drafts for omission in draft.omissions(min_seconds)]

    def _recognize(self, groups: Sequence[_Group], hooks: _Hooks) -> list[Hypothesis]:
        """Return a hypothesis for each window of the groups."""
        clips = [
            clip for n, group in enumerate(groups) for clip in self._with_speakers(group.windows, str(n))
        ]
        if hooks.recognize:
            return hooks.recognize(clips)
        run = hooks.run or (lambda function, items: function(items))
        encodings = iter(run(self.recognizer.encode, clips))
        windows = []
        for group in groups:
            encoded = list(islice(encodings, len(group.windows)))
            samples = [window.samples for window in group.windows]
            windows += map(EncodedWindow, samples, encoded, self._choose_languages(group, encoded))
        return run(self.decode_in_language, windows)

    def _choose_languages(self, group: _Group, encoded: Sequence[Any]) -> list[str | None]:
        """Return the language of each of a group's windows, or None if the model detects none."""
        stretches = [
            (self.recognizer.language_probabilities(encoding) or {}, window.seconds)
            for encoding, window in zip(encoded, group.windows, strict=True)
        ]
        if group.languages is None:
            for stretch in stretches:
                group.job.languages.observe(*stretch)
            group.languages = deepcopy(group.job.languages)
        given = self.recognizer.settings.language
        return [given or group.languages.language_of(*stretch) for stretch in stretches]

    def _with_speakers(self, windows: Sequence[Window], name: str) -> list[Window]:
        """Label the windows' speakers. For a recogniser that adapts to them, they are clustered by voice."""
        clusters = [0] * len(windows)
        if self.recognizer.pools_speakers:
            clusters = cluster_speakers([window.samples for window in windows], self.sample_rate)
        return [replace(each, speaker=f"{name}-{n}") for each, n in zip(windows, clusters, strict=True)]

    def _credible(self, drafts: Sequence[Draft]) -> Sequence[Draft]:
        """Return the drafts without those that the VAD doubts, if the model doubts their words too."""
        doubtful = [draft.hypothesis for draft in drafts if draft.chunk.is_doubtful]
        words = [word for hypothesis in doubtful for word in hypothesis.words]
        if not words or self.recognizer.settings.vad == "off":
            return drafts
        no_speech = max((each.diagnostics.no_speech_prob for each in doubtful if each.diagnostics), default=0)
        if mean_confidence(words) >= _MIN_DOUBTFUL_CONFIDENCE and no_speech <= _MAX_DOUBTFUL_NO_SPEECH_PROB:
            return drafts
        return [draft for draft in drafts if not draft.chunk.is_doubtful]
