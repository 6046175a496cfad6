"""A streaming network and its search, as a listener drives them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from e2e.hypothesis import Hypothesis
from e2e.recognizers.neural.decoding import Decoding
from e2e.recognizers.neural.encoding import Encoding
from e2e.search.prefixes.search import PrefixSearch
from e2e.transcription.listeners import LONGEST_UTTERANCE

if TYPE_CHECKING:
    from e2e.recognizers.neural.recognizer import NeuralRecognizer


class LiveNetwork:
    """A `LiveModel`. It holds the current utterance's frames, for a second pass or a restart."""

    def __init__(self, recognizer: "NeuralRecognizer", decoding: Decoding, search: PrefixSearch, chunk: int):
        self.frame_seconds = recognizer.network.frame_seconds
        self._recognizer, self._decoding, self._search = recognizer, decoding, search
        self._room = round(LONGEST_UTTERANCE / self.frame_seconds) + 2 * chunk + 2
        self._kept: Sequence[Any] = ()
        self._memory = torch.zeros(0, recognizer.network.encoder.output_size)
        self._live = search.live(self._room)

    @torch.inference_mode()
    def hear(self, samples: np.ndarray) -> str:
        memory, self._kept = self._recognizer.step(samples, self._kept)
        self._memory = torch.cat([self._memory.to(memory), memory])
        return self._advance(memory)

    @torch.inference_mode()
    def hypothesis(self, frames: int | None = None) -> Hypothesis:
        encoding = self._encoding(self._memory[:frames])
        if frames is not None or self._decoding.settings.search == "greedy":
            (found,) = self._decoding.nbest([encoding])
        else:
            best = self._live.finish()
            found = self._decoding.second_pass(encoding, list(best.nbest or [best]))
        return self._recognizer.completed(encoding, found, self._decoding)

    @torch.inference_mode()
    def restart(self, frames: int) -> None:
        self._memory, self._live = self._memory[frames:], self._search.live(self._room)
        self._advance(self._memory)

    def _advance(self, memory: torch.Tensor) -> str:
        (output,) = self._decoding.head.outputs(memory[None], torch.tensor([len(memory)]))
        return self._live.advance(output)

    def _encoding(self, memory: torch.Tensor) -> Encoding:
        frames = torch.tensor([len(memory)])
        return self._recognizer.unbatch(memory[None], frames, frames * self.frame_seconds)[0]
