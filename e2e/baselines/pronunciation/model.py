"""A joint-sequence model: an n-gram over graphones, read from the end of the word."""

import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from e2e.baselines.ngrams import quiet_ngram
from e2e.baselines.pronunciation.graphones import Graphone, align
from lm.ngram.lookup import advance
from lm.ngram.model import NgramModel
from lm.ngram.table import Table
from lm.support.jit import kernel

_ORDER, _BEAM = 8, 24
_MOST_LETTERS = 100


@dataclass(frozen=True)
class Pronouncer:
    """`words` holds the lexicon's entries, as numbers of `graphones`::

    Pronouncer.learn({"bat": ["B AE T"], "tan": ["T AE N"]}).guess("ban")  # ["B AE N"]
    """

    graphones: Sequence[Graphone]
    words: Sequence[Sequence[int]]

    @classmethod
    def learn(cls, entries: Mapping[str, Sequence[str]]) -> "Pronouncer":
        """From each word's pronunciations, which are phones joined by spaces."""
        return cls(*align([(word, each.split()) for word, variants in entries.items() for each in variants]))

    def guess(self, word: str, most: int = 1) -> list[str]:
        """The likeliest pronunciations, best first. There is none if a letter is new, its accents apart."""
        letters = "".join(letter if letter in self._choices else _plain(letter) for letter in word)
        if len(letters) > _MOST_LETTERS or not all(letter in self._choices for letter in letters):
            return []
        totals: dict[str, float] = defaultdict(lambda: -np.inf)
        for score, path in zip(*self._search(letters, _BEAM + most), strict=True):
            if spoken := " ".join(filter(None, (self.graphones[number][1] for number in path))):
                totals[spoken] = np.logaddexp(totals[spoken], score)
        return sorted(totals, key=lambda spoken: -totals[spoken])[:most]

    def _search(self, letters: str, beam: int) -> tuple[np.ndarray, np.ndarray]:
        """Log-probabilities [beam], and their graphones [beam, letters]."""
        ngram, units = self._ngram
        scores, states, paths = np.zeros(1), np.array([ngram.start_state]), np.zeros((1, 0), np.int64)
        for letter in reversed(letters):
            choices = np.array(self._choices[letter])
            log_probs, targets = _steps(ngram.table, states, units[choices])
            extended = (scores[:, None] + log_probs).ravel()
            kept = np.argsort(-extended)[:beam]
            scores, states = extended[kept], targets.ravel()[kept]
            paths = np.column_stack([choices[kept % len(choices)], paths[kept // len(choices)]])
        return scores + _steps(ngram.table, states, np.array([ngram.end]))[0][:, 0], paths

    @cached_property
    def _choices(self) -> dict[str, list[int]]:
        choices: dict[str, list[int]] = {}
        for number, (letter, _) in enumerate(self.graphones):
            choices.setdefault(letter, []).append(number)
        return choices

    @cached_property
    def _ngram(self) -> tuple[NgramModel, np.ndarray]:
        """With its unit for each graphone. It is many times the size of `words`, so it is not stored."""
        names = [str(number) for number in range(len(self.graphones))]
        ngram = quiet_ngram(([names[number] for number in reversed(word)] for word in self.words), _ORDER)
        return ngram, np.array([ngram.index(name) for name in names])


def _plain(letter: str) -> str:
    """Without accents, and nothing for an apostrophe."""
    parts = unicodedata.normalize("NFKD", letter).replace("'", "")
    return "".join(part for part in parts if not unicodedata.combining(part))


@kernel
def _steps(table: Table, states: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[states, units]: log P of each unit in each state, and the state after it."""
    log_probs, targets = np.empty((len(states), len(units))), np.empty((len(states), len(units)), np.int64)
    for row in range(len(states)):
        for column in range(len(units)):
            log_probs[row, column], targets[row, column] = advance(table, states[row], units[column])
    return log_probs, targets
