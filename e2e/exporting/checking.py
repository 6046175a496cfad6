"""Whether an export computes what its original does. A trace may hold only for its example's sizes."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from e2e.decoding.attention import AttentionDecoding
from e2e.decoding.encoding import HeadOutputs
from e2e.recognizers.neural import NeuralRecognizer
from e2e.search.attention.stepping import Selection

SECONDS = (0.004, 0.33, 2.0, 5.17)
_CHUNKS = (1, 5)  # frames


def differences(original: NeuralRecognizer, exported: NeuralRecognizer) -> Iterator[tuple[str, float]]:
    """What was compared, and the export's error as a share of the original's spread."""
    lengths = [min(seconds, original.longest_seconds) for seconds in SECONDS]
    clips = [_babble(seconds, original.sample_rate) for seconds in lengths]
    heard = [original.run_encoder([clip])[0] for clip in clips]
    for seconds, expected, found in zip(lengths, heard, exported.run_encoder(clips), strict=True):
        for role in expected:
            yield f"{role} output for {seconds:g} s of audio", _error(expected[role], found[role])
    for chunk in _CHUNKS if original.streams else ():
        (expected,), (found,) = (each.run_encoder([clips[2][:-7]], chunk) for each in (original, exported))
        for role in expected:
            yield f"{role} output in chunks of {chunk} frames", _error(expected[role], found[role])
    scores = [dict(_scores(each, heard[1:], lengths[1:])) for each in (original, exported)]
    for name in scores[0]:
        yield name, _error(scores[0][name], scores[1][name])


def _scores(
    recognizer: NeuralRecognizer, heard: Sequence[HeadOutputs], seconds: Sequence[float]
) -> Iterator[tuple[str, Any]]:
    """What the heads make of the same rows: of some sentences, and in beams that are reordered."""
    encodings, random = recognizer.make_encodings(heard, seconds), np.random.default_rng(0)
    for role, head in recognizer.heads.items():
        writable = np.flatnonzero(list(map(len, head.vocabulary.spellings)))
        sentences = [random.choice(writable, size).tolist() for size in (0, 1, 6)]
        yield f"{role} scores of sentences", [head.log_probs(each, sentences, None) for each in encodings[1:]]
        if isinstance(head, AttentionDecoding):
            stepper = head.decoder.stepper([rows[role] for rows in heard])
            logits = stepper.step(random.choice(writable, (len(heard), 1)))
            for kept in (np.arange(len(heard)), np.array([0, 2]), np.array([1])):
                tokens = random.choice(writable, (len(kept), 4))
                stepper.reorder(Selection(kept, random.integers(logits.shape[1], size=tokens.shape), tokens))
                logits = stepper.step(tokens)
                yield f"{role} scores in a batch of {len(kept)}", logits


def _error(expected: Any, found: Any) -> float:
    expected, found = np.asarray(expected, np.float64), np.asarray(found, np.float64)
    if expected.shape != found.shape or (np.isfinite(expected) != np.isfinite(found)).any():
        return np.inf
    expected, found = expected[np.isfinite(expected)], found[np.isfinite(found)]
    return float(np.sqrt(np.mean((found - expected) ** 2)) / max(expected.std(), 1e-3))


def _babble(seconds: float, sample_rate: int) -> np.ndarray:
    """Syllables of a voice whose pitch and formant wander, over a little noise."""
    times = np.arange(round(seconds * sample_rate)) / sample_rate
    pitch, formant = 130 + 30 * np.sin(5 * times), 900 + 600 * np.sin(11 * times)
    phase = 2 * np.pi * np.cumsum(pitch) / sample_rate
    voice = sum(np.sin(n * phase) / (1 + ((n * pitch - formant) / 300) ** 2) for n in range(1, 24))
    noise = np.random.default_rng(0).standard_normal(len(times))
    return (0.05 * voice * np.sin(9 * times) ** 2 + 0.002 * noise).astype(np.float32)
