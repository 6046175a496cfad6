"""A network cut into the functions that become its ONNX graphs, with all state as inputs and outputs."""

from collections.abc import Sequence
from functools import singledispatch
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from e2e.exporting.tracing import Function
from e2e.families.ctc.frontend import MIN_CLIP_SECONDS, Extractor, Waveform
from e2e.families.parakeet.frontend import ParakeetMel
from e2e.families.parakeet.transducer import ParakeetTransducer
from e2e.frontend.base import Frontend
from e2e.frontend.logmel import CausalLogMel, LogMel
from e2e.frontend.streaming import StreamingCache
from e2e.models.heads.kv_cache import CachedDecoder
from e2e.models.heads.speller import Speller
from e2e.models.heads.transducer import Transducer
from e2e.models.parts import FrameClassifier
from e2e.part import Part
from e2e.recognizers.backends.onnx.graphs import NEXT_PREFIX
from e2e.recognizers.backends.onnx.heads import BEAM_STATE_PREFIX, CLIP_STATE_PREFIX
from e2e.recognizers.backends.onnx.recognizer import ENCODER_GRAPH, STREAM_CACHE_PREFIX, STREAM_GRAPH
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.search.attention.stepping import Selection
from lm.support.errors import InputError

Functions = dict[str, Function]
# The sizes of the traced examples. They differ and none is 1, so that each axis is known by its size.
_BATCH = 2
_BEAM = 3
_FRAMES = 7


def encoder_functions(recognizer: TorchRecognizer) -> Functions:
    """Return the functions from one clip's samples [1, samples] to each head's output [1, rows, size]."""
    network = recognizer.network
    heads = recognizer.head_modules
    min_samples = _min_samples(network.frontend)

    def head_outputs(memory: Tensor) -> list[Tensor]:
        return [head.search_inputs(memory, _length(memory))[0] for head in heads.values()]

    def whole(samples: Tensor) -> list[Tensor]:
        missing: Any = (min_samples - _length(samples)).clamp(min=0)[0]
        samples = functional.pad(samples, (0, missing))
        first, *others = head_outputs(network(samples, _length(samples))[0])
        return [first, _length(first), *others]  # sherpa-onnx reads a second output as the first's length

    def step(samples: Tensor, *cache: Tensor) -> list[Tensor]:
        past = StreamingCache(cache)
        return [*head_outputs(network.step(samples, past)), *past.states]

    samples = {"samples": (torch.randn(1, recognizer.sample_rate * 5 // 4 + 3), [1])}
    first, *others = heads
    functions = {ENCODER_GRAPH: Function(network, whole, samples, [first, "length", *others])}
    if recognizer.streams:
        past = _graph_inputs(STREAM_CACHE_PREFIX, step(samples["samples"][0])[len(heads) :], [])
        functions[STREAM_GRAPH] = Function(
            network, step, samples | past, [*heads, *(NEXT_PREFIX + name for name in past)]
        )
    return functions


@singledispatch
def head_functions(part: Part, size: int) -> tuple[Functions, dict[str, Any]]:
    """Return the functions that a head's search calls, and the metadata that goes with their graphs.

    `size` is the width of the head's `search_inputs`. A new kind of head registers its own functions here.
    """
    raise InputError(f"has a {type(part).__name__}, which cannot be exported. Of decoders, only ours can.")


@head_functions.register
def _classifier(part: FrameClassifier, size: int) -> tuple[Functions, dict[str, Any]]:
    """A CTC head is part of the encoder's graph, and its search calls no other."""
    return {}, {}


@head_functions.register
def _transducer(part: Transducer | ParakeetTransducer, size: int) -> tuple[Functions, dict[str, Any]]:
    """Return the predictor and the joiner."""
    tokens = torch.zeros(_BATCH, _BEAM, dtype=torch.long)
    states = torch.zeros(_BATCH, part.predictor.state_size)
    pair = {name: (torch.zeros(_BATCH, _BEAM, size), [0, 1]) for name in ("heard", "predicted")}
    read = {"tokens": (tokens, [0, 1]), "states": (states, [0])}
    return {
        "predict": Function(part, part.predict, read, ["predicted", "next_states"]),
        "join": Function(part, lambda *both: [part.join(*both)], pair, ["log_probs"]),
    }, {}


@head_functions.register
def _speller(part: Speller, size: int) -> tuple[Functions, dict[str, Any]]:
    """Return the speller's start and its step, which passes the LSTM's state and the attention in and out."""

    def start(memory: Tensor, valid: Tensor) -> list[Tensor]:
        fresh = part.stepper(memory, valid)
        return [getattr(fresh, name) for name in names]

    def read(tokens: Tensor, *state: Tensor) -> list[Tensor]:
        vars(stepper).update(zip(names, state, strict=True))
        return [
            stepper.step(tokens[..., 0]),
            stepper.weights,
            *(getattr(stepper, name) for name in stepper.beam_state),
        ]

    memory = _example_memory(size)
    tokens = torch.zeros(_BATCH, _BEAM, 1, dtype=torch.long)
    stepper = part.stepper(*(example for example, _ in memory.values()))
    stepper.reorder(Selection(None, tokens[..., 0], tokens[..., 0]))
    names = *stepper.shared_state, *stepper.beam_state
    shared = _graph_inputs(CLIP_STATE_PREFIX, [getattr(stepper, name) for name in stepper.shared_state])
    own = _graph_inputs(BEAM_STATE_PREFIX, [getattr(stepper, name) for name in stepper.beam_state])
    outputs = ["logits", "weights", *(NEXT_PREFIX + name for name in own)]
    return {
        "start": Function(part, start, memory, [*shared, *own]),
        "read": Function(part, read, {"tokens": (tokens, [0, 1])} | shared | own, outputs),
    }, {"recurrent": True}


@head_functions.register
def _cached_decoder(part: CachedDecoder, size: int) -> tuple[Functions, dict[str, Any]]:
    """Return a Transformer decoder's start and its step, which passes the KV cache in and out.

    The state is each beam's ancestor mask, the inputs of cross-attention, and each block's keys and values.
    """

    def start(memory: Tensor, valid: Tensor) -> list[Tensor]:
        caches = [memory.new_zeros(memory.shape[0], heads, 0, width) for heads, width in shapes]
        return [valid[:, None, :0], *part.sources(memory, valid), *caches]

    def read(tokens: Tensor, ancestor_mask: Tensor, *state: Tensor) -> list[Tensor]:
        batch, beam, count = tokens.shape
        caches = list(state[len(sources) :])
        places = torch.arange(beam * count)
        beam_of_token, steps = places // count, places % count
        mask_of_new = (beam_of_token[:, None] == beam_of_token) & (steps[:, None] >= steps)
        mask = torch.cat([ancestor_mask[:, beam_of_token], mask_of_new.expand(batch, -1, -1)], dim=2)

        def attend(block: int, query: Tensor, *new: Tensor) -> Tensor:
            for number, fresh in enumerate(new, 2 * block):
                caches[number] = torch.cat([caches[number], fresh], dim=2)
            keys, values = caches[2 * block : 2 * block + 2]
            scores = (query * int(query.shape[3]) ** -0.5) @ keys.mT
            return scores.masked_fill(~mask[:, None], -torch.inf).softmax(-1) @ values

        positions = ancestor_mask[0, 0].long().sum() + steps
        states, weights = part.run_blocks(tokens.flatten(1), positions, state[: len(sources)], attend)
        lasts = torch.arange(beam) * count + count - 1
        return [part.logits(states), part.alignment(weights), mask[:, lasts], *caches]

    def record_shapes(block: int, query: Tensor, *new: Tensor) -> Tensor:
        shapes.extend((each.shape[1], each.shape[3]) for each in new)
        return query

    memory = _example_memory(size)
    tokens = torch.zeros(_BATCH, _BEAM, 4, dtype=torch.long)
    sources = part.sources(*(example for example, _ in memory.values()))
    shapes: list[tuple[int, int]] = []  # the heads and head size of each tensor of the KV cache
    part.run_blocks(tokens[:, 0], tokens[0, 0], sources, record_shapes)
    caches = _graph_inputs(
        f"{CLIP_STATE_PREFIX}_cache",
        [torch.zeros(_BATCH, heads, 5, width) for heads, width in shapes],
        [0, 2],
    )
    ancestor_mask = _graph_inputs(
        BEAM_STATE_PREFIX, [torch.ones(_BATCH, _BEAM, 5, dtype=torch.bool)], [0, 1, 2]
    )
    state = ancestor_mask | _graph_inputs(CLIP_STATE_PREFIX, sources) | caches
    outputs = ["logits", "weights", *(NEXT_PREFIX + name for name in ancestor_mask | caches)]
    return {
        "start": Function(part, start, memory, list(state)),
        "read": Function(part, read, {"tokens": (tokens, [0, 1, 2])} | state, outputs),
    }, {"recurrent": False}


def _graph_inputs(
    stem: str, examples: Sequence[Tensor], axes: Sequence[int] | None = None
) -> dict[str, tuple[Tensor, Sequence[int]]]:
    """Name example tensors as a graph's inputs. By default their batch, beam and frame axes are dynamic."""
    return {
        f"{stem}_{number}": (
            example,
            [axis for axis, size in enumerate(example.shape) if size in (_BATCH, _BEAM, _FRAMES)]
            if axes is None
            else axes,
        )
        for number, example in enumerate(examples)
    }


def _example_memory(size: int) -> dict[str, tuple[Tensor, Sequence[int]]]:
    memory, valid = torch.zeros(_BATCH, _FRAMES, size), torch.ones(_BATCH, _FRAMES, dtype=torch.bool)
    return {"memory": (memory, [0, 1]), "valid": (valid, [0, 1])}


def _length(batch: Tensor) -> Tensor:
    """Return the length [1] of a batch's second axis, in a way that a trace follows."""
    return torch.zeros(1, dtype=torch.long) + batch.shape[1]


def _min_samples(frontend: Frontend) -> int:
    """Return the length to which a frontend pads a short clip in Python, where a trace cannot follow."""
    if isinstance(frontend, Extractor):
        raise InputError(
            "has features that transformers computes outside the network, so it cannot be exported."
        )
    if isinstance(frontend, Waveform | ParakeetMel):
        return round(MIN_CLIP_SECONDS * frontend.sample_rate)
    return (
        len(frontend.window) if isinstance(frontend, LogMel) and not isinstance(frontend, CausalLogMel) else 1
    )
