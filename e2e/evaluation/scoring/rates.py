"""Word and character error rates of normalised text, and where the errors lie."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jiwer
import numpy as np
from rapidfuzz.distance import Levenshtein

from e2e.evaluation.scoring.bootstrap import binomial_interval, interval
from e2e.text.normalizer import is_spaceless

_CHUNK = 500  # utterances aligned at a time, which bounds the memory that jiwer takes


@dataclass(frozen=True, slots=True)
class Pair:
    id: str
    reference: str
    hypothesis: str
    speaker: str | None = None


class Edit(NamedTuple):
    """One column of an alignment. The reference is empty for an insertion, the hypothesis for a deletion."""

    reference: str
    hypothesis: str

    @property
    def kind(self) -> str:
        if self.reference == self.hypothesis:
            return "correct"
        if self.reference and self.hypothesis:
            return "substitution"
        return "deletion" if self.reference else "insertion"


@dataclass(frozen=True)
class Metric:
    """The headline measure: WER, or CER for a script that does not mark its words."""

    name: str

    @classmethod
    def suiting(cls, references: Sequence[str]) -> "Metric":
        sample = references[:: max(1, len(references) // 200)]
        return CER if is_spaceless(" ".join(sample)) else WER

    @property
    def unit(self) -> str:
        return "word" if self == WER else "character"

    @property
    def other(self) -> "Metric":
        return CER if self == WER else WER

    def split(self, text: str) -> list[str]:
        return text.split() if self == WER else list(text.replace(" ", ""))

    def errors(self, references: Sequence[str], hypotheses: Sequence[str]) -> np.ndarray:
        """The edit distance of each utterance, without the cost of an alignment."""
        pairs = zip(references, hypotheses, strict=True)
        return np.array([Levenshtein.distance(self.split(ref), self.split(hyp)) for ref, hyp in pairs])

    def lengths(self, references: Sequence[str]) -> np.ndarray:
        return np.array([len(self.split(reference)) for reference in references])

    def align(self, pair: Pair) -> list[Edit]:
        return next(_alignments([pair], self, with_correct=True))


WER, CER = Metric("wer"), Metric("cer")


@dataclass(frozen=True)
class Group:
    """The headline counts of some of the utterances."""

    name: str
    utterances: int
    length: int
    errors: int

    @property
    def rate(self) -> float:
        return self.errors / max(self.length, 1)


class Scores:
    """The errors of one system. `errors` and `lengths` are [utterances], in the unit of `metric`."""

    def __init__(self, pairs: Sequence[Pair]) -> None:
        self.pairs = pairs
        self._references = [pair.reference for pair in pairs]
        self._hypotheses = [pair.hypothesis for pair in pairs]
        self.metric = Metric.suiting(self._references)
        self.errors = self.metric.errors(self._references, self._hypotheses)
        self.lengths = self.metric.lengths(self._references)
        self._mistakes: dict[Metric, Counter[Edit]] = {}

    @property
    def rate(self) -> float:
        return _rate(self.errors, self.lengths)

    def confusions(self, count: int) -> list[tuple[Edit, int]]:
        """The commonest mistakes, with how often each was made."""
        return self._tally(self.metric).most_common(count)

    def _tally(self, metric: Metric) -> Counter[Edit]:
        """How often each substitution, deletion and insertion was made."""
        if metric not in self._mistakes:
            wrong = [pair for pair in self.pairs if pair.reference != pair.hypothesis]
            alignments = _alignments(wrong, metric, with_correct=False)
            self._mistakes[metric] = Counter(edit for edits in alignments for edit in edits)
        return self._mistakes[metric]

    def grouped(self, names: Sequence[str | None]) -> list[Group]:
        """Totals by the name given for each utterance, in order of name. None belongs to no group."""
        members = defaultdict(list)
        for position, name in enumerate(names):
            if name is not None:
                members[name].append(position)
        return [
            Group(name, len(rows), int(self.lengths[rows].sum()), int(self.errors[rows].sum()))
            for name, rows in sorted(members.items())
        ]

    def by_speaker(self) -> list[Group]:
        return self.grouped([pair.speaker for pair in self.pairs])

    def worst(self, count: int) -> list[int]:
        """Positions of the utterances with the most errors; of equals, the shortest first."""
        order = np.lexsort((self.lengths, -self.errors))[:count]
        return [int(position) for position in order if self.errors[position]]

    def summary(self) -> dict[str, Any]:
        """The fields that ``score --json`` and ``result.json`` share."""
        words, characters = self._word_counts(), self._character_counts()
        kinds: Counter[str] = Counter()
        for edit, count in self._tally(WER).items():
            kinds[edit.kind] += count
        wrong = int(np.count_nonzero(self.errors))
        return {
            "headline": self.metric.name,
            **_rate_fields("wer", *words),
            **_rate_fields("cer", *characters),
            "substitutions": kinds["substitution"],
            "deletions": kinds["deletion"],
            "insertions": kinds["insertion"],
            "words": int(words[1].sum()),
            "characters": int(characters[1].sum()),
            "utterances": len(self.pairs),
            "sentence_errors": wrong,
            "ser": wrong / len(self.pairs),
            "speakers": {
                group.name: {
                    self.metric.name: group.rate,
                    "errors": group.errors,
                    f"{self.metric.unit}s": group.length,
                    "utterances": group.utterances,
                }
                for group in self.by_speaker()
            },
        }

    def _word_counts(self) -> tuple[np.ndarray, np.ndarray]:
        if self.metric == WER:
            return self.errors, self.lengths
        return WER.errors(self._references, self._hypotheses), WER.lengths(self._references)

    def _character_counts(self) -> tuple[np.ndarray, np.ndarray]:
        """Spaces are characters, as in jiwer, except in a script that has no use for them."""
        if self.metric == CER:
            return self.errors, self.lengths
        errors = list(map(Levenshtein.distance, self._references, self._hypotheses))
        return np.array(errors), np.array(list(map(len, self._references)))


def _rate(errors: np.ndarray, lengths: np.ndarray) -> float:
    return float(errors.sum() / max(lengths.sum(), 1))


def _rate_fields(name: str, errors: np.ndarray, lengths: np.ndarray) -> dict[str, Any]:
    rate = _rate(errors, lengths)
    return {
        name: rate,
        f"{name}_ci95": list(interval(errors, lengths)),
        f"{name}_binomial_ci95": list(binomial_interval(rate, int(lengths.sum()))),
    }


def _alignments(pairs: Sequence[Pair], metric: Metric, with_correct: bool) -> Iterator[list[Edit]]:
    def split(texts: list[str]) -> list[list[str]]:
        return [metric.split(text) for text in texts]

    for first in range(0, len(pairs), _CHUNK):
        chunk = pairs[first : first + _CHUNK]
        texts = [pair.reference for pair in chunk], [pair.hypothesis for pair in chunk]
        output = jiwer.process_words(*texts, split, split)  # type: ignore[arg-type]
        for reference, hypothesis, spans in zip(
            output.references, output.hypotheses, output.alignments, strict=True
        ):
            edits: list[Edit] = []
            for span in spans:
                if with_correct or span.type != "equal":
                    said = reference[span.ref_start_idx : span.ref_end_idx]
                    heard = hypothesis[span.hyp_start_idx : span.hyp_end_idx]
                    edits += map(Edit, said or [""] * len(heard), heard or [""] * len(said))
            yield edits
