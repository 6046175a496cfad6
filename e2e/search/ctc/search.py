"""CTC beam search for the output of anybody's model."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from e2e.hypothesis import Hypothesis
from e2e.search.alignment import Alignment, align
from e2e.search.ctc.beam import Beam, start_beam
from e2e.search.ctc.lattice import Lattice
from e2e.search.ctc.neural import UTTERANCES_AT_ONCE, NeuralFusion
from e2e.search.ctc.prefixes import Rules, search
from e2e.search.frames import read_frames
from e2e.search.fusion import Fusion
from e2e.search.settings import SearchSettings
from lm.model import LanguageModel
from lm.ngram.model import NgramModel
from lm.support.errors import InputError

Result = TypeVar("Result")
_Found = tuple[np.ndarray, Lattice]
"""An utterance's log-probabilities, and what the search made of them."""

_NO_ROWS = np.empty((0, 0), np.float32)
_ALIGNMENT_MARGIN = 25.0
_TASKS_PER_THREAD = 32
_DOUBT_AT_A_TIE, _LEAD_SCALE = 0.75, 6.0


class CtcBeamSearch:
    """Finds the text with the best ``ctc + lm_weight * lm + length_bonus * units``, in natural logs.

        search = CtcBeamSearch(labels, blank=0, lm=lm.load("4gram.arpa"), lm_weight=0.5, length_bonus=1.0)
        search.decode(log_probs).text

    Args:
        labels: the model's labels in order, as its tokenizer names them.
        blank: the index of the blank, if its name does not tell; ``len(labels)`` if it follows them unlisted.
        lm: an n-gram over words, characters or the model's pieces, or a neural LM.
        lm_weight: the weight of its log-probability.
        length_bonus: added for each of the LM's units, or for each token if there is no LM.
        beam: the most prefixes kept at each frame.
        margin: how far a prefix may fall behind the best. By default it grows with `beam`.
        neural_lm: a neural LM to use beside an n-gram in `lm`.
        neural_lm_weight: the weight of that one.
        unknown_penalty: taken from a word LM's log-probability for each letter of a word that it lacks.
        closed_vocabulary: allow only the word LM's words and the hotwords.
        hotwords: words and phrases to favour.
        hotword_weight: the reward each time one is said in full.
        nbest: how many hypotheses to return in `Hypothesis.nbest`.
        frame_seconds: the time from one frame to the next, for word times.
    """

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
        self._rules = _rules(self._fusion, margin, has_neural_lm=self._neural is not None)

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

    def _map(
        self, report: Callable[[np.ndarray, Lattice], Result], batch: list[Any], threads: int
    ) -> list[Result]:
        threads = SearchSettings(threads=threads).threads or 1

        def run(indices: range) -> list[Result]:
            utterances = (self._read(batch, index) for index in indices)
            found = (
                self._search_together(utterances, self._neural)
                if self._neural
                else map(self._search, utterances)
            )
            return [report(log_probs, lattice) for log_probs, lattice in found]

        size = UTTERANCES_AT_ONCE if self._neural else 1 + len(batch) // (threads * _TASKS_PER_THREAD)
        tasks = [range(len(batch))[first : first + size] for first in range(0, len(batch), size)]
        if threads == 1 or len(tasks) < 2 or self._neural:  # a neural LM runs on torch's threads
            return [result for task in tasks for result in run(task)]
        with ThreadPoolExecutor(threads) as pool:
            return [result for results in pool.map(run, tasks) for result in results]

    def _read(self, batch: list[Any], index: int) -> np.ndarray:
        try:
            return read_frames(batch[index], self._labels)
        except InputError as error:
            if len(batch) == 1:
                raise
            raise InputError(f"Utterance {index} of the batch: {error}") from error

    def _start(self, log_probs: np.ndarray) -> Beam:
        frames, labels = log_probs.shape
        return start_beam(self._fusion.start_state, frames, labels, self._beam)

    def _search(self, log_probs: np.ndarray) -> _Found:
        beam = self._start(log_probs)
        search(beam, self._rules, log_probs, _NO_ROWS)
        return log_probs, Lattice(beam, self._fusion, np.zeros(self._beam, np.float32))

    def _search_together(self, utterances: Iterable[np.ndarray], neural: NeuralFusion) -> Iterator[_Found]:
        group = list(utterances)
        beams = [self._start(log_probs) for log_probs in group]
        end_scores = neural.search(beams, self._rules, group)
        for log_probs, beam, scores in zip(group, beams, end_scores, strict=True):
            yield log_probs, Lattice(beam, self._fusion, scores)

    def _hypothesis(self, log_probs: np.ndarray, lattice: Lattice) -> Hypothesis:
        """Score the best sequences anew, over the alignments that the search pruned too."""
        sequences = [lattice.tokens, *(lattice.runners_up(self._nbest - 1) if self._nbest > 1 else ())]
        alignments = [align(log_probs, tokens, self._labels, _ALIGNMENT_MARGIN) for tokens in sequences]
        neural_parts = self._neural.parts(sequences) if self._neural else [{}] * len(sequences)
        best = alignments[0]
        leads = lattice.leads(len(best.texts))
        hypotheses = []
        for tokens, alignment, neural_part in zip(sequences, alignments, neural_parts, strict=True):
            own_leads = leads if alignment is best else _shared_leads(alignment, best, leads)
            words = alignment.words(self._frame_seconds, _confidences(alignment.evidence, own_leads))
            parts = {"ctc": alignment.log_prob} | self._fusion.parts(tokens) | neural_part
            text = " ".join(alignment.texts)
            hypotheses.append(Hypothesis(text, sum(parts.values()), parts, words, tuple(tokens.tolist())))
        if self._nbest == 1:
            return hypotheses[0]
        hypotheses.sort(key=lambda hypothesis: -hypothesis.score)
        return replace(hypotheses[0], nbest=tuple(hypotheses))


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


def _rules(fusion: Fusion, margin: float, has_neural_lm: bool) -> Rules:
    text, weights = fusion.text, fusion.weights
    reward = max(weights.hotwords, 0.0) if len(text.hotwords.fallback) > 1 else 0.0
    hope = reward / 2 + (0.0 if text.by_words else max(weights.length, 0.0))
    # An n-gram's state holds all that it remembers. Otherwise only a long common ending is a common future.
    remembered = 2 if weights.lm and not has_neural_lm else 16
    return Rules(
        blank=fusion.labels.blank,
        text=text,
        weights=weights,
        margin=margin + reward,
        shift=64 // remembered,
        hope=np.where(np.diff(text.spellings.starts) > 0, hope, -np.inf),
    )
