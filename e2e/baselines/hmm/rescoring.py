"""A second pass over a lattice, for an LM that can only score whole sentences.

An n-best list of a long sentence is spent on combinations of its few most doubtful words. So the LM
scores each of the lattice's likeliest detours from the best path by itself, and then those that gain
together. After Deoras, Mikolov and Church's iterative decoding (2011).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from e2e.baselines.hmm.decoder import Decoder
from e2e.baselines.hmm.lattice import Detour, Lattice, Path
from e2e.decoding.language_models import TextRescorer
from e2e.hypothesis import Hypothesis
from e2e.text.normalizer import Normalizer
from lm import LanguageModel
from lm.ngram.model import NgramModel

TextScores = Callable[[Sequence[str]], Sequence[float]]

_DETOURS_A_WORD, _FEWEST_DETOURS, _MOST_DETOURS = 2, 10, 200


def text_scores(model: LanguageModel, normalizer: Normalizer) -> TextScores:
    return model.text_scores if isinstance(model, NgramModel) else TextRescorer(model, normalizer).scores


@dataclass(frozen=True)
class SecondPass:
    """The `decoder`'s own LM gives up `weight` of its weight to `scores`, whose term is named `part`."""

    decoder: Decoder
    scores: TextScores
    weight: float
    part: str

    def best(self, lattice: Lattice, times: np.ndarray, nbest: int = 1) -> Hypothesis:
        if not lattice:
            return Hypothesis("")
        first = lattice.taking([])
        count = int(np.clip(_DETOURS_A_WORD * len(first.spans), _FEWEST_DETOURS, _MOST_DETOURS))
        detours = list(islice(lattice.detours(), max(count, nbest)))
        changes = self._changes([first, *(lattice.taking([detour]) for detour in detours)])
        totals = np.array([path.score + change for path, change in changes.items()])
        changes |= self._changes([lattice.taking(_gaining_most(detours, totals[1:] - totals[0]))])
        ranked = sorted(changes, key=lambda path: -path.score - changes[path])
        distinct = {path.words: path for path in reversed(ranked)}
        kept = islice((path for path in ranked if distinct[path.words] is path), nbest)
        found = [self._described(path, changes[path], lattice, times) for path in kept]
        return replace(found[0], nbest=tuple(found)) if nbest > 1 else found[0]

    def _changes(self, paths: Sequence[Path]) -> dict[Path, float]:
        """What the second LM adds to each path's score, less what it takes the place of."""
        space = self.decoder.space
        texts = [space.lexicon.join(space.language.words[word] for word in path.words) for path in paths]
        return {
            path: self.weight * (score - space.language.log_prob(path.words))
            for path, score in zip(paths, self.scores(texts), strict=True)
        }

    def _described(self, path: Path, change: float, lattice: Lattice, times: np.ndarray) -> Hypothesis:
        first = self.decoder.described(path, lattice, times)
        given_up = self.weight * self.decoder.space.language.log_prob(path.words)
        parts = {self.part: 0.0, **first.parts, "lm": first.parts["lm"] - given_up}
        parts[self.part] += given_up + change
        return replace(first, score=first.score + change, parts=parts)


def _gaining_most(detours: Sequence[Detour], gains: np.ndarray) -> list[Detour]:
    """Those that do not overlap, in order, with the highest sum of `gains`."""
    best: dict[int, tuple[float, list[Detour]]] = {0: (0.0, [])}  # by where they end
    for number in sorted(np.flatnonzero(gains > 0).tolist(), key=lambda number: detours[number].end):
        detour = detours[number]
        total, taken = max(choice for end, choice in best.items() if end <= detour.first)
        best[detour.end] = max(best.get(detour.end, best[0]), (total + gains[number], [*taken, detour]))
    return max(best.values())[1]
