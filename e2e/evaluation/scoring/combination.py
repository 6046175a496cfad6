"""Combining files of hypotheses by vote."""

import json
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from e2e.evaluation.scoring.placement import timed_units
from e2e.evaluation.scoring.rates import CER, Metric
from e2e.evaluation.scoring.rover import MAX_WORDS, Voting
from e2e.evaluation.scoring.sources import Source
from e2e.evaluation.scoring.transcripts import read_matched
from e2e.formats import Segment
from e2e.hypothesis import Word
from lm.support.errors import InputError


def combine(
    sources: Sequence[Source], voting: Voting, normalize: Callable[[str], str], allow_missing: bool = False
) -> list[Segment]:
    """Where a script does not mark its words, the vote is on characters."""
    matched = read_matched(sources, normalize, allow_missing, timed=True)
    metric = Metric.suiting([systems[0].text for systems in matched])
    combined = []
    for systems in matched:
        ballots = [_units(system, lambda text: metric.split(normalize(text))) for system in systems]
        if max(map(len, ballots)) > MAX_WORDS:
            raise InputError(
                f"{systems[0].id}: has more than {MAX_WORDS:,} {metric.unit}s. Cut it into parts."
            )
        words = tuple(voting.combine(ballots))
        text = ("" if metric == CER else " ").join(word.text for word in words)
        combined.append(replace(systems[0], text=text, words=words))
    return combined


def _units(transcript: Segment, split: Callable[[str], list[str]]) -> list[Word]:
    for word in transcript.words:
        if not 0 <= word.confidence <= 1:
            raise InputError(f"{transcript.id}: the confidence of {word.text} is not from 0 to 1.")
    return timed_units(transcript, split)


def jsonl_lines(transcripts: Sequence[Segment]) -> Iterator[str]:
    for transcript in transcripts:
        words = []
        for word in transcript.words:
            numbers = {"start": word.start, "end": word.end, "confidence": word.confidence}
            words.append(
                {"text": word.text} | {k: round(v, 3) for k, v in numbers.items() if math.isfinite(v)}
            )
        row = {"id": transcript.id, "text": transcript.text, "speaker": transcript.speaker, "words": words}
        yield json.dumps(row, ensure_ascii=False)


def ctm_lines(transcripts: Sequence[Segment]) -> Iterator[str]:
    for transcript in transcripts:
        name = "_".join(str(transcript.id).split())
        for word in transcript.words:
            if math.isnan(word.start):
                raise InputError(
                    f"{transcript.id}: no system gave a time for {word.text}. Use --format jsonl."
                )
            yield f"{name} 1 {word.start:.3f} {word.end - word.start:.3f} {word.text} {word.confidence:.3f}"
