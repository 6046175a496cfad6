"""A head's layers, from its graphs and its facts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from e2e.recognizers.backends.onnx.graphs import NEXT, Graph
from e2e.search.attention.stepping import Selection, padded

OF_BEAM, OF_CLIP = "beam", "clip"
"""Lead the names of a decoder's state: what is [batch, beam, ...], and what an utterance's beams share."""


class GraphLayers:
    """Each fact is an attribute, and each graph a method."""

    def __init__(self, facts: Mapping[str, Any], graphs: Mapping[str, Graph]) -> None:
        vars(self).update(facts, **graphs)


class GraphDecoder(GraphLayers):
    """An `AttentionDecoder`. `start` makes the state, and `read` takes tokens [batch, beam, n] in it.

    A `recurrent` one reads only one token at a time.
    """

    start: Graph
    read: Graph
    recurrent: bool

    def stepper(self, memories: Sequence[np.ndarray]) -> "_Stepper":
        memory, valid = padded(memories)
        return _Stepper(self.read, self.start.run({"memory": memory, "valid": valid}))

    def teacher_force(self, memory: np.ndarray, previous: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        stepper = self.stepper([memory])
        stepper.reorder(Selection(np.zeros(len(previous), int), np.zeros((len(previous), 1), int), None))
        stretches = np.split(previous[:, None], previous.shape[1] if self.recurrent else 1, axis=2)
        logits, weights = zip(*map(stepper.read, stretches), strict=True)
        return np.concatenate(logits, axis=1), np.concatenate(weights, axis=1)


class _Stepper:
    def __init__(self, graph: Graph, state: dict[str, np.ndarray]) -> None:
        self._graph, self._state, self._has_begun = graph, state, False

    def step(self, tokens: np.ndarray) -> np.ndarray:
        if self._has_begun:
            return self.read(tokens[:, :, None])[0]
        self._has_begun = True
        return self.read(tokens[:, None])[0][:, -1:]

    def read(self, tokens: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The logits and the attention weights, both [batch, beam * n, ...]."""
        outputs = self._graph.run(self._state | {"tokens": tokens})
        self._state = {name: outputs.get(NEXT + name, values) for name, values in self._state.items()}
        return outputs["logits"], outputs["weights"]

    def reorder(self, selection: Selection) -> None:
        self._state = {
            name: selection.of_beams(values) if name.startswith(OF_BEAM) else selection.of_utterances(values)
            for name, values in self._state.items()
        }
