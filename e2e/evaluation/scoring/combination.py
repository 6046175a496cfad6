"""System combination of hypothesis files by ROVER, and writing the result as JSON Lines or CTM."""

import json
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from e2e.evaluation.scoring.matching import read_matched
from e2e.evaluation.scoring.rates import Metric
from e2e.evaluation.scoring.resegmentation import timed_units
from e2e.evaluation.scoring.rover import MAX_WORDS, Rover
from e2e.evaluation.scoring.rules import TextRules
from e2e.evaluation.scoring.sources import Source
from e2e.formats import Segment
from e2e.formats.nist import recording_field
from e2e.hypothesis import Word
from lm.support.errors import InputError


def combine(
    sources: Sequence[Source], rover: Rover, normalize: TextRules, allow_missing: bool = False
) -> list[Segment]:
    """Return each utterance's voted transcript. In a script without spaces, the vote is on characters."""
    matched = read_matched(sources, normalize, allow_missing, with_word_times=True)
    metric = Metric.for_references([systems[0].text for systems in matched])
    combined = []
    for systems in matched:
        candidates = [_voting_units(system, lambda text: metric.split(normalize(text))) for system in systems]
        if max(map(len, candidates)) > MAX_WORDS:
            raise InputError(
                f"{systems[0].id}: has more than {MAX_WORDS:,} {metric.unit}s. Cut it into parts."
            )
        words = tuple(rover.combine(candidates))
        text = metric.join(word.text for word in words)
        combined.append(replace(systems[0], text=text, words=words))
    return combined


def _voting_units(transcript: Segment, split: Callable[[str], list[str]]) -> list[Word]:
    """Return the units that one system votes with, once their confidences are checked."""
    for word in transcript.words:
        if not 0 <= word.confidence <= 1:
            raise InputError(f"{transcript.id}: the confidence of {word.text} is not from 0 to 1.")
    return timed_units(transcript, split)


def jsonl_lines(transcripts: Sequence[Segment]) -> Iterator[str]:
    for transcript in transcripts:
        words = []
        for word in transcript.words:
            numbers = {"start": word.start, "end": word.end, "confidence": word.confidence}
            known = {name: round(value, 3) for name, value in numbers.items() if math.isfinite(value)}
            words.append({"text": word.text} | known)
        row = {"id": transcript.id, "text": transcript.text, "speaker": transcript.speaker, "words": words}
        yield json.dumps(row, ensure_ascii=False)


def ctm_lines(transcripts: Sequence[Segment]) -> Iterator[str]:
    for transcript in transcripts:
        name = recording_field(str(transcript.id))
        for word in transcript.words:
            if math.isnan(word.start):
                raise InputError(
                    f"{transcript.id}: no system gave a time for {word.text}. Use --format jsonl."
                )
            yield f"{name} 1 {word.start:.3f} {word.end - word.start:.3f} {word.text} {word.confidence:.3f}"
