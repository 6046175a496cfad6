"""Sound and pictures of single utterances, made while the model and the audio are at hand."""

import base64
import io
from typing import Any

import numpy as np
import soundfile
from PIL import Image

from e2e.audio.reading import Clip, resample
from e2e.decoding.alignment_map import AlignmentMap
from e2e.hypothesis import Hypothesis
from e2e.recognizers.base import Recognizer
from lm.support.errors import InputError

_RATE = 16000
_WINDOW = 400
_COLUMNS, _ROWS = 900, 160
_PATH_ROWS = 48  # any more, and the alignment is too thin to see
_DECIBELS = 65


def example(
    recognizer: Recognizer, clip: Clip, encoded: Any, hypothesis: Hypothesis
) -> dict[str, Any] | None:
    """Media are in base 64, and places are shares of the picture's width or height."""
    seconds = len(clip.samples) / recognizer.sample_rate
    if seconds <= _WINDOW / _RATE:
        return None
    samples = resample(clip.samples, recognizer.sample_rate, _RATE)
    samples = 0.9 * samples / max(float(np.abs(samples).max()), 1e-3)
    words = [[w.text, round(w.start / seconds, 4), round(w.end / seconds, 4)] for w in hypothesis.words]
    return {
        "mp3": _mp3(samples),
        "spectrogram": _spectrogram(samples, min(1.0, recognizer.sample_rate / _RATE)),
        "words": words,
        "alignment": _alignment(recognizer, encoded, hypothesis),
    }


def _mp3(samples: np.ndarray) -> str:
    """The one compressed format that every browser plays."""
    file = io.BytesIO()
    soundfile.write(file, samples, _RATE, format="MP3", compression_level=0.9)
    return base64.b64encode(file.getvalue()).decode()


def _spectrogram(samples: np.ndarray, band: float) -> str:
    """A JPEG of the lowest `band` of the spectrum, dark where there is energy."""
    emphasised = samples[1:] - 0.97 * samples[:-1]
    padded = np.pad(emphasised, _WINDOW // 2)
    frames = np.lib.stride_tricks.sliding_window_view(padded, _WINDOW)[:: max(80, len(samples) // _COLUMNS)]
    power = np.abs(np.fft.rfft(frames * np.hanning(_WINDOW))[:, : int(band * _WINDOW / 2)]) ** 2
    level = 10 * np.log10(power + 1e-10)
    lightness = np.clip((max(level.max(), -20) - level) / _DECIBELS, 0, 1)
    image = Image.fromarray((60 + 195 * lightness.T[::-1]).astype(np.uint8))
    return _encoded(image.resize((image.width, _ROWS)), "JPEG", quality=55)


def _alignment(recognizer: Recognizer, encoded: Any, hypothesis: Hypothesis) -> dict[str, Any] | None:
    if not hypothesis.text:
        return None
    try:
        found = recognizer.alignment_map(encoded, hypothesis)
    except InputError:
        return None
    if not found.weights.size:
        return None
    return {"name": found.name, "png": _overlay(found.weights), "labels": _labels(found)}


def _overlay(weights: np.ndarray) -> str:
    """Orange, as opaque as each weight is beside its row's greatest. The first label is the lowest row."""
    shares = np.nan_to_num(weights) / np.maximum(np.nan_to_num(weights).max(axis=1, keepdims=True), 1e-6)
    for axis, most in enumerate((_PATH_ROWS, _COLUMNS // 3)):
        size = shares.shape[axis]
        shares = np.maximum.reduceat(shares, np.linspace(0, size, min(size, most), False, dtype=int), axis)
    pixels = np.full((*shares.shape, 4), (240, 90, 20, 0), np.uint8)
    pixels[..., 3] = 160 * shares[::-1].clip(0, 1)
    return _encoded(Image.fromarray(pixels), "PNG", optimize=True)


def _labels(found: AlignmentMap) -> list[list[Any]]:
    """Each label at the middle of its row's weight, if there is room to read them."""
    rows, frames = found.weights.shape
    if rows > _PATH_ROWS:
        return []
    weights = np.nan_to_num(found.weights)
    middles = weights @ (np.arange(frames) + 0.5) / np.maximum(weights.sum(axis=1), 1e-6) / frames
    return [
        [label, round(float(middle), 4), round((row + 0.5) / rows, 4)]
        for row, (label, middle) in enumerate(zip(found.labels, middles, strict=True))
        if middle
    ]


def _encoded(image: Image.Image, kind: str, **options: Any) -> str:
    file = io.BytesIO()
    image.save(file, kind, **options)
    return base64.b64encode(file.getvalue()).decode()
