"""Reading a transcript file of any format into `Transcript`s, which every writer takes."""

import json
import logging
import math
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from e2e.formats import phrases, rttm
from e2e.formats.document import Document, transcript_lines
from e2e.formats.reading import detect_format, read_segments
from e2e.formats.segment import Segment, mean_confidence, sorted_by_start
from e2e.formats.transcript import Transcript
from e2e.formats.writing import OUTPUT_FORMATS, Detail
from e2e.hypothesis import Word, join_words, word_spans
from lm.support.errors import InputError

log = logging.getLogger(__name__)

_TIER_FORMATS = ("elan", "textgrid")
_SECONDS_FOR_A_CHARACTER = 0.07  # of speech at a usual rate


def read_transcripts(path: Path, format: str | None = None, tier: str | None = None) -> list[Transcript]:
    """Return a transcript for each recording that a file is about. Its segments may lack their times."""
    lines = list(transcript_lines(path))
    document = Document(path, lines, tier=tier)
    format = format or ("rttm" if rttm.is_rttm(document) else detect_format(document))
    wholes = list(rttm.read_rttm(document) if format == "rttm" else read_segments(document, format))
    if format in _TIER_FORMATS:
        log.info(f"{path}: read the tiers {', '.join(document.tiers_read)}.")
        wholes = _with_word_tiers(wholes, Document(path, lines, tier="words"), format)
    by_recording: dict[str, list[Segment]] = defaultdict(list)
    for whole in wholes:
        by_recording[whole.recording or whole.id or path.stem] += _divided(whole)
    if not by_recording:
        raise InputError(f"{path}: holds no transcript.")
    facts = _recording_facts(line for _, line in lines) if format in ("json", "jsonl") else {}
    return [_transcript(name, own, facts.get(name, {}), path) for name, own in by_recording.items()]


def details_of(transcript: Transcript) -> Detail:
    """Return what a transcript holds."""
    is_timed = all(segment.start is not None for segment in transcript.segments)
    present = {
        Detail.WORDS: transcript.text,
        Detail.SPEAKERS: any(segment.speaker for segment in transcript.segments),
        Detail.START_TIMES | Detail.END_TIMES: is_timed,
        Detail.WORD_TIMES: transcript.words,
        Detail.CONFIDENCES: any(word.confidence != 1 for word in transcript.words),
    }
    details = Detail(0)
    for detail, is_present in present.items():
        if is_present:
            details |= detail
    return details


def fitted_to_format(
    transcripts: Iterable[Transcript], format: str, source: str | Path
) -> Iterator[Transcript]:
    """Yield the transcripts with what the writer of `format` needs, and then say what that cannot hold."""
    holds, needs = OUTPUT_FORMATS[format].holds, OUTPUT_FORMATS[format].needs
    lost = Detail(0)
    has_guessed_times = False
    for transcript in transcripts:
        details = details_of(transcript)
        lost |= details & ~holds
        lacking = needs & ~details
        if Detail.START_TIMES in lacking:
            raise InputError(
                f"{source}: has text without times, and {format} needs them. Time it first: "
                f"e2e align MODEL AUDIO {source} --format {format}"
            )
        if Detail.SPEAKERS in lacking and transcript.segments:
            raise InputError(f"{source}: names no speakers, and {format} holds nothing else.")
        if transcript.turns and Detail.WORDS in needs:
            raise InputError(
                f"{source}: says who spoke but not what, and {format} needs the words. Recognise them: "
                f"e2e transcribe MODEL AUDIO --turns {source} --format {format}"
            )
        if transcript.turns and format in ("eaf", "textgrid"):  # they keep no interval without a label
            labelled = (replace(turn, text=turn.speaker or "") for turn in transcript.turns)
            transcript = replace(transcript, segments=tuple(labelled))
        if Detail.WORD_TIMES in needs and not all(each.words for each in transcript.segments):
            words = (word for each in transcript.segments for word in each.words or _evenly_timed(each))
            transcript = replace(transcript, words=tuple(words))
            has_guessed_times = True
        yield transcript
    if has_guessed_times:
        log.warning(f"{source}: has no word times, so they are spread evenly. e2e align finds the true ones.")
    if lost:
        names = ", ".join(str(detail.name).lower().replace("_", " ") for detail in lost)
        log.warning(f"The format {format} cannot hold these, so they are left out: {names}.")


def _divided(whole: Segment) -> Iterator[Segment]:
    """Yield a segment's parts or phrases, each with its own words, whose times count from the recording's."""
    words = deque(_timed_words(whole))
    for part in phrases.divided(whole):
        own = _take_words(words, part.text) if words else _timed_words(part)
        confidence = mean_confidence(own) if own else 1.0
        yield replace(part, words=own, parts=(), confidence=confidence)


def _timed_words(segment: Segment) -> tuple[Word, ...]:
    if any(math.isnan(word.start + word.end) for word in segment.words):
        return ()
    offset = segment.start or 0.0
    return tuple(replace(word, start=offset + word.start, end=offset + word.end) for word in segment.words)


def _take_words(words: deque[Word], text: str) -> tuple[Word, ...]:
    """Remove and return the first words if they spell `text`. A text that was edited since has none."""
    letters = "".join(text.split())
    taken = []
    while words and letters.startswith(word_letters := "".join(words[0].text.split())):
        letters = letters.removeprefix(word_letters)
        taken.append(words.popleft())
    return () if letters else tuple(taken)


def _with_word_tiers(segments: list[Segment], word_tiers: Document, format: str) -> list[Segment]:
    """Give each segment the words that a tier of words has for its time and speaker."""
    by_speaker: dict[str | None, deque[Segment]] = defaultdict(deque)
    with suppress(InputError):  # there is no such tier
        for word in read_segments(word_tiers, format):
            by_speaker[word.speaker].append(word)
    with_words = []
    for segment in segments:
        start, end = segment.span
        waiting = by_speaker[segment.speaker if segment.speaker in by_speaker else None]
        words = []
        while waiting and sum(waiting[0].span) / 2 <= end:
            word = waiting.popleft()
            words.append(Word(word.text, word.span[0] - start, word.span[1] - start, 1.0))
        with_words.append(replace(segment, words=tuple(words)))
    return with_words


def _recording_facts(lines: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Return the rows that `write_json` wrote, by their ids. They know more than their segments do."""
    facts = {}
    for line in lines:
        with suppress(ValueError, TypeError, KeyError):
            if (row := json.loads(line))["version"]:
                facts[row["id"]] = row
                facts[Path(row["audio_filepath"]).stem] = row
    return facts


def _transcript(name: str, segments: list[Segment], facts: dict[str, Any], path: Path) -> Transcript:
    if all(segment.start is not None for segment in segments):
        segments = list(map(_with_end, sorted_by_start(segments)))
    is_rttm = all(segment.speaker and not segment.text for segment in segments)
    segments = [segment for segment in segments if segment.text or is_rttm]
    if len({segment.side for segment in segments}) > 1:
        segments = [replace(each, speaker=each.speaker or f"Channel {each.side}") for each in segments]
    audio = facts.get("audio_filepath")
    return Transcript(
        join_words(segment.text for segment in segments if segment.text),
        words=tuple(word for segment in segments for word in segment.words),
        language=facts.get("language"),
        segments=tuple(segments),
        duration=max([facts.get("duration") or 0.0, *(segment.end or 0.0 for segment in segments)]),
        id=name,
        audio_path=str((path.parent / audio).absolute()) if isinstance(audio, str) else None,
        turns=tuple(segments) if is_rttm else (),
    )


def _with_end(segment: Segment) -> Segment:
    """Estimate an end that the file leaves open, as it may for its last paragraph."""
    if segment.end is not None:
        return segment
    return replace(segment, end=(segment.start or 0.0) + _SECONDS_FOR_A_CHARACTER * len(segment.text))


def _evenly_timed(segment: Segment) -> Iterator[Word]:
    start, end = segment.span
    for first, stop in word_spans(segment.text):
        word_start, word_end = (start + (end - start) * at / len(segment.text) for at in (first, stop))
        yield Word(segment.text[first:stop], word_start, word_end, 1.0)
