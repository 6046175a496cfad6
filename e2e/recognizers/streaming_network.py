"""A streaming encoder with its frame-synchronous search, as the endpointer drives them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from e2e.decoding.passes import DecodingPasses
from e2e.hypothesis import Hypothesis
from e2e.recognizers.streaming import MAX_UTTERANCE_SECONDS
from e2e.search.prefixes.search import PrefixSearch

if TYPE_CHECKING:
    from e2e.recognizers.neural import NeuralRecognizer


class StreamingNetwork:
    """The `StreamingModel` of a neural recogniser, which decodes `chunk` encoder frames at a time.

    It keeps the heads' output for the current utterance, for rescoring and for restarting the search.
    """

    def __init__(
        self, recognizer: "NeuralRecognizer", passes: DecodingPasses, search: PrefixSearch, chunk: int
    ) -> None:
        self.frame_seconds = recognizer.frame_seconds
        self.chunk_samples = chunk * round(self.frame_seconds * recognizer.sample_rate)
        self._recognizer = recognizer
        self._passes = passes
        self._search = search
        self._max_frames = round(MAX_UTTERANCE_SECONDS / self.frame_seconds) + 2 * chunk + 2
        self._encoder_cache: Sequence[Any] = ()
        self._outputs: dict[str, np.ndarray] = {}
        self._beam = search.live(self._max_frames)

    def accept_waveform(self, samples: np.ndarray) -> str:
        outputs, self._encoder_cache = self._recognizer.run_encoder_chunk(samples, self._encoder_cache)
        for name, rows in outputs.items():
            self._outputs[name] = np.concatenate([self._outputs.get(name, rows[:0]), rows])
        return self._passes.hotwords.text_as_typed(self._beam.advance(self._passes.streaming_input(outputs)))

    def hypothesis(self, frames: int | None = None) -> Hypothesis:
        outputs = {name: rows[:frames] for name, rows in self._outputs.items()}
        seconds = len(outputs[self._passes.head.name]) * self.frame_seconds
        (encoding,) = self._recognizer.make_encodings([outputs], [seconds])
        if frames is not None or self._passes.settings.search == "greedy":
            (nbest,) = self._passes.nbest([encoding])
        else:
            best = self._beam.finish()
            (nbest,) = self._passes.after_first_pass([encoding], [list(best.nbest or [best])])
        return self._recognizer.best_of(encoding, nbest, self._passes)

    def restart(self, frames: int) -> None:
        self._outputs = {name: rows[frames:] for name, rows in self._outputs.items()}
        self._beam = self._search.live(self._max_frames)
        self._beam.advance(self._passes.streaming_input(self._outputs))

    def reset(self) -> None:
        self._encoder_cache = ()
        self._outputs = {}
        self._beam = self._search.live(self._max_frames)
