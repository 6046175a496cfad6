"""From a model's frames to hypotheses with their words: all at once, or as the frames come."""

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
from e2e.search.prefixes.lattice import Lattice, tokens_to
from e2e.search.prefixes.neural import UTTERANCES_AT_ONCE, NeuralFusion, NeuralRows, Rows
from e2e.search.prefixes.steps import Rules
from e2e.search.settings import SearchSettings
from lm.model import LanguageModel
from lm.ngram.model import NgramModel
from lm.support.errors import InputError

Result = TypeVar("Result")
Advance = Callable[[Sequence[np.ndarray]], None]
"""Takes each of some beams to the end of its utterance's frames so far."""

_TASKS_PER_THREAD = 32
_DOUBT_AT_A_TIE, _LEAD_SCALE = 0.75, 6.0


class PrefixSearch(ABC):
    """`e2e.search.CtcBeamSearch` describes the arguments. A subclass says how a frame moves a beam."""

    role: ClassVar[str]
    """The name of the model's part of a score."""
    _remembers = 2
    """Tokens of a prefix on which the model's scores depend."""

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
        self._beam, self._nbest = settings.beam, settings.nbest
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
        self._rules = _rules(self._fusion, margin, 16 if self._neural else self._remembers)

    def decode(self, log_probs: Any) -> Hypothesis:
        """Search one utterance, [frames, labels], NumPy or torch. Logits and probabilities do as well."""
        return self.decode_batch([log_probs])[0]

    def decode_batch(self, batch: Iterable[Any], threads: int = 1) -> list[Hypothesis]:
        """Search utterances of any lengths, without padding."""
        return self._map(self._hypothesis, list(batch), threads)

    def decode_texts(self, batch: Iterable[Any], threads: int = 1) -> list[str]:
        """Only the texts of `decode_batch`, which saves aligning them."""
        if self._nbest > 1:
            return [hypothesis.text for hypothesis in self.decode_batch(batch, threads)]
        return self._map(lambda _, lattice: self._labels.text(lattice.tokens.tolist()), list(batch), threads)

    def live(self, frames: int) -> "LiveSearch":
        """For an utterance that has only begun, and will have at most so many `frames`."""
        return LiveSearch(self, frames)

    @property
    def _is_batched(self) -> bool:
        """Whether a network is asked at each step, so that utterances are best searched side by side."""
        return self._neural is not None

    @abstractmethod
    def _read(self, output: Any) -> np.ndarray:
        """One utterance's [frames, size], checked."""

    @abstractmethod
    def _advancing(self, beams: Sequence[Beam], rows: Rows) -> Advance: ...

    @abstractmethod
    def _align(self, output: np.ndarray, tokens: np.ndarray) -> Alignment: ...

    def _parts(self, tokens: np.ndarray) -> dict[str, float]:
        return self._fusion.parts(tokens)

    def _map(
        self, report: Callable[[np.ndarray, Lattice], Result], batch: list[Any], threads: int
    ) -> list[Result]:
        threads = SearchSettings(threads=threads).threads or 1

        def run(indices: range) -> list[Result]:
            results: list[Result] = []
            for group in [indices] if self._is_batched else ([index] for index in indices):
                outputs = [self._checked(batch, index) for index in group]
                together = _Together(self, list(map(len, outputs)))
                together.advance(outputs)
                results += map(report, outputs, together.lattices())
            return results

        size = UTTERANCES_AT_ONCE if self._is_batched else 1 + len(batch) // (threads * _TASKS_PER_THREAD)
        tasks = [range(len(batch))[first : first + size] for first in range(0, len(batch), size)]
        if threads == 1 or len(tasks) < 2 or self._is_batched:  # networks have threads of their own
            return [result for task in tasks for result in run(task)]
        with ThreadPoolExecutor(threads) as pool:
            return [result for results in pool.map(run, tasks) for result in results]

    def _checked(self, batch: list[Any], index: int) -> np.ndarray:
        try:
            return self._read(batch[index])
        except InputError as error:
            if len(batch) == 1:
                raise
            raise InputError(f"Utterance {index} of the batch: {error}") from error

    def _hypothesis(self, output: np.ndarray, lattice: Lattice) -> Hypothesis:
        """Score the best sequences anew, over the alignments that the search pruned too."""
        sequences = [lattice.tokens, *(lattice.runners_up(self._nbest - 1) if self._nbest > 1 else ())]
        alignments = [self._align(output, tokens) for tokens in sequences]
        neural_parts = self._neural.parts(sequences) if self._neural else [{}] * len(sequences)
        best = alignments[0]
        leads = lattice.leads(len(best.texts))
        hypotheses = []
        for tokens, alignment, neural_part in zip(sequences, alignments, neural_parts, strict=True):
            own_leads = leads if alignment is best else _shared_leads(alignment, best, leads)
            words = alignment.words(self._frame_seconds, _confidences(alignment.evidence, own_leads))
            parts = {self.role: alignment.log_prob} | self._parts(tokens) | neural_part
            text = " ".join(alignment.texts)
            hypotheses.append(Hypothesis(text, sum(parts.values()), parts, words, tuple(tokens.tolist())))
        if self._nbest == 1:
            return hypotheses[0]
        hypotheses.sort(key=lambda hypothesis: -hypothesis.score)
        return replace(hypotheses[0], nbest=tuple(hypotheses))


class _Together:
    """The beams of utterances that are searched side by side, with room for so many `frames` each."""

    def __init__(self, search: PrefixSearch, frames: Sequence[int]) -> None:
        self._fusion = fusion = search._fusion
        self._repeats = search.role == "ctc"
        self.beams = [
            start_beam(fusion.start_state, most, len(fusion.labels), search._beam) for most in frames
        ]
        self._rows = NeuralRows(search._neural, self.beams) if search._neural else Rows()
        self.advance = search._advancing(self.beams, self._rows)

    def lattices(self) -> list[Lattice]:
        """This ends the search."""
        scores = self._rows.end_scores(self.beams, self._fusion.labels.blank)
        return [
            Lattice(beam, self._fusion, ends, self._repeats)
            for beam, ends in zip(self.beams, scores, strict=True)
        ]


class LiveSearch:
    """It carries the beam and the LMs' states from chunk to chunk, and ends as one search of all would."""

    def __init__(self, search: PrefixSearch, frames: int) -> None:
        self._search, self._room = search, frames
        self._together = _Together(search, [frames])
        self._chunks: list[np.ndarray] = []

    def advance(self, output: Any) -> str:
        """Take the next frames, and return the best text so far."""
        self._chunks = [np.concatenate([*self._chunks, self._search._read(output)])]
        if len(self._chunks[0]) > self._room:
            raise ValueError(f"The search has room for {self._room} frames.")
        self._together.advance(self._chunks)
        (beam,) = self._together.beams
        return self._search._labels.text(tokens_to(beam.steps, beam.prefixes["step"][0])[0].tolist())

    def finish(self) -> Hypothesis:
        return self._search._hypothesis(self._chunks[0], *self._together.lattices())


def _confidences(evidence: np.ndarray, leads: np.ndarray) -> np.ndarray:
    """The geometric mean of how well the frames bear a word out, and how clearly it beat its rivals."""
    return np.sqrt(evidence * (1 - _DOUBT_AT_A_TIE * np.exp(leads / -_LEAD_SCALE)))


def _shared_leads(runner_up: Alignment, best: Alignment, leads: np.ndarray) -> np.ndarray:
    """A runner-up's words have no lead, except those that the best hypothesis has too."""
    known = dict(zip(zip(best.texts, best.starts, strict=True), leads, strict=True))
    return np.array([known.get(word, 0.0) for word in zip(runner_up.texts, runner_up.starts, strict=True)])


def _positive(name: str, value: float) -> float:
    if not (isinstance(value, int | float | np.number) and 0 < value < math.inf):
        raise InputError(f"{name} must be a number above 0, not {value!r}.")
    return float(value)


def _rules(fusion: Fusion, margin: float, remembers: int) -> Rules:
    text, weights = fusion.text, fusion.weights
    reward = max(weights.hotwords, 0.0) if len(text.hotwords.fallback) > 1 else 0.0
    hope = reward / 2 + (0.0 if text.by_words else max(weights.length, 0.0))
    # An n-gram's state holds all that it remembers. Otherwise only a long common ending is a common future.
    remembered = max(remembers, 2) if weights.lm else 16
    return Rules(
        blank=fusion.labels.blank,
        text=text,
        weights=weights,
        margin=margin + reward,
        shift=64 // remembered,
        hope=np.where(np.diff(text.spellings.starts) > 0, hope, -np.inf),
    )
