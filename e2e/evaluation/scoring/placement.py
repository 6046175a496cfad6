"""Sharing out the words of a whole recording among the reference's utterances."""

import logging
import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import accumulate

from rapidfuzz.distance import Levenshtein

from e2e.evaluation.scoring.rates import CER, Metric
from e2e.formats import Segment
from e2e.formats.choices import first_choice
from e2e.formats.nist import is_ignored
from e2e.formats.segment import in_order
from e2e.hypothesis import Word

log = logging.getLogger(__name__)


def joined(segments: Sequence[Segment]) -> Segment:
    """One segment whose words' times, if all have them, count from the start of the recording."""
    segments = [segment for segment in in_order(segments) if segment.text]
    text, words = " ".join(segment.text for segment in segments), []
    if all(segment.words for segment in segments):
        words = [_shifted(word, segment.start or 0.0) for segment in segments for word in segment.words]
        if len({segment.channel for segment in segments}) > 1:
            words.sort(key=lambda word: word.start)
            text = " ".join(word.text for word in words)
    return Segment(text, speaker=segments[0].speaker if segments else None, words=tuple(words))


def _shifted(word: Word, seconds: float) -> Word:
    return replace(word, start=word.start + seconds, end=word.end + seconds) if seconds else word


def timed_units(segment: Segment, split: Callable[[str], list[str]]) -> list[Word]:
    """A word that normalises to several shares its time among them. Bare text is fully confident."""
    units = [unit for word in segment.words for unit in _shared(word, split(word.text))]
    if [unit.text for unit in units] == (texts := split(segment.text)):
        return units
    return [Word(text, math.nan, math.nan, 1.0) for text in texts]


def _shared(word: Word, parts: list[str]) -> list[Word]:
    step = (word.end - word.start) / max(len(parts), 1)
    return [
        Word(p, word.start + n * step, word.start + (n + 1) * step, word.confidence)
        for n, p in enumerate(parts)
    ]


def by_time(utterances: Sequence[Segment], heard: Sequence[Segment]) -> list[Segment]:
    """As in sclite, a word belongs to the first utterance that ends after its middle, or else to the last."""
    ends = list(accumulate((utterance.end or 0.0 for utterance in utterances), max))
    words = joined(heard).words
    homes = [min(bisect_right(ends, (word.start + word.end) / 2), len(ends) - 1) for word in words]
    return _pieces(utterances, words, homes, " ")


def by_text(
    utterances: Sequence[Segment], heard: Sequence[Segment], normalize: Callable[[str], str]
) -> list[Segment]:
    """Cut along the best alignment of the whole, so that where either side was cut changes no count."""
    whole = joined(_outside([u for u in utterances if is_ignored(u.text)], heard))
    if len(utterances) == 1 and not utterances[0].start:
        return [replace(whole, id=utterances[0].id, speaker=None)]
    metric = Metric.suiting([utterance.text for utterance in utterances])
    said = [
        (unit, home)
        for home, utterance in enumerate(utterances)
        if not is_ignored(utterance.text)
        for unit in metric.split(normalize(_a_wording(utterance.text)))
    ]
    units = timed_units(whole, lambda text: metric.split(normalize(text)))
    homes = [next((n for n, u in enumerate(utterances) if not is_ignored(u.text)), 0)] * len(units)
    for step in (
        Levenshtein.opcodes([unit for unit, _ in said], [unit.text for unit in units]) if said else ()
    ):
        for n in range(step.dest_end - step.dest_start):
            place = max(step.src_start - 1, 0) if step.tag == "insert" else step.src_start + n
            homes[step.dest_start + n] = said[place][1]
    return _pieces(utterances, units, homes, "" if metric == CER else " ")


def _a_wording(text: str) -> str:
    return first_choice(text) if text.count("{") == text.count("}") else text


def _outside(ignored: list[Segment], heard: Sequence[Segment]) -> list[Segment]:
    """Without the words in ignored stretches. Their times are guessed from those of their segments."""
    kept = []
    for segment in heard:
        if ignored and segment.start is not None and segment.end is not None:
            words = _shared(Word("", segment.start, segment.end, 1.0), segment.text.split())
            spans = [(s.start or 0.0, s.end or 0.0) for s in ignored]
            texts = [w.text for w in words if not any(a <= (w.start + w.end) / 2 < b for a, b in spans)]
            segment = replace(segment, text=" ".join(texts), words=())
        elif ignored and segment is heard[0]:
            log.warning("The hypothesis has no times, so its words in ignored stretches count as errors.")
        kept.append(segment)
    return kept


def _pieces(
    utterances: Sequence[Segment], words: Sequence[Word], homes: list[int], gap: str
) -> list[Segment]:
    shares: list[list[Word]] = [[] for _ in utterances]
    for word, home in zip(words, homes, strict=True):
        shares[home].append(_shifted(word, -(utterances[home].start or 0.0)))
    return [
        Segment(gap.join(word.text for word in share), id=utterance.id, words=tuple(share))
        for utterance, share in zip(utterances, shares, strict=True)
    ]
