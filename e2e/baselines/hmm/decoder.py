"""Recognising one clip's frames with one language and one set of weights."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from e2e.baselines.hmm.acoustics import AcousticModel
from e2e.baselines.hmm.gmm import Scorer
from e2e.baselines.hmm.language import Language
from e2e.baselines.hmm.lattice import Lattice, Path
from e2e.baselines.hmm.lexicon import Lexicon
from e2e.baselines.hmm.lexicon_tree import LexiconTree, lexicon_tree, look_ahead
from e2e.baselines.hmm.token_passing import Weights, search
from e2e.hypothesis import Hypothesis, Word

TOKENS_PER_BEAM = 100
"""One hypothesis is spread over about this many states."""
_WIDENINGS = (1, 2, 8)  # of the margin, tried in turn while no path reaches the end


@dataclass(frozen=True)
class SearchSpace:
    language: Language
    lexicon: Lexicon
    tree: LexiconTree

    @classmethod
    def of(cls, language: Language, model: AcousticModel) -> "SearchSpace":
        spellings = [model.lexicon.spell(word) for word in language.words]
        return cls(language, model.lexicon, lexicon_tree(spellings, model.topology, model.tying))

    @cached_property
    def unigrams_ahead(self) -> np.ndarray:
        return look_ahead(self.tree, self.language.unigrams + self.language.favours)


@dataclass(frozen=True)
class Decoder:
    """Keeps the best `beam` * TOKENS_PER_BEAM tokens, of those within `margin` of the very best."""

    space: SearchSpace
    scorer: Scorer
    acoustic_scale: float
    lm_weight: float = 1.0
    length_bonus: float = -1.0
    unknown_penalty: float = 0.0
    beam: int = 50
    margin: float = 14.0

    def lattice(self, inputs: np.ndarray) -> Lattice:
        space, tokens = self.space, TOKENS_PER_BEAM * self.beam
        for widening in _WIDENINGS:
            margin = widening * (self.margin + abs(self.length_bonus) / 2)
            edges = search(
                space.tree, space.language.automaton, self._weights, self.scorer, inputs, margin, tokens
            )
            if lattice := Lattice(edges):
                break
            tokens = max(tokens, widening * 10_000)
        return lattice

    def words(self, inputs: np.ndarray) -> list[str]:
        _, spans = next(self.lattice(inputs).paths(), (0.0, ()))
        return [self.space.language.words[span.word] for span in spans]

    def best(self, lattice: Lattice, times: np.ndarray, nbest: int = 1) -> Hypothesis:
        """Frame t lasts from times[t] to times[t + 1]."""
        found = [self.described(path, lattice, times) for path in islice(lattice.paths(), nbest)]
        best = found[0] if found else Hypothesis("")
        return replace(best, nbest=tuple(found)) if nbest > 1 else best

    def described(self, path: Path, lattice: Lattice, times: np.ndarray) -> Hypothesis:
        language, (score, spans), numbers = self.space.language, path, list(path.words)
        parts = {
            "lm": self.lm_weight * language.log_prob(numbers),
            "length": self.length_bonus * len(numbers),
            "unknown": -self.unknown_penalty * int(language.unknown[numbers].sum()),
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

    @cached_property
    def _weights(self) -> Weights:
        words = self.length_bonus - self.unknown_penalty * self.space.language.unknown.astype(np.float64)
        words += self.lm_weight * self.space.language.favours
        ahead = np.float32(self.lm_weight) * self.space.unigrams_ahead
        return Weights(float(self.acoustic_scale), float(self.lm_weight), words, ahead)
