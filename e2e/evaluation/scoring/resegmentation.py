"""Resegmentation: dividing a whole recording's hypothesis among the reference's utterances."""

import logging
import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import accumulate

from e2e.evaluation.scoring.rates import WER, Metric
from e2e.evaluation.scoring.rules import TextRules
from e2e.formats import Segment
from e2e.formats.alternatives import first_alternative
from e2e.formats.nist import is_ignored
from e2e.formats.segment import sorted_by_start
from e2e.hypothesis import Word
from e2e.text.anchors import opcodes

log = logging.getLogger(__name__)


def resegment_by_time(utterances: Sequence[Segment], hypothesis: Sequence[Segment]) -> list[Segment]:
    """Return the hypothesis cut into the `utterances`, by the times of its words.

    As in sclite, a word belongs to the first utterance that ends after its midpoint, or else to the last.
    """
    ends = list(accumulate((utterance.end or 0.0 for utterance in utterances), max))
    words = concatenate(hypothesis).words
    assignment = [min(bisect_right(ends, _midpoint(word)), len(ends) - 1) for word in words]
    return _distribute(utterances, words, assignment, WER)


def resegment_by_alignment(
    utterances: Sequence[Segment], hypothesis: Sequence[Segment], rules: TextRules
) -> list[Segment]:
    """Return the hypothesis cut into the `utterances`, along its Levenshtein alignment with all of them.

    This is minimum-WER segmentation (Matusov et al., 2005): where either side was cut changes no count.
    """
    ignored = [utterance for utterance in utterances if is_ignored(utterance.text)]
    whole = concatenate(drop_ignored_words(ignored, hypothesis))
    if len(utterances) == 1 and not utterances[0].start:
        return [replace(whole, id=utterances[0].id, speaker=None)]
    metric = Metric.for_references([utterance.text for utterance in utterances])
    scored = [index for index, utterance in enumerate(utterances) if not is_ignored(utterance.text)]
    reference_units: list[str] = []
    utterance_of_unit: list[int] = []
    references = [_first_alternative(utterances[index].text) for index in scored]
    for index, reference in zip(scored, references, strict=True):
        split = metric.split(rules(reference))
        reference_units += split
        utterance_of_unit += [index] * len(split)
    if rules.rewrites_hypotheses:  # first, so that no cut parts the words of a number
        whole = replace(whole, text=rules.match(whole.text, " ".join(references)))
    units = timed_units(whole, lambda text: metric.split(rules(text)))
    assignment = [scored[0] if scored else 0] * len(units)
    if reference_units:
        for edit in opcodes(reference_units, [unit.text for unit in units]):
            for offset in range(edit.dest_end - edit.dest_start):
                # An inserted unit stays with the reference unit before it.
                source = max(edit.src_start - 1, 0) if edit.tag == "insert" else edit.src_start + offset
                assignment[edit.dest_start + offset] = utterance_of_unit[source]
    return _distribute(utterances, units, assignment, metric)


def concatenate(segments: Sequence[Segment]) -> Segment:
    """Join segments into one. If all have word times, it has them too, counted from the recording's start."""
    segments = [segment for segment in sorted_by_start(segments) if segment.text]
    text = " ".join(segment.text for segment in segments)
    words = []
    if all(segment.words for segment in segments):
        words = [_shifted(word, segment.start or 0.0) for segment in segments for word in segment.words]
        if len({segment.channel for segment in segments}) > 1:
            words.sort(key=lambda word: word.start)
            text = " ".join(word.text for word in words)
    return Segment(text, speaker=segments[0].speaker if segments else None, words=tuple(words))


def timed_units(segment: Segment, split: Callable[[str], list[str]]) -> list[Word]:
    """Split a segment into scoring units (words or characters), each with a time and a confidence.

    A word that splits into several units shares its time among them. If the segment's words do not spell
    its text, the times are NaN and the confidences 1.
    """
    units = [unit for word in segment.words for unit in _split_evenly(word, split(word.text))]
    texts = split(segment.text)
    if [unit.text for unit in units] == texts:
        return units
    return [Word(text, math.nan, math.nan, 1.0) for text in texts]


def _midpoint(word: Word) -> float:
    return (word.start + word.end) / 2


def _shifted(word: Word, seconds: float) -> Word:
    return replace(word, start=word.start + seconds, end=word.end + seconds) if seconds else word


def _split_evenly(word: Word, texts: list[str]) -> list[Word]:
    step = (word.end - word.start) / max(len(texts), 1)
    return [
        Word(text, word.start + n * step, word.start + (n + 1) * step, word.confidence)
        for n, text in enumerate(texts)
    ]


def _first_alternative(text: str) -> str:
    """Resolve each ``{ a / b }`` to its first branch. Unbalanced braces are reported later."""
    return first_alternative(text) if text.count("{") == text.count("}") else text


def drop_ignored_words(ignored: list[Segment], hypothesis: Sequence[Segment]) -> list[Segment]:
    """Remove the words in the `ignored` regions, taking each segment's words as evenly spaced in time."""
    if not ignored:
        return list(hypothesis)
    regions = [(region.start or 0.0, region.end or 0.0) for region in ignored]
    kept = []
    for segment in hypothesis:
        if segment.start is not None and segment.end is not None:
            words = _split_evenly(Word("", segment.start, segment.end, 1.0), segment.text.split())
            outside = [
                word for word in words if not any(start <= _midpoint(word) < end for start, end in regions)
            ]
            segment = replace(segment, text=" ".join(word.text for word in outside), words=())
        elif segment is hypothesis[0]:
            log.warning("The hypothesis has no times, so its words in ignored regions count as errors.")
        kept.append(segment)
    return kept


def _distribute(
    utterances: Sequence[Segment], units: Sequence[Word], assignment: list[int], metric: Metric
) -> list[Segment]:
    """Return a segment for each utterance. `assignment` has the index of each unit's utterance."""
    groups: list[list[Word]] = [[] for _ in utterances]
    for unit, index in zip(units, assignment, strict=True):
        groups[index].append(_shifted(unit, -(utterances[index].start or 0.0)))
    return [
        Segment(metric.join(unit.text for unit in group), id=utterance.id, words=tuple(group))
        for utterance, group in zip(utterances, groups, strict=True)
    ]
