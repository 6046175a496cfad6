"""A head's ONNX graphs behind the interfaces that the searches call."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from e2e.recognizers.backends.onnx.graphs import NEXT_PREFIX, Graph, to_host
from e2e.search.attention.stepping import (
    Candidates,
    Selection,
    TokenFilter,
    filter_logits,
    log_softmax,
    padded,
)

BEAM_STATE_PREFIX = "beam"
"""Leads the names of a decoder's states that each beam has for itself, [batch, beam, ...]."""
CLIP_STATE_PREFIX = "clip"
"""Leads the names of a decoder's states that an utterance's beams share, [batch, ...]."""
# The encoder's output and the KV cache stay on a GPU. The beams' small states are reordered on the host.
_RESIDENT = (CLIP_STATE_PREFIX, NEXT_PREFIX + CLIP_STATE_PREFIX)


@dataclass(frozen=True)
class OnnxHead:
    """The `HeadBackend` of an export. `e2e.exporting.functions` traces its `graphs`."""

    kind: str
    metadata: Mapping[str, Any]
    graphs: Mapping[str, Graph]

    def attention_decoder(self) -> "OnnxAttentionDecoder":
        return OnnxAttentionDecoder(self.graphs["start"], self.graphs["read"], self.metadata["recurrent"])

    def transducer(self) -> "OnnxTransducer":
        return OnnxTransducer(
            self.graphs["predict"], self.graphs["join"], self.metadata["state_size"], self.metadata["context"]
        )


@dataclass(frozen=True)
class OnnxTransducer:
    """The `TransducerModel` of an export."""

    predictor: Graph
    joiner: Graph
    state_size: int
    context: int

    def predict(self, tokens: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.predictor(tokens, states)

    def join(self, encoded: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        return self.joiner(encoded, predicted)


@dataclass(frozen=True)
class OnnxAttentionDecoder:
    """The `AttentionDecoder` of an export.

    Args:
        start_graph: Makes the decoder's first state from the encoder's output.
        step_graph: Takes that state and tokens [batch, beam, n], and gives logits and the next state.
        is_recurrent: Whether `step_graph` takes only one token at a time, as an LSTM does.
    """

    start_graph: Graph
    step_graph: Graph
    is_recurrent: bool

    def stepper(self, memories: Sequence[np.ndarray]) -> "_GraphStepper":
        memory, valid = padded(memories)
        state = self.start_graph.run({"memory": memory, "valid": valid}, _RESIDENT)
        return _GraphStepper(self.step_graph, state)

    def teacher_force(
        self, memory: np.ndarray, tokens: np.ndarray, prompt_length: int
    ) -> tuple[np.ndarray, np.ndarray]:
        previous = tokens[:, :-1]
        stepper = self.stepper([memory])
        # Repeat the clip's state once for each sentence.
        stepper.reorder(Selection(np.zeros(len(previous), int), np.zeros((len(previous), 1), int), None))
        steps = np.split(previous[:, None], previous.shape[1] if self.is_recurrent else 1, axis=2)
        columns = zip(*map(stepper.run, steps), strict=True)
        logits, weights = (np.concatenate(each, axis=1)[:, prompt_length - 1 :] for each in columns)
        return np.take_along_axis(log_softmax(logits), tokens[:, prompt_length:, None], -1)[..., 0], weights


class _GraphStepper:
    """A `CandidateStepper` that feeds each call's state outputs back in as the next call's inputs."""

    def __init__(self, graph: Graph, state: dict[str, Any]) -> None:
        self._graph = graph
        self._state = state
        self._has_read_prompt = False

    def step(self, tokens: np.ndarray) -> np.ndarray:
        if self._has_read_prompt:
            return self.run(tokens[:, :, None])[0]
        self._has_read_prompt = True
        return self.run(tokens[:, None])[0][:, -1:]

    def step_top_k(self, tokens: np.ndarray, wanted: TokenFilter) -> Candidates:
        return filter_logits(self.step(tokens), wanted)

    def run(self, tokens: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Read [batch, beam, n] tokens. Returns logits and attention weights, both [batch, beam * n, ...]."""
        outputs = self._graph.run(self._state | {"tokens": tokens}, _RESIDENT)
        self._state = {name: outputs.get(NEXT_PREFIX + name, values) for name, values in self._state.items()}
        return outputs["logits"], outputs["weights"]

    def reorder(self, selection: Selection) -> None:
        for name, values in self._state.items():
            if name.startswith(BEAM_STATE_PREFIX):
                self._state[name] = selection.of_beams(values)
            elif selection.utterances is not None:
                self._state[name] = self._graph.to_device(selection.of_utterances(to_host(values)))
