"""A streaming network and its search, as a listener drives them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from e2e.decoding.passes import Decoding
from e2e.hypothesis import Hypothesis
from e2e.recognizers.streaming import MAX_UTTERANCE_SECONDS
from e2e.search.prefixes.search import PrefixSearch

if TYPE_CHECKING:
    from e2e.recognizers.neural import NeuralRecognizer


class StreamingNetwork:
    """A `StreamingModel`. It holds the current utterance's frames, for a second pass or a restart."""

    def __init__(self, recognizer: "NeuralRecognizer", decoding: Decoding, search: PrefixSearch, chunk: int):
        self.frame_seconds = recognizer.frame_seconds
        self.chunk_samples = chunk * round(self.frame_seconds * recognizer.sample_rate)
        self._recognizer, self._decoding, self._search = recognizer, decoding, search
        self._room = round(MAX_UTTERANCE_SECONDS / self.frame_seconds) + 2 * chunk + 2
        self._kept: Sequence[Any] = ()
        self._heard: dict[str, np.ndarray] = {}
        self._live = search.live(self._room)

    def accept_waveform(self, samples: np.ndarray) -> str:
        heard, self._kept = self._recognizer.step(samples, self._kept)
        for role, rows in heard.items():
            self._heard[role] = np.concatenate([self._heard.get(role, rows[:0]), rows])
        return self._live.advance(heard[self._decoding.head.role])

    def hypothesis(self, frames: int | None = None) -> Hypothesis:
        heard = {role: rows[:frames] for role, rows in self._heard.items()}
        seconds = len(heard[self._decoding.head.role]) * self.frame_seconds
        (encoding,) = self._recognizer.encodings([heard], [seconds])
        if frames is not None or self._decoding.settings.search == "greedy":
            (found,) = self._decoding.nbest([encoding])
        else:
            best = self._live.finish()
            found = self._decoding.second_pass(encoding, list(best.nbest or [best]))
        return self._recognizer.completed(encoding, found, self._decoding)

    def restart(self, frames: int) -> None:
        self._heard = {role: rows[frames:] for role, rows in self._heard.items()}
        self._live = self._search.live(self._room)
        self._live.advance(self._heard[self._decoding.head.role])
