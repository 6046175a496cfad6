"""The driver of the prefix beam search: batches, threads, streaming, n-best lists and word confidences."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import numpy as np

from e2e.hypothesis import Hypothesis
from e2e.search.alignment import Alignment
from e2e.search.fusion import Fusion
from e2e.search.prefixes.beam import Beam, start_beam
from e2e.search.prefixes.kernels import KernelConfig
from e2e.search.prefixes.lattice import PrefixLattice, traceback
from e2e.search.prefixes.neural_lm import UTTERANCES_PER_GROUP, LmScores, NeuralFusion, NeuralLmScores
from e2e.search.settings import SearchSettings
from lm.model import LanguageModel
from lm.ngram.model import NgramModel
from lm.support.errors import InputError

Result = TypeVar("Result")
Advance = Callable[[Sequence[np.ndarray], bool], None]
"""Advances a group of beams, given each utterance's frames so far, and whether the utterances have ended."""

_TASKS_PER_THREAD = 32  # so that the threads finish at about the same time
# A word's lattice confidence is 1 - _DOUBT_AT_TIE * exp(-margin / _MARGIN_SCALE_NATS).
_DOUBT_AT_TIE = 0.75
_MARGIN_SCALE_NATS = 6.0
# Prefixes are recombined only if their last tokens agree: at least the first number of them, and the second
# where no n-gram state sums up the history, or a neural LM depends on all of it.
_MIN_RECOMBINATION_TOKENS = 2
_LONG_RECOMBINATION_TOKENS = 16
_HASH_BITS = 64


class PrefixSearch(ABC):
    """A frame-synchronous prefix beam search. `e2e.search.CtcBeamSearch` describes the arguments.

    A subclass says how to check the model's output, how a frame advances a beam, and how to align a result.
    """

    role: ClassVar[str]
    """The name of the acoustic model's term in `Hypothesis.parts`."""
    _context_tokens = _MIN_RECOMBINATION_TOKENS
    """How many of a prefix's last tokens the acoustic model's scores are taken to depend on."""

    def __init__(
        self,
        labels: Sequence[str],
        blank: int | None = None,
        lm: LanguageModel | None = None,
        lm_weight: float = 0.5,
        length_bonus: float = 0.0,
        beam: int = 32,
        *,
        margin: float | None = None,
        neural_lm: LanguageModel | None = None,
        neural_lm_weight: float | None = None,
        unknown_penalty: float | None = None,
        closed_vocabulary: bool = False,
        hotwords: Sequence[str] = (),
        hotword_weight: float = SearchSettings.hotword_weight,
        nbest: int = 1,
        frame_seconds: float = 0.02,
    ) -> None:
        given = SearchSettings().updated(
            lm_weight=lm_weight,
            length_bonus=length_bonus,
            beam=beam,
            neural_lm_weight=neural_lm_weight,
            unknown_penalty=unknown_penalty,
            closed_vocabulary=closed_vocabulary,
            hotwords=hotwords if isinstance(hotwords, str) else tuple(hotwords or ()),
            hotword_weight=hotword_weight,
            nbest=nbest,
        )
        settings: Any = given.with_defaults(lm_weight=0.5, length_bonus=0.0, beam=32, neural_lm_weight=0.5)
        self._beam = settings.beam
        self._nbest = settings.nbest
        self._frame_seconds = _positive("frame_seconds", frame_seconds)
        self._fusion = Fusion(
            labels,
            blank,
            lm if isinstance(lm, NgramModel) else None,
            settings.lm_weight,
            settings.length_bonus,
            settings.unknown_penalty,
            closed_vocabulary,
            settings.hotwords,
            settings.hotword_weight,
        )
        self._labels = self._fusion.labels
        neural = None
        if neural_lm is not None:
            neural = NeuralFusion(neural_lm, settings.neural_lm_weight, self._labels, part="neural_lm")
        if not isinstance(lm, NgramModel | None):
            if neural:
                raise InputError("With a neural LM in neural_lm, lm must be an n-gram.")
            neural = NeuralFusion(lm, settings.lm_weight, self._labels, part="lm")
        self._neural = neural if neural and neural.weight else None
        margin = 3 + math.log2(self._beam) if margin is None else _positive("margin", margin)
        context_tokens = _LONG_RECOMBINATION_TOKENS if self._neural else self._context_tokens
        self._config = _kernel_config(self._fusion, margin, context_tokens)

    def decode(self, log_probs: Any) -> Hypothesis:
        """Search one utterance's (log-)probabilities or logits [frames, labels], NumPy or torch."""
        return self.decode_batch([log_probs])[0]

    def decode_batch(self, batch: Iterable[Any], threads: int = 1) -> list[Hypothesis]:
        """Search utterances of any lengths, without padding."""
        return self._map(self._hypothesis, list(batch), threads)

    def decode_texts(self, batch: Iterable[Any], threads: int = 1) -> list[str]:
        """Return only the texts that `decode_batch` would, which saves the forced alignment."""
        if self._nbest > 1:
            return [hypothesis.text for hypothesis in self.decode_batch(batch, threads)]
        return self._map(lambda _, lattice: self._labels.text(lattice.tokens.tolist()), list(batch), threads)

    def live(self, frames: int) -> "LiveSearch":
        """Start a streaming search of one utterance, which may have at most so many `frames`."""
        return LiveSearch(self, frames)

    @property
    def _is_batched(self) -> bool:
        """Whether a network is called at each frame, so that utterances are best searched side by side."""
        return self._neural is not None

    @abstractmethod
    def _read(self, output: Any) -> np.ndarray:
        """Check one utterance's model output, and return it as an array [frames, size]."""

    @abstractmethod
    def _make_advance(self, beams: Sequence[Beam], neural_scores: LmScores) -> Advance:
        """Return the function that advances `beams` over their utterances' frames."""

    @abstractmethod
    def _align(self, output: np.ndarray, tokens: np.ndarray) -> Alignment:
        """Return the forced alignment of `tokens` with one utterance's output."""

    def _parts(self, output: np.ndarray, tokens: np.ndarray, alignment: Alignment) -> dict[str, float]:
        """Return the terms of a sentence's score, apart from the neural LM's."""
        return {self.role: alignment.log_prob} | self._fusion.parts(tokens)

    def _map(
        self, report: Callable[[np.ndarray, PrefixLattice], Result], batch: list[Any], threads: int
    ) -> list[Result]:
        """Search every utterance, and return what `report` makes of its output and its lattice."""
        threads = SearchSettings(threads=threads).threads or 1

        def run(indices: range) -> list[Result]:
            results: list[Result] = []
            groups = [indices] if self._is_batched else [range(index, index + 1) for index in indices]
            for group in groups:
                outputs = [self._checked(batch, index) for index in group]
                beams = _BeamGroup(self, list(map(len, outputs)))
                beams.advance(outputs, True)
                results += map(report, outputs, beams.lattices())
            return results

        size = UTTERANCES_PER_GROUP if self._is_batched else 1 + len(batch) // (threads * _TASKS_PER_THREAD)
        tasks = [range(len(batch))[first : first + size] for first in range(0, len(batch), size)]
        if threads == 1 or len(tasks) < 2 or self._is_batched:  # networks have threads of their own
            return [result for task in tasks for result in run(task)]
        with ThreadPoolExecutor(threads) as pool:
            return [result for results in pool.map(run, tasks) for result in results]

    def _checked(self, batch: list[Any], index: int) -> np.ndarray:
        """Check one utterance of a batch, and name it in the error if it is bad."""
        try:
            return self._read(batch[index])
        except InputError as error:
            if len(batch) == 1:
                raise
            raise InputError(f"Utterance {index} of the batch: {error}") from error

    def _hypothesis(self, output: np.ndarray, lattice: PrefixLattice) -> Hypothesis:
        """Return the best hypothesis with its words and its n-best list.

        Each sequence is rescored by forced alignment, which also counts the paths that the search pruned.
        """
        sequences = [lattice.tokens]
        if self._nbest > 1:
            sequences += lattice.runners_up(self._nbest - 1)
        alignments = [self._align(output, tokens) for tokens in sequences]
        neural_parts = self._neural.parts(sequences) if self._neural else [{}] * len(sequences)
        best = alignments[0]
        margins = lattice.word_margins(len(best.texts))
        hypotheses = []
        for tokens, alignment, neural_part in zip(sequences, alignments, neural_parts, strict=True):
            own_margins = margins if alignment is best else _shared_margins(alignment, best, margins)
            words = alignment.words(
                self._frame_seconds, _confidences(alignment.acoustic_confidences, own_margins)
            )
            parts = self._parts(output, tokens, alignment) | neural_part
            text = " ".join(alignment.texts)
            hypotheses.append(Hypothesis(text, sum(parts.values()), parts, words, tuple(tokens.tolist())))
        if self._nbest == 1:
            return hypotheses[0]
        hypotheses.sort(key=lambda hypothesis: -hypothesis.score)
        return replace(hypotheses[0], nbest=tuple(hypotheses))


class _BeamGroup:
    """The beams of utterances that are searched side by side. `frames` has each one's greatest length."""

    def __init__(self, search: PrefixSearch, frames: Sequence[int]) -> None:
        self._fusion = fusion = search._fusion
        self._repeats = search.role == "ctc"
        self.beams = [
            start_beam(fusion.start_state, max_frames, len(fusion.labels), search._beam)
            for max_frames in frames
        ]
        self._neural_scores = NeuralLmScores(search._neural, self.beams) if search._neural else LmScores()
        self.advance = search._make_advance(self.beams, self._neural_scores)

    def lattices(self) -> list[PrefixLattice]:
        """End the search, and return each utterance's lattice."""
        scores = self._neural_scores.end_scores(self.beams, self._fusion.labels.blank)
        return [
            PrefixLattice(beam, self._fusion, ends, self._repeats)
            for beam, ends in zip(self.beams, scores, strict=True)
        ]


class LiveSearch:
    """A streaming search, which keeps the beam and the LMs' states from one chunk to the next.

    Its result equals that of searching all the frames at once.
    """

    def __init__(self, search: PrefixSearch, frames: int) -> None:
        self._search = search
        self._max_frames = frames
        self._group = _BeamGroup(search, [frames])
        self._chunks: list[np.ndarray] = []

    def advance(self, output: Any) -> str:
        """Take the next frames, and return the best text so far."""
        self._chunks = [np.concatenate([*self._chunks, self._search._read(output)])]
        if len(self._chunks[0]) > self._max_frames:
            raise ValueError(f"The search has room for {self._max_frames} frames.")
        self._group.advance(self._chunks, False)
        (beam,) = self._group.beams
        tokens, _ = traceback(beam.tree, beam.prefixes["node"][0])
        return self._search._labels.text(tokens.tolist())

    def finish(self) -> Hypothesis:
        """End the utterance, and return its best hypothesis."""
        self._group.advance(self._chunks, True)
        return self._search._hypothesis(self._chunks[0], *self._group.lattices())


def _confidences(acoustic: np.ndarray, margins: np.ndarray) -> np.ndarray:
    """Return each word's confidence: the geometric mean of its acoustic and its lattice confidence."""
    return np.sqrt(acoustic * (1 - _DOUBT_AT_TIE * np.exp(margins / -_MARGIN_SCALE_NATS)))


def _shared_margins(runner_up: Alignment, best: Alignment, margins: np.ndarray) -> np.ndarray:
    """Return the margins of an n-best entry's words: the best hypothesis's for shared words, and else 0."""
    known = dict(zip(zip(best.texts, best.starts, strict=True), margins, strict=True))
    return np.array([known.get(word, 0.0) for word in zip(runner_up.texts, runner_up.starts, strict=True)])


def _positive(name: str, value: float) -> float:
    if not (isinstance(value, int | float | np.number) and 0 < value < math.inf):
        raise InputError(f"{name} must be a number above 0, not {value!r}.")
    return float(value)


def _kernel_config(fusion: Fusion, margin: float, context_tokens: int) -> KernelConfig:
    """Return the kernels' constants. The models' scores depend on a prefix's last `context_tokens`."""
    tables = fusion.tables
    weights = fusion.weights
    has_hotwords = len(tables.hotwords.failure) > 1
    hotword_bonus = max(weights.hotwords, 0.0) if has_hotwords else 0.0
    expected_bonus = hotword_bonus / 2 + (0.0 if tables.is_word_lm else max(weights.length, 0.0))
    if weights.lm:  # the n-gram's state holds all the history that it needs
        suffix_tokens = max(context_tokens, _MIN_RECOMBINATION_TOKENS)
    else:
        suffix_tokens = _LONG_RECOMBINATION_TOKENS
    return KernelConfig(
        blank=fusion.labels.blank,
        tables=tables,
        weights=weights,
        margin=margin + hotword_bonus,
        suffix_shift=_HASH_BITS // suffix_tokens,
        expected_bonus=np.where(np.diff(tables.spellings.starts) > 0, expected_bonus, -np.inf),
    )
