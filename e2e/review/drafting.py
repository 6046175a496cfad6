"""Writing a model's drafts into a project. The work is stored batch by batch, so it resumes after a stop."""

import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

from e2e.audio.reading import stream_audio
from e2e.audio.recording import Recording, open_recording
from e2e.formats.segment import Segment
from e2e.formats.transcript import Transcript
from e2e.hypothesis import Word, join_words
from e2e.project.edits import with_earlier_renamings, with_earlier_replacements
from e2e.project.recordings import ProjectRecording, get_recording, store_recording
from e2e.project.segments import ProjectSegment, Status, find_segment, select_segments, store_segment
from e2e.project.store import Project
from e2e.project.text_changes import single_spaced, timed_words
from e2e.transcription.progress import Progress
from e2e.transcription.transcriber import Transcriber
from lm.support.errors import InputError

log = logging.getLogger(__name__)

_DISPUTED_CONFIDENCE = 0.4  # of a person's word that the model recognises otherwise


class Drafter:
    """Drafts and redrafts a project's recordings with one model.

    Args:
        model: The id that `Project.model_id` gave the transcriber's model and settings.
        on_progress: Gets each recording's name, and the seconds of it that are done.
    """

    def __init__(
        self,
        project: Project,
        transcriber: Transcriber,
        model: int,
        on_progress: Callable[[str, float], object] = lambda name, seconds: None,
    ) -> None:
        self._project = project
        self._transcriber = transcriber
        self._model = model
        self._on_progress = on_progress

    def draft(self, recordings: Sequence[ProjectRecording]) -> Iterator[InputError]:
        """Cut and transcribe what is left of these recordings. Yield the error of each that fails."""
        # Speakers keep their labels only if the whole recording is diarized again.
        resumes = self._transcriber.diarizer is None
        jobs = [_FirstDraft(self._project, each, self._model, resumes) for each in recordings]
        return self._run(self._transcriber, jobs)

    def redraft(self, recordings: Sequence[ProjectRecording]) -> Iterator[InputError]:
        """Recognise each segment of `stale_segments` again, and leave its boundaries and speaker alone."""
        jobs = [_Redraft(self._project, each, self._model) for each in recordings]
        return self._run(self._transcriber.with_diarizer(None), jobs)

    def _run(
        self, transcriber: Transcriber, jobs: Iterable["_FirstDraft | _Redraft"]
    ) -> Iterator[InputError]:
        by_name = {job.recording.name: job for job in jobs}

        def save_batch(progress: Progress) -> None:
            job = by_name[progress.recording.id]
            job.save()
            self._on_progress(job.recording.name, job.offset + progress.seconds)

        results = transcriber.transcribe_many(
            (job.audio() for job in by_name.values()),
            on_segment=lambda audio, segment: by_name[audio.id].recognised.append(segment),
            on_progress=save_batch,
            notify=False,
            keep_empty=True,
        )
        for job, result in zip(by_name.values(), results, strict=True):
            if isinstance(result, InputError):
                job.save()
                yield result
            else:
                job.save(result)


def stale_segments(project: Project, recording: ProjectRecording, model: int) -> list[ProjectSegment]:
    """Return the segments that this model has yet to recognise.

    They are the unchecked ones, and the checked ones of dev and test, which give the model's error rate.
    """
    condition = """recording = ? AND model IS NOT ?
                   AND (status = 'unchecked' OR (status = 'checked' AND split != 'train')) ORDER BY start"""
    with project.reading() as connection:
        return select_segments(connection, condition, [recording.id, model])


def audio_of(
    project: Project, recording: ProjectRecording, start: float = 0.0, end: float | None = None
) -> Recording:
    """Return a recording, or a stretch of it, as the Transcriber takes it."""
    path = recording.audio(project.folder)
    if not (start or end):
        return replace(open_recording(path), id=recording.name)
    duration = None if end is None else end - start
    return Recording(recording.name, partial(stream_audio, path, offset=start, duration=duration))


def shifted_words(words: Iterable[Word], seconds: float) -> tuple[Word, ...]:
    return tuple(replace(word, start=word.start + seconds, end=word.end + seconds) for word in words)


class _FirstDraft:
    """A recording whose segments are being made, from `offset` seconds on."""

    def __init__(self, project: Project, recording: ProjectRecording, model: int, resumes: bool) -> None:
        self.recording = recording
        self.offset = min(recording.drafted_until, max(0.0, recording.duration - 0.1)) if resumes else 0.0
        self.recognised: list[Segment] = []
        self._project = project
        self._model = model

    def audio(self) -> Recording:
        return audio_of(self._project, self.recording, self.offset)

    def save(self, whole: Transcript | None = None) -> None:
        """Store the segments so far. With the `whole` transcript, the recording is done."""
        if not (self.recognised or whole):
            return
        segments = [self._new_segment(each) for each in self.recognised]
        language = whole.language if whole else self.recognised[0].language
        self.recognised.clear()
        with self._project.writing() as connection:
            stored = get_recording(connection, self.recording.id)
            for segment in segments:
                if segment.seconds > 0 and segment.start + segment.end > 2 * self.recording.drafted_until:
                    segment = with_earlier_renamings(connection, segment)
                    store_segment(connection, with_earlier_replacements(connection, segment))
            until = max([stored.drafted_until, *(segment.end for segment in segments)])
            stored = replace(stored, language=language or stored.language, drafted_until=until)
            store_recording(connection, replace(stored, is_drafted=whole is not None))
        if whole and not until:
            log.warning(f"{self.recording.absolute_path}: no speech was found, so it has no segments.")

    def _new_segment(self, recognised: Segment) -> ProjectSegment:
        start, end = (round(self.offset + time, 3) for time in recognised.span)
        text = single_spaced(recognised.text)
        assert self.recording.id is not None
        segment = ProjectSegment(
            recording=self.recording.id,
            start=start,
            end=end,
            speaker=recognised.speaker,
            model=self._model,
            text=text,
            words=shifted_words(recognised.words, self.offset),
            drafts={self._model: text},
        )
        return segment.with_drawn_split(self.recording.digest)


class _Redraft:
    """A recording whose stale segments are being recognised again."""

    offset = 0.0

    def __init__(self, project: Project, recording: ProjectRecording, model: int) -> None:
        self.recording = recording
        self.recognised: list[Segment] = []
        self._project = project
        self._model = model
        self._waiting: deque[ProjectSegment] = deque()

    def audio(self) -> Recording:
        self._waiting.extend(stale_segments(self._project, self.recording, self._model))
        spans = [(segment.start, segment.end) for segment in self._waiting]
        return replace(audio_of(self._project, self.recording), spans=spans)

    def save(self, whole: Transcript | None = None) -> None:
        """Store the segments that recognition has passed. With the `whole` transcript, that is all."""
        reached = self.recognised[-1].span[0] if self.recognised else 0.0
        with self._project.writing() as connection:
            while self._waiting and (whole or self._waiting[0].end <= reached):
                asked = self._waiting.popleft()
                self.recognised[:] = [each for each in self.recognised if each.span[1] > asked.start]
                current = find_segment(connection, asked.id)
                # One whose boundaries were edited meanwhile stays stale, for the next redraft.
                if current and (current.start, current.end) == (asked.start, asked.end):
                    redrafted = self._redrafted(current)
                    if redrafted.text != current.text:
                        redrafted = with_earlier_replacements(connection, redrafted)
                    store_segment(connection, redrafted)

    def _redrafted(self, segment: ProjectSegment) -> ProjectSegment:
        """Note the model's draft. It replaces the text only if no person has written or checked that."""
        sources = [each for each in self.recognised if each.span[0] < segment.end]
        words = tuple(
            word
            for source in sources
            for word in source.words
            if segment.start <= (word.start + word.end) / 2 <= segment.end
        )
        text = single_spaced(join_words(words, " ".join(source.text for source in sources)))
        segment = replace(segment, model=self._model, drafts={**segment.drafts, self._model: text})
        if segment.status != Status.UNCHECKED:
            return segment
        if not segment.is_edited:
            return replace(segment, text=text, words=words)
        agreed = [replace(word, confidence=1.0) for word in words]
        return replace(
            segment, words=timed_words(segment.text, agreed, segment.start, segment.end, _DISPUTED_CONFIDENCE)
        )
