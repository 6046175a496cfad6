"""Checking that an export computes what its original does, since a trace may hold only for its example."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from e2e.decoding.attention import AttentionDecoding
from e2e.decoding.encoding import HeadOutputs
from e2e.recognizers.neural import NeuralRecognizer
from e2e.search.attention.stepping import Selection

SECONDS = (0.004, 0.33, 2.0, 5.17)
_CHUNK_FRAMES = (1, 5)


def differences(original: NeuralRecognizer, exported: NeuralRecognizer) -> Iterator[tuple[str, float]]:
    """Yield what was compared, with the RMS error as a share of the original's standard deviation."""
    lengths = [min(seconds, original.longest_seconds) for seconds in SECONDS]
    clips = [_synthetic_speech(seconds, original.sample_rate) for seconds in lengths]
    # A large network keeps its decoder's input as a tensor, which the export's decoder could not read.
    outputs: list[HeadOutputs] = [
        {name: np.asarray(rows) for name, rows in original.run_encoder([clip])[0].items()} for clip in clips
    ]
    for seconds, expected, found in zip(lengths, outputs, exported.run_encoder(clips), strict=True):
        for name in expected:
            yield f"{name} output for {seconds:g} s of audio", _relative_error(expected[name], found[name])
    for chunk in _CHUNK_FRAMES if original.streams else ():
        (expected,), (found,) = (each.run_encoder([clips[2][:-7]], chunk) for each in (original, exported))
        for name in expected:
            yield f"{name} output in chunks of {chunk} frames", _relative_error(expected[name], found[name])
    scores = [dict(_scores(each, outputs[1:], lengths[1:])) for each in (original, exported)]
    for name in scores[0]:
        yield name, _relative_error(scores[0][name], scores[1][name])


def _scores(
    recognizer: NeuralRecognizer, outputs: Sequence[HeadOutputs], seconds: Sequence[float]
) -> Iterator[tuple[str, Any]]:
    """Yield each head's scores for the same encoder output: of some sentences, and in reordered beams."""
    encodings = recognizer.make_encodings(outputs, seconds)
    random = np.random.default_rng(0)
    for name, head in recognizer.heads.items():
        writable = np.flatnonzero(list(map(len, head.vocabulary.spellings)))
        sentences = [random.choice(writable, size).tolist() for size in (0, 1, 6)]
        yield f"{name} scores of sentences", [head.log_probs(each, sentences, None) for each in encodings[1:]]
        if isinstance(head, AttentionDecoding) and name == "attention":
            stepper = head.decoder.stepper([rows[name] for rows in outputs])
            logits = stepper.step(random.choice(writable, (len(outputs), 1)))
            for kept in (np.arange(len(outputs)), np.array([0, 2]), np.array([1])):
                tokens = random.choice(writable, (len(kept), 4))
                stepper.reorder(Selection(kept, random.integers(logits.shape[1], size=tokens.shape), tokens))
                logits = stepper.step(tokens)
                yield f"{name} scores in a batch of {len(kept)}", logits


def _relative_error(expected: Any, found: Any) -> float:
    expected, found = np.asarray(expected, np.float64), np.asarray(found, np.float64)
    if expected.shape != found.shape or (np.isfinite(expected) != np.isfinite(found)).any():
        return np.inf
    expected, found = expected[np.isfinite(expected)], found[np.isfinite(found)]
    return float(np.sqrt(np.mean((found - expected) ** 2)) / max(expected.std(), 1e-3))


def _synthetic_speech(seconds: float, sample_rate: int) -> np.ndarray:
    """Return syllables of a voice whose pitch and formant wander, over a little noise."""
    times = np.arange(round(seconds * sample_rate)) / sample_rate
    pitch, formant = 130 + 30 * np.sin(5 * times), 900 + 600 * np.sin(11 * times)
    phase = 2 * np.pi * np.cumsum(pitch) / sample_rate
    voice = sum(np.sin(n * phase) / (1 + ((n * pitch - formant) / 300) ** 2) for n in range(1, 24))
    noise = np.random.default_rng(0).standard_normal(len(times))
    return (0.05 * voice * np.sin(9 * times) ** 2 + 0.002 * noise).astype(np.float32)
