"""A recording's transcript, and how it is joined from those of its segments."""

import heapq
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from statistics import fmean

from e2e.audio.recording import Recording
from e2e.hypothesis import Hypothesis, Word


@dataclass(frozen=True)
class Passage:
    """What was said from `start` to `end`. All times, the words' too, count from the recording's start."""

    start: float
    end: float
    hypothesis: Hypothesis

    @classmethod
    def place(cls, hypothesis: Hypothesis, start: float, end: float) -> "Passage":
        """From a hypothesis whose times count from `start`."""
        words = tuple(
            replace(word, start=min(start + word.start, end), end=min(start + word.end, end))
            for word in hypothesis.words
        )
        nbest = tuple(cls.place(other, start, end).hypothesis for other in hypothesis.nbest)
        return cls(start, end, replace(hypothesis, words=words, nbest=nbest))


@dataclass(frozen=True)
class Transcript:
    """The passages are in order and do not overlap. Silence has none."""

    recording: Recording
    duration: float
    passages: tuple[Passage, ...]

    @property
    def hypothesis(self) -> Hypothesis:
        parts = [passage.hypothesis for passage in self.passages]
        return parts[0] if len(parts) == 1 else replace(_joined(parts), nbest=_alternatives(parts))


def mean_confidence(hypothesis: Hypothesis) -> float:
    return fmean(word.confidence for word in hypothesis.words) if hypothesis.words else 0.0


def _joined(hypotheses: Sequence[Hypothesis]) -> Hypothesis:
    parts: dict[str, float] = defaultdict(float)
    for hypothesis in hypotheses:
        for name, score in hypothesis.parts.items():
            parts[name] += score
    return Hypothesis(
        " ".join(hypothesis.text for hypothesis in hypotheses if hypothesis.text),
        sum((hypothesis.score for hypothesis in hypotheses), 0.0),
        dict(parts),
        tuple(word for hypothesis in hypotheses for word in hypothesis.words),
        tuple(token for hypothesis in hypotheses for token in hypothesis.tokens),
    )


def _alternatives(hypotheses: list[Hypothesis]) -> tuple[Hypothesis, ...]:
    """The best joined hypothesis, and the best of those that differ from it in one passage."""
    count = max((len(hypothesis.nbest) for hypothesis in hypotheses), default=0)
    swaps = (
        (best.score - other.score, place, rank)
        for place, best in enumerate(hypotheses)
        for rank, other in enumerate(best.nbest[1:], 1)
    )
    others = [
        _joined([*hypotheses[:place], hypotheses[place].nbest[rank], *hypotheses[place + 1 :]])
        for _, place, rank in heapq.nsmallest(count - 1, swaps)
    ]
    return (_joined(hypotheses), *others) if count else ()


def stitch(passages: Iterable[Passage]) -> tuple[Passage, ...]:
    """Where neighbours overlap, and so heard the same words, give each word to one of them."""
    stitched: list[Passage] = []
    for passage in passages:
        if stitched and passage.start < stitched[-1].end:
            stitched[-1:] = _divide(stitched[-1], passage)
        else:
            stitched.append(passage)
    return tuple(stitched)


def _divide(left: Passage, right: Passage) -> tuple[Passage, Passage]:
    """Change over at a word that both heard. A fixed time would lose or double a word that lies on it."""
    before, after = left.hypothesis.words, right.hypothesis.words
    centre = (max(left.start, right.start) + left.end) / 2
    shared = [
        (abs(_middle(ours) - centre) + abs(_middle(ours) - _middle(theirs)), i, j)
        for i, ours in enumerate(before)
        for j, theirs in enumerate(after)
        if ours.text == theirs.text and max(ours.start, theirs.start) < min(ours.end, theirs.end)
    ]
    if shared:
        _, i, j = min(shared)
        before, after = before[: i + 1], after[j + 1 :]
    else:
        before = tuple(word for word in before if _middle(word) < centre)
        after = tuple(word for word in after if _middle(word) >= (before[-1].end if before else left.start))
    seam = before[-1].end if before else left.start
    seam = max(seam, right.start, (seam + (after[0].start if after else left.end)) / 2)
    return _narrowed(left, left.start, seam, before), _narrowed(right, seam, right.end, after)


def _narrowed(passage: Passage, start: float, end: float, words: Sequence[Word]) -> Passage:
    """The score stays that of the whole segment. Its tokens and n-best list no longer fit, and go."""
    words = tuple(replace(word, start=max(start, word.start), end=max(start, word.end)) for word in words)
    text = " ".join(word.text for word in words)
    return Passage(start, end, replace(passage.hypothesis, text=text, words=words, tokens=(), nbest=()))


def _middle(word: Word) -> float:
    return (word.start + word.end) / 2
