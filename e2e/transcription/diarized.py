"""Speaker-attributed transcription: each recording is diarized, and its recognised words get speakers."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from itertools import islice

from e2e.audio.recording import Recording
from e2e.formats.segment import Segment, sorted_by_start
from e2e.formats.transcript import Transcript
from e2e.hypothesis import Hypothesis, join_words
from e2e.speakers.base import Diarization, Diarizer
from e2e.transcription.jobs import Hooks, warn_of_no_speech
from e2e.transcription.progress import Progress
from e2e.transcription.speaker_attribution import SpeakerAttribution
from e2e.transcription.stitching import join_hypotheses
from e2e.vad.base import Vad
from lm.support.errors import InputError

Results = Iterator[Transcript | InputError]


@dataclass(frozen=True)
class _Diarized:
    """A recording that is being recognised. It has one part, or one for each side of a telephone call."""

    recording: Recording
    parts: Sequence[Diarization]
    attributions: Sequence[SpeakerAttribution]


class DiarizedPass:
    """The state of `Transcriber.transcribe_many` when it has a diarizer.

    It wraps the caller's `hooks`, so that they see segments with speakers, and the channels of a telephone
    call as one recording.
    """

    def __init__(self, diarizer: Diarizer, vad: Vad, hooks: Hooks) -> None:
        self._diarizer = diarizer
        self._vad = vad
        self._hooks = hooks
        self._waiting: deque[_Diarized | InputError] = deque()

    def run(
        self, recordings: Iterable[Recording], transcribe: Callable[[Iterable[Recording], Hooks], Results]
    ) -> Results:
        on_segment = self._report_segment if self._hooks.on_segment else None
        hooks = replace(self._hooks, on_segment=on_segment, on_progress=self._report_progress, notify=False)
        results = transcribe(self._diarized_audio(recordings), hooks)
        for first in results:
            while isinstance(diarized := self._waiting[0], InputError):
                yield diarized
                self._waiting.popleft()
            part_results = [first, *islice(results, len(diarized.parts) - 1)]
            self._waiting.popleft()
            errors = [each for each in part_results if isinstance(each, InputError)]
            transcripts = [each for each in part_results if isinstance(each, Transcript)]
            yield errors[0] if errors else self._joined(diarized, transcripts)
        yield from (error for error in self._waiting if isinstance(error, InputError))

    def _diarized_audio(self, recordings: Iterable[Recording]) -> Iterator[Recording]:
        for recording in recordings:
            try:
                parts = self._diarizer.diarize(recording, self._vad)
            except InputError as error:
                self._waiting.append(error)
                continue
            attributions = [SpeakerAttribution(part.turns) for part in parts]
            self._waiting.append(_Diarized(recording, parts, attributions))
            yield from (part.audio for part in parts)

    def _find(self, audio: Recording) -> tuple[_Diarized, int]:
        """Return the recording that `audio` is a part of, and that part's number."""
        return next(
            (diarized, number)
            for diarized in self._waiting
            if isinstance(diarized, _Diarized)
            for number, part in enumerate(diarized.parts)
            if part.audio is audio
        )

    def _report_segment(self, audio: Recording, segment: Segment) -> None:
        """Pass a segment on. Those of a telephone call wait for all its channels, to come in order."""
        diarized, _ = self._find(audio)
        if len(diarized.parts) == 1 and self._hooks.on_segment:
            for labelled in diarized.attributions[0].split(segment):
                self._hooks.on_segment(diarized.recording, labelled)

    def _report_progress(self, progress: Progress) -> None:
        if self._hooks.on_progress:
            diarized, number = self._find(progress.recording)
            seconds = (number * (progress.total_seconds or 0.0) + progress.seconds) / len(diarized.parts)
            self._hooks.on_progress(replace(progress, recording=diarized.recording, seconds=seconds))

    def _joined(self, diarized: _Diarized, transcripts: Sequence[Transcript]) -> Transcript:
        recording = diarized.recording
        segments = sorted_by_start(
            labelled
            for transcript, attribution in zip(transcripts, diarized.attributions, strict=True)
            for segment in transcript.segments
            for labelled in attribution.split(segment)
        )
        turns = sorted_by_start(turn for part in diarized.parts for turn in part.turns)
        joined = replace(transcripts[0], segments=tuple(segments), turns=tuple(turns))
        if len(transcripts) > 1:
            whole = replace(
                join_hypotheses(transcripts),
                text=join_words(segment.text for segment in segments if segment.text),
                words=tuple(word for segment in segments for word in segment.words),
                tokens=(),
                nbest=(),
            )
            merged_fields = {each.name: getattr(whole, each.name) for each in fields(Hypothesis)}
            joined = replace(joined, id=recording.id, channel=recording.channel, **merged_fields)
            if self._hooks.on_segment:
                for segment in segments:
                    self._hooks.on_segment(recording, segment)
        if self._hooks.notify and not joined.text:
            warn_of_no_speech(recording)
        return joined
