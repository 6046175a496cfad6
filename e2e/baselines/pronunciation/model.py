"""A joint-sequence G2P model (Bisani and Ney, 2008): an n-gram over graphones, from right to left."""

import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from e2e.baselines.ngrams import estimate_ngram_quietly
from e2e.baselines.pronunciation.graphones import Graphone, align
from lm.ngram.lookup import advance
from lm.ngram.model import NgramModel
from lm.ngram.table import Table
from lm.support.jit import kernel

_NGRAM_ORDER = 8
_BEAM_HYPOTHESES = 24
_MAX_WORD_LETTERS = 100


@dataclass(frozen=True)
class Pronouncer:
    """A grapheme-to-phoneme model. `words` holds its training lexicon as indices into `graphones`.

    Example::

        Pronouncer.learn({"bat": ["B AE T"], "tan": ["T AE N"]}).guess("ban")  # ["B AE N"]
    """

    graphones: Sequence[Graphone]
    words: Sequence[Sequence[int]]

    @classmethod
    def learn(cls, entries: Mapping[str, Sequence[str]]) -> "Pronouncer":
        """Train a model on each word's pronunciations, which are phones joined by spaces."""
        return cls(
            *align([(word, variant.split()) for word, variants in entries.items() for variant in variants])
        )

    def guess(self, word: str, most: int = 1) -> list[str]:
        """Return up to `most` pronunciations, best first.

        A letter that was not seen in training is tried without its accents. If that fails too, the list is
        empty.
        """
        letters = "".join(
            letter if letter in self._graphones_by_letter else _without_accents(letter) for letter in word
        )
        if len(letters) > _MAX_WORD_LETTERS or not all(
            letter in self._graphones_by_letter for letter in letters
        ):
            return []
        totals: dict[str, float] = defaultdict(lambda: -np.inf)
        for score, path in zip(*self._search(letters, _BEAM_HYPOTHESES + most), strict=True):
            if pronunciation := " ".join(filter(None, (self.graphones[number][1] for number in path))):
                totals[pronunciation] = np.logaddexp(totals[pronunciation], score)
        return sorted(totals, key=lambda pronunciation: -totals[pronunciation])[:most]

    def _search(self, letters: str, beam: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-probabilities [beam] and graphones [beam, letters] that a beam search finds."""
        ngram, units = self._ngram
        scores = np.zeros(1)
        states = np.array([ngram.start_state])
        paths = np.zeros((1, 0), np.int64)
        for letter in reversed(letters):
            choices = np.array(self._graphones_by_letter[letter])
            log_probs, targets = _score_all_pairs(ngram.table, states, units[choices])
            extended = (scores[:, None] + log_probs).ravel()
            kept = np.argsort(-extended)[:beam]
            scores = extended[kept]
            states = targets.ravel()[kept]
            paths = np.column_stack([choices[kept % len(choices)], paths[kept // len(choices)]])
        return scores + _score_all_pairs(ngram.table, states, np.array([ngram.end]))[0][:, 0], paths

    @cached_property
    def _graphones_by_letter(self) -> dict[str, list[int]]:
        choices: dict[str, list[int]] = {}
        for number, (letter, _) in enumerate(self.graphones):
            choices.setdefault(letter, []).append(number)
        return choices

    @cached_property
    def _ngram(self) -> tuple[NgramModel, np.ndarray]:
        """The n-gram, and its id for each graphone. It is far larger than `words`, so it is not stored."""
        names = [str(number) for number in range(len(self.graphones))]
        ngram = estimate_ngram_quietly(
            ([names[number] for number in reversed(word)] for word in self.words), _NGRAM_ORDER
        )
        return ngram, np.array([ngram.index(name) for name in names])


def _without_accents(letter: str) -> str:
    """Return a letter without its accents. An apostrophe becomes the empty string."""
    parts = unicodedata.normalize("NFKD", letter).replace("'", "")
    return "".join(part for part in parts if not unicodedata.combining(part))


@kernel
def _score_all_pairs(table: Table, states: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return log P(unit | state) and the next state, each as [states, units]."""
    log_probs = np.empty((len(states), len(units)))
    targets = np.empty((len(states), len(units)), np.int64)
    for row in range(len(states)):
        for column in range(len(units)):
            log_probs[row, column], targets[row, column] = advance(table, states[row], units[column])
    return log_probs, targets
