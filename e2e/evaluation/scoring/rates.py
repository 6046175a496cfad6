"""Word and character error rates (WER and CER) of normalised text, and the alignments behind them."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jiwer
import numpy as np

from e2e.evaluation.scoring.bootstrap import binomial_interval, bootstrap_interval
from e2e.text.anchors import MAX_EXACT_UNITS, edit_distance, pieces
from e2e.text.normalizer import is_spaceless
from lm.support.errors import InputError

_ALIGNMENT_BATCH = 500  # utterances aligned at a time, which bounds the memory that jiwer takes
_SCRIPT_SAMPLE_SIZE = 200  # references that are looked at to tell their script


@dataclass(frozen=True, slots=True)
class Pair:
    """An utterance's reference and hypothesis, both normalised."""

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
    """An error rate and its unit: `WER` counts words, and `CER` counts characters other than spaces."""

    name: str
    counts_spaces: bool = False
    """Whether a CER counts spaces too, as it does in a script that has them between its words."""

    @classmethod
    def for_references(cls, references: Sequence[str], name: str | None = None) -> "Metric":
        """Return the metric `name`. By default it is CER if the script has no spaces, and otherwise WER."""
        if name not in (None, "wer", "cer"):
            raise InputError(f"--metric is wer or cer, not {name}.")
        sample = references[:: max(1, len(references) // _SCRIPT_SAMPLE_SIZE)]
        if name != "wer" and is_spaceless(" ".join(sample)):
            return CER
        return cls("cer", counts_spaces=True) if name == "cer" else WER

    @property
    def unit(self) -> str:
        return "word" if self == WER else "character"

    @property
    def other(self) -> "Metric":
        return CER if self == WER else WER

    def split(self, text: str) -> list[str]:
        if self.counts_spaces:
            return list(text)
        return text.split() if self == WER else list(text.replace(" ", ""))

    def join(self, units: Iterable[str]) -> str:
        return (" " if self == WER else "").join(units)

    def errors(self, references: Sequence[str], hypotheses: Sequence[str]) -> np.ndarray:
        """Return each utterance's edit distance, [utterances]. This is much faster than aligning."""
        pairs = zip(references, hypotheses, strict=True)
        return np.array([edit_distance(self.split(ref), self.split(hyp)) for ref, hyp in pairs])

    def lengths(self, references: Sequence[str]) -> np.ndarray:
        return np.array([len(self.split(reference)) for reference in references])

    def align(self, pair: Pair) -> list[Edit]:
        """Return the Levenshtein alignment of an utterance, with its correct units too."""
        return list(_edits([pair], self, with_correct=True))


WER = Metric("wer")
CER = Metric("cer")


@dataclass(frozen=True)
class GroupScore:
    """The totals of a group of utterances, such as one speaker's. `length` is that of their references."""

    name: str
    utterances: int
    length: int
    errors: int

    @property
    def rate(self) -> float:
        return self.errors / max(self.length, 1)


class Scores:
    """The errors of one system on a set of utterances.

    Attributes:
        metric: The headline metric, in whose units `errors`, `lengths` and `rate` are counted.
        errors: The edit distance of each utterance, [utterances].
        lengths: The length of each reference, [utterances].
    """

    def __init__(self, pairs: Sequence[Pair], metric: str | None = None) -> None:
        self.pairs = pairs
        self._references = [pair.reference for pair in pairs]
        self._hypotheses = [pair.hypothesis for pair in pairs]
        self.metric = Metric.for_references(self._references, metric)
        self.errors = self.metric.errors(self._references, self._hypotheses)
        self.lengths = self.metric.lengths(self._references)
        self._edit_counts: dict[Metric, Counter[Edit]] = {}

    @property
    def rate(self) -> float:
        return _rate(self.errors, self.lengths)

    def confusions(self, count: int) -> list[tuple[Edit, int]]:
        """Return the `count` commonest errors, each with the number of times that it was made."""
        return self._count_edits(self.metric).most_common(count)

    def _count_edits(self, metric: Metric) -> Counter[Edit]:
        """Count how often each substitution, deletion and insertion was made."""
        if metric not in self._edit_counts:
            wrong = [pair for pair in self.pairs if pair.reference != pair.hypothesis]
            self._edit_counts[metric] = Counter(_edits(wrong, metric, with_correct=False))
        return self._edit_counts[metric]

    def grouped(self, names: Sequence[str | None]) -> list[GroupScore]:
        """Return totals by group, sorted by name. `names` has each utterance's group, or None."""
        members = defaultdict(list)
        for position, name in enumerate(names):
            if name is not None:
                members[name].append(position)
        return [
            GroupScore(name, len(rows), int(self.lengths[rows].sum()), int(self.errors[rows].sum()))
            for name, rows in sorted(members.items())
        ]

    def by_speaker(self) -> list[GroupScore]:
        return self.grouped([pair.speaker for pair in self.pairs])

    def worst(self, count: int) -> list[int]:
        """Return the positions of the utterances with the most errors, the shortest first among equals."""
        order = np.lexsort((self.lengths, -self.errors))[:count]
        return [int(position) for position in order if self.errors[position]]

    def summary(self) -> dict[str, Any]:
        """Return the fields that ``e2e score --json`` and ``result.json`` share."""
        return dict(self._summary)

    @cached_property
    def _summary(self) -> dict[str, Any]:
        word_errors, word_lengths = self._word_counts()
        character_errors, character_lengths = self._character_counts()
        kinds: Counter[str] = Counter()
        for edit, count in self._count_edits(WER).items():
            kinds[edit.kind] += count
        sentence_errors = int(np.count_nonzero(self.errors))
        return {
            "headline": self.metric.name,
            **_rate_fields("wer", word_errors, word_lengths),
            **_rate_fields("cer", character_errors, character_lengths),
            "substitutions": kinds["substitution"],
            "deletions": kinds["deletion"],
            "insertions": kinds["insertion"],
            "words": int(word_lengths.sum()),
            "characters": int(character_lengths.sum()),
            "utterances": len(self.pairs),
            "sentence_errors": sentence_errors,
            "ser": sentence_errors / len(self.pairs),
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
        """Return the errors and lengths for CER. Spaces count, as in jiwer, unless the script has none."""
        if self.metric != WER:
            return self.errors, self.lengths
        if Metric.for_references(self._references) == CER:
            return CER.errors(self._references, self._hypotheses), CER.lengths(self._references)
        errors = list(map(edit_distance, self._references, self._hypotheses))
        return np.array(errors), np.array(list(map(len, self._references)))


def _rate(errors: np.ndarray, lengths: np.ndarray) -> float:
    return float(errors.sum() / max(lengths.sum(), 1))


def _rate_fields(name: str, errors: np.ndarray, lengths: np.ndarray) -> dict[str, Any]:
    rate = _rate(errors, lengths)
    return {
        name: rate,
        f"{name}_ci95": list(bootstrap_interval(errors, lengths)),
        f"{name}_binomial_ci95": list(binomial_interval(rate, int(lengths.sum()))),
    }


def _edits(pairs: Sequence[Pair], metric: Metric, with_correct: bool) -> Iterator[Edit]:
    """Yield jiwer's alignments of the pairs, one after the other. Without `with_correct`, only the errors."""

    def split(texts: list[str]) -> list[list[str]]:
        return [metric.split(text) for text in texts]

    texts = [piece for pair in pairs for piece in _pieces(pair, metric)]
    for first in range(0, len(texts), _ALIGNMENT_BATCH):
        references, hypotheses = map(list, zip(*texts[first : first + _ALIGNMENT_BATCH], strict=True))
        output = jiwer.process_words(references, hypotheses, split, split)  # type: ignore[arg-type]
        for reference, hypothesis, spans in zip(
            output.references, output.hypotheses, output.alignments, strict=True
        ):
            for span in spans:
                if with_correct or span.type != "equal":
                    ref_units = reference[span.ref_start_idx : span.ref_end_idx]
                    hyp_units = hypothesis[span.hyp_start_idx : span.hyp_end_idx]
                    yield from map(
                        Edit, ref_units or [""] * len(hyp_units), hyp_units or [""] * len(ref_units)
                    )


def _pieces(pair: Pair, metric: Metric) -> list[tuple[str, str]]:
    """Return a pair's two texts, cut at the same anchors as `edit_distance` cuts them if they are long."""
    if len(pair.reference) <= MAX_EXACT_UNITS:
        return [(pair.reference, pair.hypothesis)]
    reference, hypothesis = metric.split(pair.reference), metric.split(pair.hypothesis)
    return [(metric.join(reference[i]), metric.join(hypothesis[j])) for i, j in pieces(reference, hypothesis)]
