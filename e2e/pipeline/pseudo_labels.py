"""Pseudo-labels: a teacher's transcripts of unlabelled audio. Each is stored as soon as it is made."""

import logging
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from e2e.audio.ids import UniqueIds, default_id
from e2e.audio.reading import estimate_duration, stream_audio
from e2e.audio.recording import Recording
from e2e.data.importers.corpus import SPLITS
from e2e.data.manifest import Utterance
from e2e.evaluation.progress import ProgressLogger, format_duration
from e2e.formats.segment import Segment
from e2e.outputs.journal import append_to_journal, read_journal
from e2e.pipeline.context import RunContext
from e2e.pipeline.unlabeled import LabeledAudio, Span, UnlabeledAudio, overlaps
from e2e.recognizers.base import Recognizer
from e2e.transcription.transcriber import Transcriber
from lm.support.errors import InputError

log = logging.getLogger(__name__)

_MIN_CONFIDENCE = 0.5
_MIN_UNLABELED_SECONDS = 0.5  # a file with less that lacks a transcript is not decoded


class _Enough(Exception):
    """The time for labelling is over, or there are as many labels as training can use."""


def write_pseudo_labels(
    context: RunContext,
    teacher: Recognizer,
    audio: Sequence[UnlabeledAudio],
    journal: Path,
    max_seconds: float = math.inf,
    max_audio_seconds: float = math.inf,
) -> None:
    """Add the teacher's segments to the `journal`, until the audio, the time or the need for more ends.

    A journal belongs to one teacher. Audio that has a transcript in any of the run's splits is left out.
    """
    deadline = time.monotonic() + max_seconds
    labeled = _labeled_audio(context)
    reached = {row["audio"]: row["end"] for row in read_journal(journal, {"audio", "end"})}
    audio_seconds = sum(row["end"] - row["start"] for row in _rows(journal))
    log_now_and_then = ProgressLogger()

    def store(recording: Recording, segment: Segment) -> None:
        nonlocal audio_seconds
        start, end = (round(offsets[recording.id] + each, 3) for each in segment.span)
        if not overlaps((start, end), transcribed[recording.id]):
            fields = {"text": segment.text, "confidence": segment.confidence}
            append_to_journal(journal, {"audio": recording.id, "start": start, "end": end} | fields)
            audio_seconds += end - start

    def stop_if_enough(_: object) -> None:
        log_now_and_then(f"Labelled {format_duration(audio_seconds)} of speech.")
        if time.monotonic() > deadline or audio_seconds >= max_audio_seconds:
            raise _Enough

    offsets: dict[str, float] = {}
    transcribed: dict[str, list[tuple[float, float]]] = {}

    def recordings() -> Iterator[Recording]:
        for each in audio:
            name = str(each.path)
            done = reached.get(name, 0.0)
            spans = labeled.spans_in(each.path)
            left = (estimate_duration(each.path) or math.inf) - done
            if left - (0 if each.spans else _total_seconds(spans)) > _MIN_UNLABELED_SECONDS:
                transcribed[name] = spans
                offsets[name] = 0.0 if each.spans else done
                recording = Recording(name, partial(stream_audio, each.path, offset=offsets[name]))
                yield replace(
                    recording, spans=each.spans and [span for span in each.spans if span[0] >= done]
                )

    results = Transcriber(teacher).transcribe_many(
        recordings(), on_segment=store, on_progress=stop_if_enough, notify=False
    )
    try:
        for error in (result for result in results if isinstance(result, InputError)):
            log.warning(f"{error} It is not labelled.")
    except _Enough:
        pass


def confident_labels(context: RunContext, journal: Path, share: float) -> list[Utterance]:
    """Return the most confident `share` of a journal's audio, with normalised text.

    Text with a letter that the transcripts lack, such as a numeral that was not spelled out, is left out. So
    is audio that has got a transcript since it was labelled, or is no longer among the unlabelled audio.
    """
    labeled = _labeled_audio(context)
    transcribed = cache(lambda name: labeled.spans_in(Path(name)))
    allowed = {str(each.path): each.spans or [(0.0, math.inf)] for each in context.unlabeled}
    rows = [
        row
        for row in _rows(journal)
        if overlaps(span := (row["start"], row["end"]), allowed.get(row["audio"], ()))
        and not overlaps(span, transcribed(row["audio"]))
    ]
    seconds_left = share * sum(row["end"] - row["start"] for row in rows)
    profile = context.profile
    ids = UniqueIds()
    utterances = []
    for row in sorted(rows, key=lambda row: -row["confidence"]):
        text = context.normalizer(row["text"])
        can_be_written = profile.is_spaceless or set(text.replace(" ", "")) <= profile.alphabet
        if seconds_left > 0 and row["confidence"] >= _MIN_CONFIDENCE and text and can_be_written:
            name = ids.claim(f"pseudo-{default_id(row['audio'], row['start'])}")
            duration = round(row["end"] - row["start"], 3)
            utterances.append(Utterance(name, row["audio"], text, duration, row["start"]))
            seconds_left -= duration
    return utterances


def unlabeled_seconds(context: RunContext) -> float:
    """Estimate how much of the run's unlabelled audio really has no transcript in any split."""
    labeled = _labeled_audio(context)

    def seconds_in(audio: UnlabeledAudio) -> float:
        if audio.spans:
            return _total_seconds(audio.spans)
        return max(0.0, estimate_duration(audio.path) - _total_seconds(labeled.spans_in(audio.path)))

    return sum(map(seconds_in, context.unlabeled))


def _total_seconds(spans: Sequence[Span]) -> float:
    return sum(end - start for start, end in spans)


def _labeled_audio(context: RunContext) -> LabeledAudio:
    return LabeledAudio(each for split in SPLITS for each in context.utterances(split))


def _rows(journal: Path) -> Iterator[dict[str, Any]]:
    return read_journal(journal, {"audio", "start", "end", "text", "confidence"})
