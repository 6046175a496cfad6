"""Lattice rescoring with an LM that can only score whole sentences, such as a neural LM.

The n-best list of a long sentence mostly holds combinations of its few most uncertain words. So this
rescores each of the lattice's likeliest detours from the best path separately, and then the path that
combines those that improved the score. It follows the iterative decoding of Deoras, Mikolov and Church
(2011).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from e2e.baselines.hmm.decoder import HmmDecoder
from e2e.baselines.hmm.lattice import Detour, LatticePath, WordLattice
from e2e.decoding.language_models import TextRescorer
from e2e.hypothesis import Hypothesis
from e2e.text.normalizer import Normalizer
from lm import LanguageModel
from lm.ngram.model import NgramModel

TextScores = Callable[[Sequence[str]], Sequence[float]]
"""Gives the log-probability of each of some sentences."""

_DETOURS_PER_WORD = 2
_MIN_DETOURS = 10
_MAX_DETOURS = 200


def text_scores(model: LanguageModel, normalizer: Normalizer) -> TextScores:
    """Return the function that scores normalised sentences with `model`."""
    return model.text_scores if isinstance(model, NgramModel) else TextRescorer(model, normalizer).scores


@dataclass(frozen=True)
class LatticeRescorer:
    """Rescores lattices with a second LM, interpolated log-linearly with the first-pass LM.

    `weight` is moved from the first-pass LM to `scores`. The new term has the key `part` in
    `Hypothesis.parts`.
    """

    decoder: HmmDecoder
    scores: TextScores
    weight: float
    part: str

    def best(self, lattice: WordLattice, times: np.ndarray, nbest: int = 1) -> Hypothesis:
        """Return the best hypothesis after rescoring, with an n-best list if asked."""
        if not lattice:
            return Hypothesis("")
        first_pass = lattice.best_path_with([])
        count = int(np.clip(_DETOURS_PER_WORD * len(first_pass.spans), _MIN_DETOURS, _MAX_DETOURS))
        detours = list(islice(lattice.detours(), max(count, nbest)))
        changes = self._score_changes([first_pass, *(lattice.best_path_with([detour]) for detour in detours)])
        totals = np.array([path.score + change for path, change in changes.items()])
        changes |= self._score_changes(
            [lattice.best_path_with(_best_compatible_detours(detours, totals[1:] - totals[0]))]
        )
        ranked = sorted(changes, key=lambda path: -path.score - changes[path])
        # Keep the best path of each word sequence.
        distinct = {path.words: path for path in reversed(ranked)}
        kept = islice((path for path in ranked if distinct[path.words] is path), nbest)
        hypotheses = [self._to_hypothesis(path, changes[path], lattice, times) for path in kept]
        return replace(hypotheses[0], nbest=tuple(hypotheses)) if nbest > 1 else hypotheses[0]

    def _score_changes(self, paths: Sequence[LatticePath]) -> dict[LatticePath, float]:
        """Return what rescoring adds to each path's score: weight * (second LM - first-pass LM)."""
        space = self.decoder.space
        texts = [space.lexicon.join(space.language.words[word] for word in path.words) for path in paths]
        return {
            path: self.weight * (score - space.language.log_prob(path.words))
            for path, score in zip(paths, self.scores(texts), strict=True)
        }

    def _to_hypothesis(
        self, path: LatticePath, change: float, lattice: WordLattice, times: np.ndarray
    ) -> Hypothesis:
        first_pass = self.decoder.to_hypothesis(path, lattice, times)
        replaced_lm_score = self.weight * self.decoder.space.language.log_prob(path.words)
        parts = {self.part: 0.0, **first_pass.parts, "lm": first_pass.parts["lm"] - replaced_lm_score}
        parts[self.part] += replaced_lm_score + change
        return replace(first_pass, score=first_pass.score + change, parts=parts)


def _best_compatible_detours(detours: Sequence[Detour], gains: np.ndarray) -> list[Detour]:
    """Return the non-overlapping detours with the highest total gain, by weighted interval scheduling."""
    best: dict[int, tuple[float, list[Detour]]] = {0: (0.0, [])}  # the best set that ends at each position
    for number in sorted(np.flatnonzero(gains > 0).tolist(), key=lambda number: detours[number].end):
        detour = detours[number]
        total, taken = max(choice for end, choice in best.items() if end <= detour.first)
        best[detour.end] = max(best.get(detour.end, best[0]), (total + gains[number], [*taken, detour]))
    return max(best.values())[1]
