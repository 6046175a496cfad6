"""Joining the hypotheses of a recording's chunks, which may overlap, into one transcript."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace

from e2e.audio.recording import Recording
from e2e.formats.segment import Segment, mean_confidence
from e2e.formats.transcript import Transcript
from e2e.hypothesis import Hypothesis, Word, join_words


@dataclass(frozen=True)
class ChunkHypothesis:
    """The hypothesis for the audio from `start` to `end`. All times count from the recording's start."""

    start: float
    end: float
    hypothesis: Hypothesis

    @classmethod
    def shifted(cls, hypothesis: Hypothesis, start: float, end: float) -> "ChunkHypothesis":
        """Make one from a recogniser's hypothesis, whose word times count from the chunk's `start`."""
        words = tuple(
            replace(word, start=min(start + word.start, end), end=min(start + word.end, end))
            for word in hypothesis.words
        )
        nbest = tuple(cls.shifted(other, start, end).hypothesis for other in hypothesis.nbest)
        return cls(start, end, replace(hypothesis, words=words, nbest=nbest))

    def as_segment(self) -> Segment:
        return Segment(
            self.hypothesis.text,
            float(self.start),
            float(self.end),
            words=self.hypothesis.words,
            confidence=mean_confidence(self.hypothesis.words),
            language=self.hypothesis.language,
            tokens=self.hypothesis.tokens,
            diagnostics=self.hypothesis.diagnostics,
        )


def build_transcript(recording: Recording, duration: float, chunks: Sequence[ChunkHypothesis]) -> Transcript:
    """Return the transcript with a segment for each of the `chunks`, which are in order and disjoint."""
    whole = join_hypotheses([chunk.hypothesis for chunk in chunks])
    return Transcript(
        **{each.name: getattr(whole, each.name) for each in fields(Hypothesis)},
        segments=tuple(chunk.as_segment() for chunk in chunks),
        duration=duration,
        id=recording.id,
        audio_path=None if recording.path is None else str(recording.path.absolute()),
        channel=recording.channel,
    )


def join_hypotheses(hypotheses: Sequence[Hypothesis]) -> Hypothesis:
    """Return the hypothesis for consecutive stretches of audio, with an n-best list if they have them."""
    if len(hypotheses) == 1:
        return hypotheses[0]
    language = _majority_language(hypotheses)
    nbest = tuple(replace(each, language=language) for each in _joint_nbest(hypotheses))
    return replace(_concatenated(hypotheses), nbest=nbest, language=language)


def _concatenated(hypotheses: Sequence[Hypothesis]) -> Hypothesis:
    parts: dict[str, float] = defaultdict(float)
    for hypothesis in hypotheses:
        for name, score in hypothesis.parts.items():
            parts[name] += score
    return Hypothesis(
        text=join_words(hypothesis.text for hypothesis in hypotheses if hypothesis.text),
        score=sum((hypothesis.score for hypothesis in hypotheses), 0.0),
        parts=dict(parts),
        words=tuple(word for hypothesis in hypotheses for word in hypothesis.words),
        tokens=tuple(token for hypothesis in hypotheses for token in hypothesis.tokens),
    )


def _majority_language(hypotheses: Sequence[Hypothesis]) -> str | None:
    """Return the commonest language, or of equals the first. Chunks without text vote only if all are so."""
    voters = [hypothesis for hypothesis in hypotheses if hypothesis.text] or hypotheses
    votes = Counter(hypothesis.language for hypothesis in voters if hypothesis.language)
    return votes.most_common(1)[0][0] if votes else None


def _joint_nbest(hypotheses: Sequence[Hypothesis]) -> tuple[Hypothesis, ...]:
    """Return the best joined hypothesis, and the best of those that differ from it in one chunk."""
    size = max((len(hypothesis.nbest) for hypothesis in hypotheses), default=0)
    if not size:
        return ()
    substitutions = (
        (best.score - other.score, chunk, rank)
        for chunk, best in enumerate(hypotheses)
        for rank, other in enumerate(best.nbest[1:], 1)
    )
    others = [
        _concatenated([*hypotheses[:chunk], hypotheses[chunk].nbest[rank], *hypotheses[chunk + 1 :]])
        for _, chunk, rank in heapq.nsmallest(size - 1, substitutions)
    ]
    return (_concatenated(hypotheses), *others)


def stitch(chunks: Iterable[ChunkHypothesis]) -> list[ChunkHypothesis]:
    """Return the chunks in order of time. Where two overlap, each word of the overlap goes to one of them."""
    stitched: list[ChunkHypothesis] = []
    for chunk in sorted(chunks, key=lambda chunk: chunk.start):
        if stitched and chunk.start < stitched[-1].end:
            stitched[-1:] = _divide_overlap(stitched[-1], chunk)
        else:
            stitched.append(chunk)
    return stitched


def _divide_overlap(left: ChunkHypothesis, right: ChunkHypothesis) -> list[ChunkHypothesis]:
    """Change from one chunk to the other at a word that both have at the same time.

    A fixed boundary would lose or double a word that lies on it, so that is only the fallback.
    """
    left_words, right_words = left.hypothesis.words, right.hypothesis.words
    centre = (max(left.start, right.start) + left.end) / 2
    shared = [
        (abs(_middle(a) - centre) + abs(_middle(a) - _middle(b)), i, j)
        for i, a in enumerate(left_words)
        for j, b in enumerate(right_words)
        if a.text == b.text and max(a.start, b.start) < min(a.end, b.end)
    ]
    if shared:
        _, i, j = min(shared)
        left_words, right_words = left_words[: i + 1], right_words[j + 1 :]
    else:
        left_words = tuple(word for word in left_words if _middle(word) < centre)
    left_end = left_words[-1].end if left_words else left.start
    if not shared:
        right_words = tuple(word for word in right_words if _middle(word) >= left_end)
    right_start = right_words[0].start if right_words else left.end
    boundary = max(left_end, right.start, (left_end + right_start) / 2)
    return [
        _narrowed(left.hypothesis, left.start, boundary, left_words),
        _narrowed(right.hypothesis, boundary, right.end, right_words),
    ]


def _narrowed(hypothesis: Hypothesis, start: float, end: float, words: Sequence[Word]) -> ChunkHypothesis:
    """Keep only `words`. The score stays the whole chunk's, and the tokens and n-best list are dropped."""
    words = tuple(replace(word, start=max(start, word.start), end=max(start, word.end)) for word in words)
    text = join_words(words, hypothesis.text)
    return ChunkHypothesis(start, end, replace(hypothesis, text=text, words=words, tokens=(), nbest=()))


def _middle(word: Word) -> float:
    return (word.start + word.end) / 2
