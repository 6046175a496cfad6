"""A network, cut into the functions that become its graphs. All state is among their inputs and outputs."""

from collections.abc import Sequence
from functools import singledispatch
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from e2e.exporting.tracing import Function
from e2e.families.ctc.frontend import MIN_CLIP_SECONDS, Extractor, Waveform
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
_BATCH, _BEAM, _FRAMES = 2, 3, 7  # of the examples. They differ, and none is 1, so that none is mistaken


def encoder_functions(recognizer: TorchRecognizer) -> Functions:
    """From one clip's samples [1, samples] to what each head makes of them, [1, rows, size]."""
    network, heads = recognizer.network, recognizer.head_modules
    shortest = _shortest(network.frontend)

    def rows(memory: Tensor) -> list[Tensor]:
        return [head.search_inputs(memory, _length(memory))[0] for head in heads.values()]

    def whole(samples: Tensor) -> list[Tensor]:
        missing: Any = (shortest - _length(samples)).clamp(min=0)[0]
        samples = functional.pad(samples, (0, missing))
        first, *others = rows(network(samples, _length(samples))[0])
        return [first, _length(first), *others]  # sherpa-onnx reads a second output as the first's length

    def step(samples: Tensor, *kept: Tensor) -> list[Tensor]:
        past = StreamingCache(kept)
        return [*rows(network.step(samples, past)), *past.states]

    samples = {"samples": (torch.randn(1, recognizer.sample_rate * 5 // 4 + 3), [1])}
    first, *others = heads
    functions = {ENCODER_GRAPH: Function(network, whole, samples, [first, "length", *others])}
    if recognizer.streams:
        past = _named(STREAM_CACHE_PREFIX, step(samples["samples"][0])[len(heads) :], [])
        functions[STREAM_GRAPH] = Function(
            network, step, samples | past, [*heads, *(NEXT_PREFIX + name for name in past)]
        )
    return functions


@singledispatch
def head_functions(part: Part, size: int) -> tuple[Functions, dict[str, Any]]:
    """Those that a head calls with what it has heard, rows of `size`; and the facts that go with them."""
    raise InputError(f"has a {type(part).__name__}, which cannot be exported. Of decoders, only ours can.")


@head_functions.register
def _classifier(part: FrameClassifier, size: int) -> tuple[Functions, dict[str, Any]]:
    return {}, {}


@head_functions.register
def _transducer(part: Transducer, size: int) -> tuple[Functions, dict[str, Any]]:
    tokens, states = (
        torch.zeros(_BATCH, _BEAM, dtype=torch.long),
        torch.zeros(_BATCH, part.predictor.state_size),
    )
    pair = {name: (torch.zeros(_BATCH, _BEAM, size), [0, 1]) for name in ("heard", "predicted")}
    read = {"tokens": (tokens, [0, 1]), "states": (states, [0])}
    return {
        "predict": Function(part, part.predict, read, ["predicted", "next_states"]),
        "join": Function(part, lambda *both: [part.join(*both)], pair, ["log_probs"]),
    }, {}


@head_functions.register
def _speller(part: Speller, size: int) -> tuple[Functions, dict[str, Any]]:
    def start(memory: Tensor, valid: Tensor) -> list[Tensor]:
        fresh = part.stepper(memory, valid)
        return [getattr(fresh, name) for name in names]

    def read(tokens: Tensor, *state: Tensor) -> list[Tensor]:
        vars(stepper).update(zip(names, state, strict=True))
        return [
            stepper.step(tokens[..., 0]),
            stepper.weights,
            *(getattr(stepper, name) for name in stepper.own),
        ]

    memory, tokens = _memory(size), torch.zeros(_BATCH, _BEAM, 1, dtype=torch.long)
    stepper = part.stepper(*(example for example, _ in memory.values()))
    stepper.reorder(Selection(None, tokens[..., 0], tokens[..., 0]))
    names = *stepper.shared, *stepper.own
    shared = _named(CLIP_STATE_PREFIX, [getattr(stepper, name) for name in stepper.shared])
    own = _named(BEAM_STATE_PREFIX, [getattr(stepper, name) for name in stepper.own])
    outputs = ["logits", "weights", *(NEXT_PREFIX + name for name in own)]
    return {
        "start": Function(part, start, memory, [*shared, *own]),
        "read": Function(part, read, {"tokens": (tokens, [0, 1])} | shared | own, outputs),
    }, {"recurrent": True}


@head_functions.register
def _cached_decoder(part: CachedDecoder, size: int) -> tuple[Functions, dict[str, Any]]:
    """The state is which cached tokens each beam `sees`, the sources, and each block's keys and values."""

    def start(memory: Tensor, valid: Tensor) -> list[Tensor]:
        caches = [memory.new_zeros(memory.shape[0], heads, 0, width) for heads, width in shapes]
        return [valid[:, None, :0], *part.sources(memory, valid), *caches]

    def read(tokens: Tensor, sees: Tensor, *state: Tensor) -> list[Tensor]:
        (batch, beam, count), caches = tokens.shape, list(state[len(sources) :])
        places = torch.arange(beam * count)
        owners, steps = places // count, places % count
        among_new = (owners[:, None] == owners) & (steps[:, None] >= steps)
        mask = torch.cat([sees[:, owners], among_new.expand(batch, -1, -1)], dim=2)

        def attend(block: int, query: Tensor, *new: Tensor) -> Tensor:
            for number, fresh in enumerate(new, 2 * block):
                caches[number] = torch.cat([caches[number], fresh], dim=2)
            keys, values = caches[2 * block : 2 * block + 2]
            scores = (query * int(query.shape[3]) ** -0.5) @ keys.mT
            return scores.masked_fill(~mask[:, None], -torch.inf).softmax(-1) @ values

        positions = sees[0, 0].long().sum() + steps
        states, weights = part.run_blocks(tokens.flatten(1), positions, state[: len(sources)], attend)
        lasts = torch.arange(beam) * count + count - 1
        return [part.logits(states), part.alignment(weights), mask[:, lasts], *caches]

    def note_shapes(block: int, query: Tensor, *new: Tensor) -> Tensor:
        shapes.extend((each.shape[1], each.shape[3]) for each in new)
        return query

    memory, tokens = _memory(size), torch.zeros(_BATCH, _BEAM, 4, dtype=torch.long)
    sources, shapes = part.sources(*(example for example, _ in memory.values())), list[tuple[int, int]]()
    part.run_blocks(tokens[:, 0], tokens[0, 0], sources, note_shapes)
    caches = _named(
        f"{CLIP_STATE_PREFIX}_cache",
        [torch.zeros(_BATCH, heads, 5, width) for heads, width in shapes],
        [0, 2],
    )
    sees = _named(BEAM_STATE_PREFIX, [torch.ones(_BATCH, _BEAM, 5, dtype=torch.bool)], [0, 1, 2])
    state = sees | _named(CLIP_STATE_PREFIX, sources) | caches
    outputs = ["logits", "weights", *(NEXT_PREFIX + name for name in sees | caches)]
    return {
        "start": Function(part, start, memory, list(state)),
        "read": Function(part, read, {"tokens": (tokens, [0, 1, 2])} | state, outputs),
    }, {"recurrent": False}


def _named(
    stem: str, examples: Sequence[Tensor], axes: Sequence[int] | None = None
) -> dict[str, tuple[Tensor, Sequence[int]]]:
    """As inputs. Unless the `axes` are given, any that may be of the batch, the beam or the frames varies."""
    return {
        f"{stem}_{number}": (
            example,
            [axis for axis, size in enumerate(example.shape) if size in (_BATCH, _BEAM, _FRAMES)]
            if axes is None
            else axes,
        )
        for number, example in enumerate(examples)
    }


def _memory(size: int) -> dict[str, tuple[Tensor, Sequence[int]]]:
    memory, valid = torch.zeros(_BATCH, _FRAMES, size), torch.ones(_BATCH, _FRAMES, dtype=torch.bool)
    return {"memory": (memory, [0, 1]), "valid": (valid, [0, 1])}


def _length(batch: Tensor) -> Tensor:
    """[1], in a way that a trace follows."""
    return torch.zeros(1, dtype=torch.long) + batch.shape[1]


def _shortest(frontend: Frontend) -> int:
    """The samples to which it pads a clip. It decides that in Python, where a trace cannot follow."""
    if isinstance(frontend, Extractor):
        raise InputError(
            "has features that transformers computes outside the network, so it cannot be exported."
        )
    if isinstance(frontend, Waveform):
        return round(MIN_CLIP_SECONDS * frontend.sample_rate)
    return (
        len(frontend.window) if isinstance(frontend, LogMel) and not isinstance(frontend, CausalLogMel) else 1
    )
