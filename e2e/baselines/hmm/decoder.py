"""The first-pass HMM decoder: from one clip's frames to a word lattice and its best hypotheses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from e2e.baselines.hmm.acoustics import HmmSet
from e2e.baselines.hmm.decoding_lm import DecodingLm
from e2e.baselines.hmm.gmm import SenoneScorer
from e2e.baselines.hmm.lattice import LatticePath, WordLattice
from e2e.baselines.hmm.lexicon import Lexicon
from e2e.baselines.hmm.lexicon_tree import LexiconTree, lexicon_tree, look_ahead
from e2e.baselines.hmm.token_passing import SearchWeights, search
from e2e.hypothesis import Hypothesis, Word

TOKENS_PER_BEAM = 100
"""Active tokens for each unit of ``--beam``: one hypothesis is spread over about this many states."""
_RETRY_BEAM_FACTORS = (1, 2, 8)  # factors on the score beam, tried in turn while no path reaches the end
_RETRY_MAX_ACTIVE = 10_000  # tokens, which are multiplied by the factor too
_RARE_WORD_OFFSET = -3.0  # added to the log-probability of <unk>, for a word outside the vocabulary


@dataclass(frozen=True)
class DecodingGraph:
    """The decoding graph: a lexicon tree, and the n-gram or grammar that is applied on the fly."""

    language: DecodingLm
    lexicon: Lexicon
    tree: LexiconTree

    @classmethod
    def of(cls, language: DecodingLm, model: HmmSet) -> "DecodingGraph":
        """Compile the lexicon tree of the LM's vocabulary for an acoustic model."""
        pronunciations = [model.lexicon.pronounce(word) for word in language.words]
        return cls(language, model.lexicon, lexicon_tree(pronunciations, model.topology, model.tying))

    @cached_property
    def unigram_look_ahead(self) -> np.ndarray:
        """The unigram LM look-ahead score of each node of the tree."""
        return look_ahead(self.tree, self.language.unigrams + self.language.boosts)


@dataclass(frozen=True)
class HmmDecoder:
    """A token-passing decoder with one decoding graph and one set of weights.

    Beam pruning drops the tokens that are more than `score_beam` nats below the best. Histogram pruning
    keeps about `beam` * `TOKENS_PER_BEAM` of the rest (Kaldi's max-active). A negative `length_bonus` is a
    word insertion penalty.
    """

    space: DecodingGraph
    scorer: SenoneScorer
    acoustic_scale: float
    lm_weight: float = 1.0
    length_bonus: float = -1.0
    unknown_penalty: float = 0.0
    beam: int = 50
    score_beam: float = 14.0

    def lattice(self, inputs: np.ndarray) -> WordLattice:
        """Decode one clip into a word lattice, retrying with wider beams if no path reaches the end."""
        space = self.space
        max_active = TOKENS_PER_BEAM * self.beam
        for factor in _RETRY_BEAM_FACTORS:
            score_beam = factor * (self.score_beam + abs(self.length_bonus) / 2)
            edges = search(
                space.tree,
                space.language.automaton,
                self._weights,
                self.scorer,
                inputs,
                score_beam,
                max_active,
            )
            if lattice := WordLattice(edges):
                break
            max_active = max(max_active, factor * _RETRY_MAX_ACTIVE)
        return lattice

    def words(self, inputs: np.ndarray) -> list[str]:
        """Return the words of the best path."""
        _, spans = next(self.lattice(inputs).paths(), (0.0, ()))
        return [self.space.language.words[span.word] for span in spans]

    def best(self, lattice: WordLattice, times: np.ndarray, nbest: int = 1) -> Hypothesis:
        """Return the best hypothesis, with an n-best list if asked. Frame t starts at times[t] seconds."""
        hypotheses = [self.to_hypothesis(path, lattice, times) for path in islice(lattice.paths(), nbest)]
        best = hypotheses[0] if hypotheses else Hypothesis("")
        return replace(best, nbest=tuple(hypotheses)) if nbest > 1 else best

    def to_hypothesis(self, path: LatticePath, lattice: WordLattice, times: np.ndarray) -> Hypothesis:
        """Return a lattice path as a hypothesis, with word times, confidences and the parts of its score."""
        language = self.space.language
        score, spans = path
        word_ids = list(path.words)
        parts = {
            "lm": self.lm_weight * language.log_prob(word_ids),
            "length": self.length_bonus * len(word_ids),
            "unknown": -self.unknown_penalty * int(language.unknown[word_ids].sum()),
        }
        words = tuple(
            Word(
                language.words[span.word],
                float(times[span.start]),
                float(times[span.end]),
                lattice.confidence(span),
            )
            for span in spans
        )
        text = self.space.lexicon.join(word.text for word in words)
        return Hypothesis(text, score, {"acoustic": score - sum(parts.values()), **parts}, words)

    def text_parts(self, words: Sequence[str]) -> dict[str, float]:
        """Return the weighted terms of any sentence's score, apart from the acoustic one.

        A word outside the vocabulary counts as a rare OOV word. A grammar adds no term.
        """
        language = self.space.language
        parts = {"length": self.length_bonus * len(words)}
        if ngram := language.ngram:
            oov_words = [word for word in words if word not in ngram]
            offsets = sum(language.oov_offsets.get(word, _RARE_WORD_OFFSET) for word in oov_words)
            parts["lm"] = self.lm_weight * (ngram.score(words) + offsets)
            parts["unknown"] = -self.unknown_penalty * len(oov_words)
        return parts

    @cached_property
    def _weights(self) -> SearchWeights:
        word_bonuses = self.length_bonus - self.unknown_penalty * self.space.language.unknown.astype(
            np.float64
        )
        word_bonuses += self.lm_weight * self.space.language.boosts
        look_ahead_scores = np.float32(self.lm_weight) * self.space.unigram_look_ahead
        return SearchWeights(
            float(self.acoustic_scale), float(self.lm_weight), word_bonuses, look_ahead_scores
        )
